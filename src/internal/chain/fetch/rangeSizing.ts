/** How wide a range to ask for: what each endpoint allows, and what the history at hand calls for. Pure. */
import type { RpcError } from "../../rpc/error.js"
import type { LogLimits } from "../../rpc/types.js"

/** An inclusive range of blocks. */
export interface Range {
  readonly from: number
  readonly to: number
}

/** The number of blocks in a range. */
export const spanOf = (range: Range): number => range.to - range.from + 1

/** What is known of one endpoint's caps. Every scan of the chain shares it. */
export interface Caps {
  /** The longest lists of addresses and of topics that a query may have. */
  readonly maxAddresses: number
  readonly maxTopics: number
  /** A cap on the span that the user or the node stated. */
  readonly statedSpan: number
  readonly widestServed: number
  readonly narrowestRefused: number
  /** A count at which replies are cut off in silence. */
  readonly cutOff: number
  readonly largestReply: number
}

const NONE = Number.POSITIVE_INFINITY

/** The caps of an endpoint that has not been asked yet. Most nodes take 1,000 addresses or topics. */
export const initialCaps = (limits: LogLimits): Caps => ({
  statedSpan: limits.maxBlockRange ?? NONE,
  widestServed: 0,
  narrowestRefused: NONE,
  cutOff: limits.maxResults ?? NONE,
  largestReply: 0,
  maxAddresses: limits.maxAddresses ?? 1000,
  maxTopics: 1000,
})

/** How one scan is going. */
export interface Estimate {
  /** The span that the density of logs calls for. */
  readonly span: number
  /** The most by which a success may widen the span. It is small after a refusal, and recovers. */
  readonly growth: number
  /** How many ranges may be in flight. */
  readonly width: number
  /** The size of a recent reply. */
  readonly replyBytes: number
}

const TARGET_BYTES = 2_000_000
const MAX_GROWTH = 4
const MAX_SPAN = 10_000_000

/** The estimate of a scan that has learned nothing yet. */
export const initialEstimate: Estimate = { span: 1000, growth: MAX_GROWTH, width: 1, replyBytes: TARGET_BYTES }

const allowedSpan = ({ statedSpan, widestServed, narrowestRefused }: Caps): number => {
  if (statedSpan < narrowestRefused || narrowestRefused === NONE) return statedSpan
  const closeEnough = narrowestRefused - widestServed <= widestServed / 8
  return closeEnough ? widestServed : Math.max(1, (widestServed + narrowestRefused) >> 1)
}

/**
 * The span of the next range. Only one range at a time tries a span that the endpoint has not served yet. Wide spans
 * are never round, so that a round count of logs is a real sign of a reply that was cut off. A `fixed` span is
 * used as it is, unless the endpoint has refused that much.
 */
export const nextSpan = (caps: Caps, estimate: Estimate, mayProbe: boolean, fixed?: number): number => {
  if (fixed !== undefined) {
    const wanted = estimate.growth < MAX_GROWTH ? Math.min(fixed, estimate.span) : fixed
    return Math.max(1, Math.floor(Math.min(wanted, allowedSpan(caps))))
  }
  const proven = mayProbe || caps.widestServed === 0 ? NONE : caps.widestServed
  let span = Math.max(1, Math.floor(Math.min(estimate.span, allowedSpan(caps), proven)))
  while (span > 20 && (span % 2 === 0 || span % 5 === 0)) span--
  return span
}

const isRound = (count: number): boolean =>
  count === 25 ||
  (count >= 64 && (count & (count - 1)) === 0) ||
  (count % 50 === 0 && /^[1-9]\d?0*$/.test(String(count)))

/** Whether a reply of `count` logs may have been cut off. A node that has sent more has no cap there. */
export const isSuspect = (caps: Caps, count: number): boolean =>
  count === caps.cutOff || (count >= caps.largestReply && isRound(count))

/** The caps after a whole reply. */
export const served = (caps: Caps, span: number, count: number): Caps => ({
  ...caps,
  widestServed: Math.max(caps.widestServed, span),
  narrowestRefused: span >= caps.narrowestRefused ? NONE : caps.narrowestRefused,
  largestReply: Math.max(caps.largestReply, count),
})

/** The estimate after a whole reply: towards replies of a steady size, and quickly wider over sparse history. */
export const quickened = (estimate: Estimate, caps: Caps, span: number, count: number, bytes: number): Estimate => {
  const ideal = span * Math.min(TARGET_BYTES / Math.max(bytes, 1), (0.6 * caps.cutOff) / Math.max(count, 1))
  const growth = Math.min(MAX_GROWTH, estimate.growth * 1.03)
  const widest = Math.max(estimate.span, span * (count < caps.largestReply / 8 ? Math.max(2, growth) : growth) + 1)
  return {
    span: Math.max(1, Math.min(ideal, widest, MAX_SPAN)),
    growth,
    width: Math.min(estimate.width + 4, 256),
    replyBytes: Math.max(bytes, estimate.replyBytes / 2),
  }
}

/** A node's hint, if it fits the request and is smaller. */
const hintedSpan = (range: Range, { suggestedRange: hint }: RpcError): number | undefined =>
  hint !== undefined && hint.fromBlock === range.from && hint.toBlock >= range.from && hint.toBlock < range.to
    ? hint.toBlock - range.from + 1
    : undefined

/** The caps after a failure. Only a refusal of the span itself is remembered for the endpoint. */
export const refused = (caps: Caps, range: Range, error: RpcError): Caps => {
  const span = spanOf(range)
  if (error.reason !== "range-too-large" || span === 1) return caps
  const stated =
    error.maxRange !== undefined && error.maxRange >= 1 && error.maxRange < span ? error.maxRange : undefined
  return {
    ...caps,
    statedSpan: Math.min(caps.statedSpan, stated ?? hintedSpan(range, error) ?? NONE),
    narrowestRefused: Math.min(caps.narrowestRefused, span),
    widestServed: caps.widestServed >= span ? 0 : caps.widestServed,
  }
}

/** The estimate after a failure, which is the last of `failures` in a row. Wide queries also hang, or fail as outages. */
export const slowed = (estimate: Estimate, range: Range, error: RpcError, failures: number): Estimate => {
  const span = spanOf(range)
  const shrink = (to: number, growth: number): Estimate => ({
    ...estimate,
    span: Math.max(1, Math.min(estimate.span, to)),
    width: Math.max(1, estimate.width >> 1),
    growth,
  })
  switch (error.reason) {
    case "too-many-results":
      return shrink(hintedSpan(range, error) ?? span / (failures > 1 ? 3 : 2), 1)
    case "timeout":
      return shrink(span / 2, 1)
    case "unknown":
      return shrink(span / 2, failures > 1 ? 1 : estimate.growth)
    case "connection":
    case "malformed-reply":
      return failures >= 3 ? shrink(span / 2, estimate.growth) : estimate
    default:
      return estimate
  }
}

/** Ranges in order with one more, and neighbours joined. */
export const withHole = (holes: ReadonlyArray<Range>, hole: Range): ReadonlyArray<Range> => {
  const joined: Array<Range> = []
  for (const next of [...holes, hole].sort((a, b) => a.from - b.from)) {
    const last = joined.at(-1)
    if (last?.to === next.from - 1) joined[joined.length - 1] = { from: last.from, to: next.to }
    else joined.push(next)
  }
  return joined
}
