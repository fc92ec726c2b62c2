/** Checks that every module applies to what its caller passed in. */
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { withoutKeys } from "./urls.js"
import { advice } from "./words.js"

/** An option is invalid. No restart mends it: change the option that `option` names. */
export class OptionError extends Data.TaggedError("OptionError")<{
  readonly option: string
  readonly problem: string
}> {
  override get message(): string {
    return `Option "${this.option}": ${this.problem}`
  }
}

/** A checked option. */
export type Checked<A> = Either.Either<A, OptionError>

/** Refuses an option. `problem` names the cause and the fix. */
export const refuse = (option: string, problem: string): Checked<never> =>
  Either.left(new OptionError({ option, problem }))

const textOf = (value: unknown): string => {
  if (typeof value === "string") return JSON.stringify(value)
  if (typeof value === "function") return "a function"
  if (value instanceof Promise) return "a Promise"
  return typeof value !== "object" || value === null ? String(value) : Array.isArray(value) ? "a list" : "an object"
}

const cut = (text: string, length: number): string => (text.length > length ? `${text.slice(0, length - 1)}…` : text)

const escaped = (value: unknown): string => withoutKeys(textOf(value).slice(0, 1000))

/**
 * An option's value as an error message quotes it: escaped, and cut to a readable length. A URL or a private key that
 * was put in the wrong place is not given away.
 */
export const quote = (value: unknown): string =>
  cut(
    escaped(value).replace(/[0-9a-f]{60,}/gi, (digits) => `…(${digits.length} hex digits)`),
    120,
  )

/** `quote` for what a reader will look up, such as a job's key or a revert's argument. Hashes and event ids stay whole. */
export const cite = (value: unknown): string => cut(escaped(value), 300)

/** Every name of an options type. The compiler keeps such a table and its type in step. */
export type Names<Options> = { readonly [Name in keyof Options]-?: true }

/** What other tools call these options. */
const ELSEWHERE: ReadonlyMap<string, string> = new Map([
  ["confirmations", "finalityMargin"],
  ["startBlock", "fromBlock"],
  ["endBlock", "toBlock"],
  ["onLogs", "handler"],
])

/**
 * Refuses a name that is no option, which the compiler misses in JavaScript and after a spread. A misspelt limit would
 * otherwise leave its default in force, in silence. `within` names the option that holds these.
 */
export const known = (options: unknown, names: Readonly<Record<string, true>>, within?: string): Checked<void> => {
  if (options === undefined) return Either.void
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    return refuse(within ?? "options", `it must be an object, like { ${Object.keys(names)[0]}: … }.`)
  }
  const given: Readonly<Record<string, unknown>> = options as Record<string, unknown>
  const name = Object.keys(given).find((key) => !Object.hasOwn(names, key) && given[key] !== undefined)
  if (name === undefined) return Either.void
  const choices = Object.keys(names)
  const hint = advice(ELSEWHERE.get(name) ?? name, choices) || ` The options here are ${choices.join(", ")}.`
  return refuse(within === undefined ? name : `${within}.${name}`, `there is no such option.${hint}`)
}

/** Checks an option that may be left out. */
export const optional = <A, B>(
  option: string,
  value: A | undefined,
  check: (option: string, value: A) => Checked<B>,
): Checked<B | undefined> => (value === undefined ? Either.right(undefined) : check(option, value))

/** A whole number of at least `least`, from a number or a bigint. */
export const integer = (option: string, value: number | bigint, least = 0): Checked<number> => {
  const number = typeof value === "bigint" ? Number(value) : value
  return Number.isSafeInteger(number) && number >= least
    ? Either.right(number)
    : refuse(option, `${quote(value)} is not a whole number of at least ${least}.`)
}

/** A duration in milliseconds, of at least `least`. */
export const millis = (option: string, value: Duration.DurationInput, least = 0): Checked<number> => {
  const duration = typeof value === "number" && !(value >= 0) ? Option.none() : Duration.decodeUnknown(value)
  return Option.isSome(duration) && Duration.toMillis(duration.value) >= least
    ? Either.right(Duration.toMillis(duration.value))
    : refuse(option, `${quote(value)} is not a duration of at least ${least} ms. Write it like "5 seconds".`)
}

/** One of a fixed set of words. */
export const oneOf = <const A extends string>(option: string, value: A, allowed: ReadonlyArray<A>): Checked<A> =>
  allowed.includes(value)
    ? Either.right(value)
    : refuse(option, `${quote(value)} is not one of ${allowed.map(quote).join(", ")}.`)

/** A name that is safe in tree paths, store keys, metric labels and terminals. */
export const name = (option: string, value: string): Checked<string> =>
  typeof value === "string" && /^[\p{L}\p{N}_][\p{L}\p{N}_.:-]{0,99}$/u.test(value)
    ? Either.right(value)
    : refuse(option, `${quote(value)} is not a name. Use 1 to 100 letters, digits and the marks _ . : -`)

/** An address in lower case. Any letter case and surrounding spaces are accepted. */
export const address = (option: string, value: string): Checked<`0x${string}`> => {
  const text = typeof value === "string" ? value.trim().toLowerCase() : ""
  return /^0x[0-9a-f]{40}$/.test(text)
    ? Either.right(text as `0x${string}`)
    : refuse(option, `${quote(value)} is not an address. Write 0x and 40 hex digits.`)
}

/** What to tell someone whose function gives a Promise where an Effect is due. */
export const WRAP_PROMISES = 'Wrap a Promise in Effect.tryPromise, or use "chainwarden/Promises".'

/** A function that returns an Effect, as far as can be told without calling it. */
export const callback = (option: string, value: unknown): Checked<void> => {
  if (typeof value !== "function") return refuse(option, "it must be a function that returns an Effect.")
  return value.constructor.name === "AsyncFunction"
    ? refuse(option, `it is async, and must return an Effect. ${WRAP_PROMISES}`)
    : Either.void
}
