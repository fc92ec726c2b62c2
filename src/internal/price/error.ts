/** What came of reading an asset's sources, and how that fails. */
import * as Data from "effect/Data"
import { quote } from "../shared/options.js"
import { formatDecimal, type Problem, type Slot } from "./core.js"

/** What one slot gave. A slot that is empty, or that did not need asking, has no reading. */
export type Reading =
  | { readonly _tag: "Answered"; readonly source: string; readonly price: bigint }
  | ({ readonly _tag: "Failed"; readonly source: string } & Problem)
  | { readonly _tag: "Off"; readonly source: string }

/** The readings of an asset, by slot. */
export type Readings = { readonly [S in Slot]?: Reading | undefined }

const textOf = (reading: Reading): string => {
  if (reading._tag === "Off") return "is off"
  return reading._tag === "Answered" ? `says ${formatDecimal(reading.price)}` : `has no price: ${reading.detail}`
}

/** Each source's part, in one line. */
export const summary = (readings: Readings): string =>
  (["main", "pivot", "fallback"] as const)
    .flatMap((slot) => (readings[slot] ? `${slot} (${readings[slot].source}) ${textOf(readings[slot])}` : []))
    .join("; ")

const advice = {
  unconfirmed: "Wait until they agree, or switch off the source that is wrong.",
  paused: "Resume it.",
  "unknown-asset": "Add it to `assets`.",
  unavailable: "Try again, or check the endpoints.",
} as const

/** There is no price to be trusted. */
export class PriceError extends Data.TaggedError("PriceError")<{
  readonly asset: string
  /** "unconfirmed" is the sources' doing, and "unavailable" the nodes'. */
  readonly reason: "unconfirmed" | "paused" | "unknown-asset" | "unavailable"
  /** What happened, without a full stop. */
  readonly detail: string
  /** With "unconfirmed": what each source gave. */
  readonly readings?: Readings | undefined
}> {
  override get message(): string {
    return `No price for ${quote(this.asset)}: ${this.detail}. ${advice[this.reason]}`
  }
}
