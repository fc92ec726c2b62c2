/** Which of an asset's prices to believe. Pure, and in integers. */

/** 1, with 18 decimals. */
const ONE: bigint = 10n ** 18n

/** The place of a source among an asset's three. */
export type Slot = "main" | "pivot" | "fallback"

/** What a slot gave: a price above zero, "failed", or "off". */
export type Quote = bigint | "failed" | "off"

/** The allowed ratios of anchor to reported price, with 18 decimals. Both ends are included. */
export interface Bounds {
  readonly lower: bigint
  readonly upper: bigint
}

/** Whether the anchor confirms the reported price. The ratio is rounded down, and the test is not symmetric. */
export const within = (reported: Quote, anchor: Quote, bounds: Bounds | undefined): boolean => {
  if (typeof reported !== "bigint" || typeof anchor !== "bigint" || bounds === undefined) return false
  const ratio = (anchor * ONE) / reported
  return bounds.lower <= ratio && ratio <= bounds.upper
}

/**
 * Whether main's price is accepted without the fallback. A pivot that is off skips the check; a failed one fails it.
 */
export const mainStands = (main: Quote, pivot: Quote, bounds: Bounds | undefined): boolean =>
  typeof main === "bigint" && (pivot === "off" || within(main, pivot, bounds))

/** The slot whose price is the answer, if any. It is never the pivot, and never an average. */
export const decide = (
  { main, pivot, fallback }: Readonly<Record<Slot, Quote>>,
  bounds: Bounds | undefined,
): "main" | "fallback" | undefined => {
  if (mainStands(main, pivot, bounds)) return "main"
  if (within(fallback, pivot, bounds)) return "fallback"
  return within(main, fallback, bounds) ? "main" : undefined
}

/** `value × 10^exponent` with 18 decimals, rounded down. */
const rescale = (value: bigint, exponent: number): bigint =>
  exponent >= 0 ? value * ONE * 10n ** BigInt(exponent) : (value * ONE) / 10n ** BigInt(-exponent)

/** A price with 18 decimals, scaled so that `amount × price / 10^18` is the worth of a raw token amount. */
export const perUnit = (price: bigint, tokenDecimals: number): bigint => price * 10n ** BigInt(18 - tokenDecimals)

/** Decimal text such as "0.98" with 18 decimals, or undefined if it is not that or would be rounded. */
export const parseDecimal = (text: string): bigint | undefined => {
  const [, whole, fraction = ""] = /^(\d{1,40})(?:\.(\d{1,18}))?$/.exec(text.trim()) ?? []
  return whole === undefined ? undefined : BigInt(whole + fraction.padEnd(18, "0"))
}

/** A number with 18 decimals, as decimal text. */
export const formatDecimal = (value: bigint): string =>
  `${value / ONE}.${(value % ONE).toString().padStart(18, "0")}`.replace(/\.?0*$/, "")

/** What a push feed says of its latest round. Times are seconds. */
interface Round {
  readonly answer: bigint
  readonly updatedAt: bigint
  readonly decimals: number
}

/** Why a source gives no price. */
export interface Problem {
  readonly reason:
    | "stale"
    | "future"
    | "not-positive"
    | "bad-scale"
    | "sequencer-down"
    | "grace-period"
    | "reverted"
    | "bad-reply"
    | "timeout"
    | "failed"
  readonly detail: string
}

const notPositive = (answer: bigint): Problem => ({ reason: "not-positive", detail: `its answer is ${answer}` })

const aged = (at: bigint, now: bigint, maxAge: bigint, maxLead: bigint): Problem | undefined => {
  if (at - now > maxLead) return { reason: "future", detail: `it is dated ${at - now} s after the block` }
  return now - at > maxAge
    ? { reason: "stale", detail: `it is ${now - at} s old, and maxAge is ${maxAge} s` }
    : undefined
}

/** A price, unless it is zero or less. */
export const positive = (price: bigint): bigint | Problem => (price > 0n ? price : notPositive(price))

/** The price of a round. One that is exactly `maxAge` old is fresh. */
export const ofRound = ({ answer, updatedAt, decimals }: Round, now: bigint, maxAge: bigint): bigint | Problem => {
  if (decimals > 18) return { reason: "bad-scale", detail: `it has ${decimals} decimals, and the limit is 18` }
  return answer <= 0n ? notPositive(answer) : (aged(updatedAt, now, maxAge, 0n) ?? rescale(answer, -decimals))
}

/** No power of ten beyond this fits in 256 bits. */
const MAX_EXPONENT = 77

/** The price of a Pyth update. Its clock is not the chain's, so it may lead the block by as much as it may trail it. */
export const ofPyth = (
  { price, expo, publishTime }: { readonly price: bigint; readonly expo: number; readonly publishTime: bigint },
  now: bigint,
  maxAge: bigint,
): bigint | Problem => {
  if (Math.abs(expo) > MAX_EXPONENT) return { reason: "bad-scale", detail: `its exponent is ${expo}` }
  return price <= 0n ? notPositive(price) : (aged(publishTime, now, maxAge, maxAge) ?? positive(rescale(price, expo)))
}

/** Why an L2's uptime feed forbids using prices, if it does. A round that began at 0 is not set up yet. */
export const ofUptime = (answer: bigint, startedAt: bigint, now: bigint, grace: bigint): Problem | undefined => {
  if (answer !== 0n || startedAt === 0n) return { reason: "sequencer-down", detail: "the sequencer is not up" }
  return now - startedAt <= grace
    ? {
        reason: "grace-period",
        detail: `the sequencer came back ${now - startedAt} s ago, and gracePeriod is ${grace} s`,
      }
    : undefined
}
