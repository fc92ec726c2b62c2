/** Turns the `events`, `args` and `topics` options into the topics that they allow. */
import type { AbiEvent, AbiParameter } from "abitype"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { type Hex, readHex } from "../shared/hex.js"
import { address, type Checked, OptionError, quote, refuse } from "../shared/options.js"
import { byteLengthOf, integerOf, isHashed } from "./decoder.js"
import { hashBytes, hashText } from "./hash.js"
import { layoutOf, readEvent, signatureOf } from "./items.js"

/** At each position, the topics allowed there, or null for any. */
export type Allowed = ReadonlyArray<ReadonlySet<Hex> | null>

/** The first topic of an event's logs, unless it is anonymous. */
export const selectorOf = (event: AbiEvent): Hex => hashText(signatureOf(event))

const parsed = (option: string, signature: string): Checked<AbiEvent> =>
  Either.mapLeft(readEvent(signature), (problem) => new OptionError({ option, problem }))

/** The events that a name or a signature means. A signature that marks indexed parameters means that layout only. */
export const eventsNamed = (option: string, name: unknown, abi: ReadonlyArray<AbiEvent>): Checked<Array<AbiEvent>> =>
  Either.gen(function* () {
    if (typeof name !== "string") return yield* refuse(option, `${quote(name)} is not an event's name or signature.`)
    const wanted = name.includes("(") ? yield* parsed(option, name) : undefined
    const found = abi.filter((event) => {
      if (wanted === undefined) return event.name === name.trim()
      return wanted.inputs.some((input) => input.indexed)
        ? layoutOf(event) === layoutOf({ ...wanted, anonymous: wanted.anonymous || event.anonymous })
        : signatureOf(event) === signatureOf(wanted)
    })
    if (found.length > 0) return found
    const namesakes = abi.filter((event) => event.name.toLowerCase() === (wanted?.name ?? name).trim().toLowerCase())
    const known = [...new Set(namesakes.length > 0 ? namesakes.map(layoutOf) : abi.map((event) => event.name))]
    const list = known.slice(0, 30).join(", ") + (known.length > 30 ? ", …" : "")
    return yield* refuse(option, `the ABI has no event ${quote(name)}. It has: ${list}.`)
  })

/** The selectors that a name or a signature means. A signature needs no ABI. */
export const selectorsNamed = (option: string, name: unknown, abi: ReadonlyArray<AbiEvent>): Checked<Array<Hex>> =>
  Either.gen(function* () {
    const isSignature = typeof name === "string" && name.includes("(")
    if (!isSignature && abi.length === 0) {
      return yield* refuse(
        option,
        `${quote(name)} needs an ABI. Give "abi", or a signature such as "Transfer(address,address,uint256)".`,
      )
    }
    const events = isSignature ? [yield* parsed(option, name)] : yield* eventsNamed(option, name, abi)
    return events.some((event) => event.anonymous)
      ? yield* refuse(
          option,
          `${quote(name)} is anonymous and has no selector. Put it in "abi" and name it in "events".`,
        )
      : events.map(selectorOf)
  })

const leftPadded = (digits: string): Hex => `0x${digits.padStart(64, "0")}`

const wholeNumber = (value: unknown): bigint | undefined => {
  if (typeof value === "bigint") return value
  if (typeof value === "number") return Number.isSafeInteger(value) ? BigInt(value) : undefined
  return typeof value === "string" && /^(-?\d{1,78}|0x[\da-f]{1,64})$/i.test(value.trim()) ? BigInt(value) : undefined
}

/** The topic that an indexed argument has when it holds `value`. */
const topicOf = (option: string, { type }: AbiParameter, value: unknown): Checked<Hex> => {
  const orRefuse = (topic: Hex | undefined, expected: string): Checked<Hex> =>
    topic === undefined ? refuse(option, `${quote(value)} is not ${expected}.`) : Either.right(topic)
  if (isRecord(value) && "topic" in value) {
    const topic = readHex(value.topic, 66)
    return topic
      ? Either.right(topic)
      : refuse(option, `${quote(value.topic)} is not a topic. Write 0x and 64 hex digits.`)
  }
  if (type === "address") return Either.map(address(option, value as string), (hex) => leftPadded(hex.slice(2)))
  if (type === "string") return orRefuse(typeof value === "string" ? hashText(value) : undefined, "a string")
  if (type === "bytes") {
    const bytes = readHex(value)
    return orRefuse(bytes && hashBytes(bytes), "bytes. Write 0x and an even number of hex digits")
  }
  if (isHashed(type)) return refuse(option, `an indexed ${type} is logged as a hash. Give it as { topic: "0x…" }.`)
  if (type === "bool") return orRefuse(typeof value === "boolean" ? leftPadded(value ? "1" : "0") : undefined, "a bool")
  const integer = integerOf(type)
  if (integer === undefined) {
    const digits = (byteLengthOf(type) ?? 32) * 2
    const bytes = readHex(value, digits + 2)
    return orRefuse(bytes?.padEnd(66, "0") as Hex | undefined, `a ${type}. Write 0x and ${digits} hex digits`)
  }
  const number = wholeNumber(value)
  const fits =
    number !== undefined && (integer.signed ? BigInt.asIntN : BigInt.asUintN)(integer.bits, number) === number
  return orRefuse(
    fits ? leftPadded(BigInt.asUintN(256, number).toString(16)) : undefined,
    `a whole number that fits ${type}. Give large numbers as bigints or as text`,
  )
}

/** One position of a filter. Nodes read an empty list as "any", which is seldom what a computed list was to mean. */
const anyOf = (
  option: string,
  value: unknown,
  read: (value: unknown) => Checked<ReadonlyArray<Hex>>,
): Checked<ReadonlySet<Hex> | null> => {
  if (value === null || value === undefined) return Either.right(null)
  const values: ReadonlyArray<unknown> = Array.isArray(value) ? value : [value]
  return values.length === 0
    ? refuse(option, "an empty list matches nothing. Give at least one value, or leave it out to match any.")
    : Either.map(Either.all(values.map(read)), (topics) => new Set(topics.flat()))
}

/**
 * Looks for what a missing value leaves in `args` and `topics`, which would widen the filter unseen. It refuses what can
 * only be a mistake, and gives a warning for the rest. A null by position is the way to write "any", and passes.
 */
export const checkBlanks = (options: {
  readonly args?: unknown
  readonly topics?: unknown
}): Checked<ReadonlyArray<string>> =>
  Either.gen(function* () {
    const warnings: Array<string> = []
    for (const option of ["args", "topics"] as const) {
      const given = options[option]
      const fix = "Set it, or leave it out to match any value."
      if (given === null) return yield* refuse(option, `it is null. ${fix}`)
      if (typeof given !== "object") continue
      const entries = Object.entries(given)
      const narrows = entries.some(([, value]) => value != null)
      if (entries.length === 0) warnings.push(`"${option}" is empty, so it lets every log through. ${fix}`)
      for (const [key, value] of entries) {
        if (value != null || (value === null && /^\d+$/.test(key))) continue
        const path = Array.isArray(given) ? `${option}[${key}]` : `${option}.${key}`
        if (value === undefined && !narrows) {
          return yield* refuse(path, `it is undefined, which would let every log through. ${fix}`)
        }
        warnings.push(`${quote(path)} is ${value}, so it does not narrow the filter. ${fix}`)
      }
    }
    return warnings
  })

/** What `args` allows at each of an event's topics. */
export const allowedByArgs = (event: AbiEvent, args: unknown): Checked<Allowed> =>
  Either.gen(function* () {
    const indexed = event.inputs.filter((input) => input.indexed)
    const allowed: Array<ReadonlySet<Hex> | null> = indexed.map(() => null)
    if (typeof args !== "object" && args !== undefined) {
      return yield* refuse("args", `${quote(args)} is neither an object of indexed arguments nor a list of them.`)
    }
    for (const [key, value] of Object.entries(args ?? {})) {
      if (value === null || value === undefined) continue
      const at = /^\d+$/.test(key) ? Number(key) : indexed.findIndex((input) => input.name === key)
      const input = indexed[at]
      if (input === undefined) {
        const names = indexed.map((input, position) => input.name || position).join(", ") || "none"
        return yield* refuse(
          "args",
          `${event.name} has no indexed argument ${quote(key)} (it has: ${names}). ` +
            `Filter on those, or leave ${event.name} out with "events".`,
        )
      }
      const option = `args.${key}`
      allowed[at] = yield* anyOf(option, value, (one) => Either.map(topicOf(option, input, one), (topic) => [topic]))
    }
    return event.anonymous ? allowed : [new Set([selectorOf(event)]), ...allowed]
  })

/** What the raw `topics` option allows. */
export const allowedByTopics = (topics: unknown, abi: ReadonlyArray<AbiEvent>): Checked<Allowed> => {
  if (!Array.isArray(topics) || topics.length > 4) {
    return refuse(
      "topics",
      "a log has at most four topics. Give a list of up to four, and nest alternatives in a list.",
    )
  }
  return Either.all(
    Array.from(topics, (position: unknown, at) => {
      const option = `topics[${at}]`
      if (Array.isArray(position) && position.includes(null)) return Either.right(null)
      return anyOf(option, position, (value) => {
        const text = typeof value === "string" ? value.trim() : ""
        const hex = readHex(text, 66) ?? readHex(text, 42)
        if (hex !== undefined) return Either.right([leftPadded(hex.slice(2))])
        if (text === "" || /^0x/i.test(text)) {
          return refuse(option, `${quote(value)} is not a topic. Write 0x and 64 hex digits, or an address.`)
        }
        return at === 0
          ? selectorsNamed(option, text, abi)
          : refuse(option, `only the first topic names events. For either of two events, nest them: [["A", "B"]].`)
      })
    }),
  )
}

/** What both filters allow, or undefined if no log can pass both. */
export const intersect = (a: Allowed, b: Allowed): Allowed | undefined => {
  const both = Array.from({ length: Math.max(a.length, b.length) }, (_, at) => {
    const [left, right] = [a[at], b[at]]
    return left && right ? new Set([...left].filter((topic) => right.has(topic))) : (left ?? right ?? null)
  })
  return both.some((topics) => topics?.size === 0) ? undefined : both
}

/** Whether a log's topics pass a filter. */
export const passes = (allowed: Allowed, topics: ReadonlyArray<Hex>): boolean => {
  for (let at = 0; at < allowed.length; at++) {
    if (allowed[at]?.has(topics[at] as Hex) === false) return false
  }
  return true
}
