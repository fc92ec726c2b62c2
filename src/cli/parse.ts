/** Values as people type them. Each function gives undefined for text that it cannot read. Pure. */
import type { BlockRef } from "../internal/chain/bounds.js"

/** A whole number: 21000000, 21_000_000, 0x1406f40, or 21000000.0 as programs write it. 21.000 is a guess. */
export const whole = (text: string): number | undefined => {
  const value = /^(\d+(_\d+)*(\.0)?|0x[0-9a-f]+)$/i.test(text) ? Number(text.replaceAll("_", "")) : undefined
  return Number.isSafeInteger(value) ? value : undefined
}

/** A block: a number, a tag, or "latest-N" for N blocks before the head. */
export const block = (text: string): BlockRef | undefined => {
  const word = text.toLowerCase()
  if (word === "earliest" || word === "latest" || word === "safe" || word === "finalized") return word
  const distance = /^latest\s*-\s*(.+)$/.exec(word)?.[1]
  if (distance === undefined) return whole(word)
  const beforeHead = whole(distance)
  return beforeHead === undefined ? undefined : { beforeHead }
}

/** A finality margin. */
export const margin = (text: string): number | "safe" | "finalized" | undefined => {
  const word = text.toLowerCase()
  return word === "safe" || word === "finalized" ? word : whole(word)
}

const UNITS: ReadonlyArray<readonly [RegExp, number]> = [
  [/^(ms|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
]

/** A duration in milliseconds: "500ms", "30s", "5 minutes". A bare number is refused, as its unit would be a guess. */
export const millis = (text: string): number | undefined => {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)\s*([a-z]+)$/.exec(text.toLowerCase()) ?? []
  const factor = UNITS.find(([names]) => names.test(unit))?.[1]
  return factor === undefined ? undefined : Number(amount) * factor
}

/** A TCP port. With 0, the system picks a free one. */
export const port = (text: string): number | undefined => {
  const value = whole(text)
  return value !== undefined && value <= 65_535 ? value : undefined
}

/** An http or https URL. */
export const httpUrl = (text: string): URL | undefined =>
  /^https?:\/\/\S+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined
