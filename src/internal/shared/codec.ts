/**
 * Values as text, without loss. The text is JSON in which what JSON lacks is a string that starts with "$" and a letter
 * for its type; a real string that starts with "$" gets a second one. It holds no NUL and no lone surrogate.
 */
import * as Data from "effect/Data"
import * as Either from "effect/Either"

/** A value has no stored form, or a text is not the stored form of any value. */
export class CodecError extends Data.TaggedError("CodecError")<{ readonly problem: string }> {
  override get message(): string {
    return this.problem
  }
}

/** How deep arrays and objects may nest. A value that holds itself ends here too. */
const maxDepth = 200

const refuse = (what: string, path: ReadonlyArray<string | number>): never => {
  const place = path.length === 0 ? "the value" : `the value at ${JSON.stringify(path.slice(0, 8).join("."))}`
  throw new CodecError({ problem: `${place} ${what}` })
}

const lowerObject = (value: object, path: Array<string | number>): unknown => {
  if (value instanceof Uint8Array) return `$x${Buffer.from(value).toString("hex")}`
  if (value instanceof Date) return `$d${value.getTime()}`
  if (path.length >= maxDepth) refuse(`holds itself, or nests more than ${maxDepth} deep`, path)
  const child = (item: unknown, key: string | number): unknown => {
    path.push(key)
    const lowered = lower(item, path)
    path.pop()
    return lowered
  }
  if (Array.isArray(value)) return Array.from(value, child)
  const prototype = Object.getPrototypeOf(value)
  if (prototype !== Object.prototype && prototype !== null) {
    refuse(`is an instance of ${value.constructor?.name}, which cannot be stored. Use plain data, or a Schema`, path)
  }
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, child(item, key)]))
}

const lower = (value: unknown, path: Array<string | number>): unknown => {
  switch (typeof value) {
    case "string":
      return value.startsWith("$") ? `$${value}` : value
    case "number":
      return Object.is(value, -0) ? "$f-0" : Number.isFinite(value) ? value : `$f${value}`
    case "bigint":
      return `$n${value}`
    case "boolean":
      return value
    case "undefined":
      return "$u"
    case "object":
      return value === null ? null : lowerObject(value, path)
    default:
      return refuse(`is a ${typeof value}, which cannot be stored. Use plain data`, path)
  }
}

const raiseText = (text: string): unknown => {
  const rest = text.slice(2)
  if (text[1] === "$") return text.slice(1)
  if (text === "$u") return undefined
  if (/^\$n-?\d+$/.test(text)) return BigInt(rest)
  if (/^\$f(-0|NaN|-?Infinity)$/.test(text)) return Number(rest)
  if (/^\$d(-?\d+|NaN)$/.test(text)) return new Date(Number(rest))
  if (/^\$x[0-9a-f]*$/.test(text) && rest.length % 2 === 0) return new Uint8Array(Buffer.from(rest, "hex"))
  throw new CodecError({ problem: `${JSON.stringify(text.slice(0, 40))} is not a stored value` })
}

const raise = (value: unknown): unknown => {
  if (typeof value === "string") return value.startsWith("$") ? raiseText(value) : value
  if (typeof value !== "object" || value === null) return value
  if (Array.isArray(value)) return value.map(raise)
  const record = value as Record<string, unknown>
  for (const key of Object.keys(record)) record[key] = raise(record[key])
  return record
}

const attempt = <A>(run: () => A): Either.Either<A, CodecError> =>
  Either.try({
    try: run,
    catch: (cause) => (cause instanceof CodecError ? cause : new CodecError({ problem: String(cause) })),
  })

/** The text of plain data: JSON's types, and bigint, Uint8Array, Date, undefined and every number. */
export const encode = (value: unknown): Either.Either<string, CodecError> =>
  attempt(() => JSON.stringify(lower(value, [])))

/** The value that `encode` was given. */
export const decode = (text: string): Either.Either<unknown, CodecError> => attempt(() => raise(JSON.parse(text)))
