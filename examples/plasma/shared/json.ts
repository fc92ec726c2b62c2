/** JSON whose integers stay exact, and the schemas of the values in it. */
import * as Schema from "effect/Schema"
import type { Hex } from "viem"

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g
const LONG_INTEGER = /^\d{16,}$/

/** Parses JSON, and gives integers that a double might round as strings of digits. Throws as `JSON.parse` does. */
export const parse = (text: string): unknown => {
  // Parsing first keeps malformed text, on which it could be slow, away from the pattern.
  const rounded: unknown = JSON.parse(text)
  const quoted = text.replace(STRING_OR_NUMBER, (token) => (LONG_INTEGER.test(token) ? `"${token}"` : token))
  return quoted.length === text.length ? rounded : JSON.parse(quoted)
}

/** Writes JSON, with each bigint as a bare integer. */
export const stringify = (value: unknown): string => {
  if (typeof value === "bigint") return value.toString()
  if (Array.isArray(value)) return `[${value.map(stringify).join(",")}]`
  if (typeof value !== "object" || value === null) return JSON.stringify(value ?? null)
  const fields = Object.entries(value).filter(([, field]) => field !== undefined)
  return `{${fields.map(([key, field]) => `${JSON.stringify(key)}:${stringify(field)}`).join(",")}}`
}

const hex = (description: string, fits: (length: number) => boolean): Schema.Schema<Hex, string> =>
  Schema.transform(
    Schema.String.pipe(Schema.filter((text) => fits(text.length) && /^0x[\da-fA-F]*$/.test(text), { description })),
    Schema.declare((value): value is Hex => typeof value === "string"),
    { decode: (text) => text.toLowerCase() as Hex, encode: (text) => text },
  )

/** Whole bytes in hex of either case. It decodes to lower case. */
export const Bytes: Schema.Schema<Hex, string> = hex("bytes in hex", (length) => length % 2 === 0)

/** 20 bytes. */
export const Address: Schema.Schema<Hex, string> = hex("20 bytes in hex", (length) => length === 42)

/** 32 bytes. */
export const Hash: Schema.Schema<Hex, string> = hex("32 bytes in hex", (length) => length === 66)

/** An integer of up to 78 digits and no sign, as `parse` gives it. */
export const Integer: Schema.Schema<bigint, string | number> = Schema.transform(
  Schema.Union(Schema.NonNegativeInt, Schema.String.pipe(Schema.pattern(/^\d{1,78}$/))),
  Schema.BigIntFromSelf,
  { decode: (digits) => BigInt(digits), encode: (value) => value.toString() },
)
