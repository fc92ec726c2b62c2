/** The parts from which the config's Schema is built. No message quotes a value, which may be a key. */
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { advice } from "../../internal/shared/words.js"
import { type Reader, someText } from "../usage/spec.js"

/** A Schema of values as a document holds them. */
export type Value<A> = Schema.Schema<A, unknown>

/** One way to write a value: the path below it, where `*` is a name of the user's, and what must stand there. */
export type Form = readonly [path: string, expected: string]

const FormsId: unique symbol = Symbol("forms")

/** The ways to write a value. CI keeps a report of them, since each is promised to users. */
export const formsOf = (value: Schema.Schema.Any): ReadonlyArray<Form> =>
  value.ast.annotations[FormsId] as ReadonlyArray<Form>

const below = (step: string, value: Schema.Schema.Any): ReadonlyArray<Form> =>
  formsOf(value).map(([path, expected]) => [step + path, expected])

type Decoded<A> = Either.Either<A, ParseResult.ParseIssue>

const OPTIONS = { errors: "all" } as const

const wrong = (actual: unknown, problem: string): ParseResult.ParseIssue =>
  new ParseResult.Type(Schema.Unknown.ast, actual, problem)

const decode = <A, I>(schema: Schema.Schema<A, I>, input: unknown): Decoded<A> =>
  ParseResult.decodeUnknownEither(schema)(input, OPTIONS)

/** A config is only ever read. */
const reading = <A>(forms: ReadonlyArray<Form>, read: (input: unknown) => Decoded<A>): Value<A> =>
  Schema.transformOrFail(
    Schema.Unknown,
    Schema.declare((_): _ is A => true),
    { decode: read, encode: (value, _, ast) => Either.left(new ParseResult.Forbidden(ast, value)) },
  ).annotations({ [FormsId]: forms })

/** A value that is written as the flag of the same kind is. */
export const scalar = <A>([parse, expected]: Reader<A>): Value<A> =>
  reading<A>([["", expected]], (input) => {
    const value = typeof input === "string" || typeof input === "boolean" ? parse(`${input}`) : undefined
    return value === undefined ? Either.left(wrong(input, `it must be ${expected}.`)) : Either.right(value)
  })

const BLANK = "it is blank. Give a value, or leave the key out to match any."

/** A value of a filter, or a list of alternatives, which the library checks. Left blank, it would match everything. */
export const FilterValue: Value<unknown> = reading([["", "any value"]], (input) =>
  [input].flat().includes(undefined) ? Either.left(wrong(input, BLANK)) : Either.right(input),
)

/** A filter in which some value is not null. */
export const narrowing = <A extends object>(filter: Value<A>): Value<A> =>
  reading(formsOf(filter), (input) => {
    if (input === undefined) return Either.left(wrong(input, BLANK))
    return Either.filterOrLeft(
      decode(filter, input),
      (values) => Object.values(values).some((value) => value !== null),
      () => wrong(input, "it has no value but null, so every log would match. Give one, or leave the key out."),
    )
  })

/** Text that is not empty. */
export const Text: Value<string> = scalar(someText)

/** One of some words. */
export const word = <const A extends string>(...words: ReadonlyArray<A>): Value<A> =>
  scalar([(text) => words.find((one) => one.toLowerCase() === text.toLowerCase()), `one of ${words.join(", ")}`])

/** True or false, also as YAML 1.1 spells them. */
export const Switch: Value<boolean> = scalar([
  (text) => (/^(true|yes|on|false|no|off)$/i.test(text) ? /^(true|yes|on)$/i.test(text) : undefined),
  "true or false",
])

/** A key that may be left out. `Schema.optional` would add a message of its own, which quotes the value. */
export const optional = <A>(value: Value<A>): Schema.optionalWith<Value<A>, { exact: true }> =>
  Schema.optionalWith(value, { exact: true })

/** A list, or its one item alone. */
export const list = <A>(item: Value<A>): Value<ReadonlyArray<A>> => {
  const items = Schema.Array(item)
  return reading(below("[]", item), (input) =>
    Array.isArray(input) ? decode(items, input) : Either.map(decode(item, input), Array.of<A>),
  )
}

/** A value with a short form, and a long one that is a mapping. Errors speak only of the form that was written. */
export const either = <A, B>(short: Value<A>, long: Value<B>): Value<A | B> =>
  reading(
    [...formsOf(short), ...formsOf(long)],
    (input): Decoded<A | B> => (Predicate.isRecord(input) ? decode(long, input) : decode(short, input)),
  )

/** A mapping from names of the user's choice. */
export const named = <A>(item: Value<A>): Value<Readonly<Record<string, A>>> => {
  const items = Schema.Record({ key: Schema.String, value: item })
  return reading(below(".*", item), (input) =>
    Predicate.isRecord(input) ? decode(items, input) : Either.left(wrong(input, 'it must be a mapping of "name: …".')),
  )
}

/**
 * The keys that stand for one of the library's options types: one for each option, with a value that the option takes.
 * `Except` names the options that have no key, or whose value the loader has to convert.
 */
export type KeysFor<Options, Except extends keyof Options = never> = {
  readonly [Name in Exclude<keyof Options, Except>]:
    | Decoding<Options[Name]>
    | { readonly from: Decoding<Options[Name]> }
} & Schema.Struct.Fields

type Decoding<A> = { readonly Type: A }

/** A mapping with fixed keys. An unknown key is refused, with the one that may have been meant. */
export const mapping = <Fields extends Schema.Struct.Fields>(fields: Fields): Value<Schema.Struct<Fields>["Type"]> => {
  const keys = Object.keys(fields)
  // No field of a config needs a context.
  const struct = Schema.Struct(fields) as unknown as Value<Schema.Struct<Fields>["Type"]>
  const forms = Object.entries(fields).flatMap(([key, field]) =>
    Schema.isSchema(field) ? below(`.${key}`, field) : below(`.${key}?`, (field as ReturnType<typeof optional>).from),
  )
  return reading(forms, (input) => {
    if (!Predicate.isRecord(input)) return Either.left(wrong(input, `it must be a mapping of ${keys.join(", ")}.`))
    const decoded = decode(struct, input)
    const [first, ...rest] = [
      ...Object.keys(input)
        .filter((key) => !keys.includes(key))
        .slice(0, 20)
        .map((key) => {
          const hint = advice(key, keys) || ` The keys here: ${keys.join(", ")}.`
          return new ParseResult.Pointer(key, input, wrong(input, `there is no such key.${hint}`))
        }),
      ...(Either.isLeft(decoded) ? [decoded.left] : []),
    ]
    return first === undefined ? decoded : Either.left(new ParseResult.Composite(struct.ast, input, [first, ...rest]))
  })
}

/** A mapping of which exactly one key is given. */
export const oneKeyOf = <Fields extends Schema.Struct.Fields>(fields: Fields): Value<Schema.Struct<Fields>["Type"]> => {
  const [all, problem] = [mapping(fields), `give exactly one of ${Object.keys(fields).join(", ")}.`]
  return reading(formsOf(all), (input) =>
    Either.filterOrLeft(
      decode(all, input),
      (value) => Object.keys(value).length === 1,
      () => wrong(input, problem),
    ),
  )
}
