/** Hex text and quantities, as nodes write them. */
import * as Schema from "effect/Schema"

/** Hex text with its 0x prefix. */
export type Hex = `0x${string}`

const LOWER_HEX = /^0x[0-9a-f]*$/
const QUANTITY = /^0x[0-9a-f]{1,13}$/i

/** Hex in lower case, as it is stored. */
export const LowerHex: Schema.Schema<Hex, string> = Schema.String.pipe(
  Schema.filter((text): text is Hex => LOWER_HEX.test(text)),
)

/** Hex of `length` characters (any even length when omitted) in lower case, or undefined. */
export const readHex = (value: unknown, length?: number): Hex | undefined => {
  if (typeof value !== "string" || (length === undefined ? value.length % 2 !== 0 : value.length !== length)) return
  if (LOWER_HEX.test(value)) return value as Hex
  const lower = value.toLowerCase()
  return LOWER_HEX.test(lower) ? (lower as Hex) : undefined
}

/** A quantity of up to 256 bits, in hex, in decimal or as a JSON number. "0x" is how some nodes write zero. */
export const readAmount = (value: unknown): bigint | undefined => {
  if (typeof value === "number") return Number.isSafeInteger(value) && value >= 0 ? BigInt(value) : undefined
  if (value === "0x") return 0n
  return typeof value === "string" && /^(0x[0-9a-f]{1,64}|\d{1,77})$/i.test(value) ? BigInt(value) : undefined
}

/** A quantity that fits a number, or undefined. Some nodes send it as a JSON number, in decimal or with leading zeros. */
export const readQuantity = (value: unknown): number | undefined => {
  if (typeof value === "number") return Number.isSafeInteger(value) && value >= 0 ? value : undefined
  if (typeof value !== "string") return
  if (QUANTITY.test(value)) return Number.parseInt(value, 16)
  return /^(0x0+[0-9a-f]{1,13}|\d{1,15})$/i.test(value) ? Number(value) : undefined
}

/** As seconds this is the year 5138, and as milliseconds 1973. So a time's size tells its unit. */
const MAX_SECONDS = 100_000_000_000

/** Some chains count milliseconds, and Quorum's Raft counts nanoseconds. */
const scaledToSeconds = (value: unknown): number | undefined => {
  const time = typeof value === "number" && Number.isInteger(value) && value > 0 ? BigInt(value) : readAmount(value)
  if (!time) return undefined
  const unit = [1000n, 1_000_000n, 1_000_000_000n].find((unit) => time / unit < MAX_SECONDS)
  return unit === undefined ? undefined : Number(time / unit)
}

/** A block's time in seconds, whatever its unit, or undefined. */
export const readSeconds = (value: unknown): number | undefined => {
  if (value === undefined) return undefined
  const quantity = readQuantity(value)
  return quantity !== undefined && quantity < MAX_SECONDS ? quantity : scaledToSeconds(value)
}

/** A number as a JSON-RPC quantity. */
export const toQuantity = (value: number): Hex => `0x${value.toString(16)}`

const NO_PARENT: Hex = `0x${"0".repeat(64)}`

/** The fields that place a block in its chain, each undefined if it cannot be read. The first block needs no parent. */
export const readHeaderFields = (
  raw: Readonly<Record<string, unknown>>,
): Record<"number" | "timestamp", number | undefined> & Record<"hash" | "parentHash", Hex | undefined> => {
  const parent = readHex(raw.parentHash, 66)
  const number = raw.number === "0x" && (parent ?? NO_PARENT) === NO_PARENT ? 0 : readQuantity(raw.number)
  const parentHash = parent ?? (number === 0 ? NO_PARENT : undefined)
  return { number, hash: readHex(raw.hash, 66), parentHash, timestamp: readSeconds(raw.timestamp) }
}
