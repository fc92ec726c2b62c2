/** How fast an endpoint may be called: the stated limits, cut when the node objects and regained with time. Pure. */

/** A rate in calls a second, and a number of calls under way. */
export interface Limits {
  readonly rate: number
  readonly concurrency: number
}

/** The last slowdown. */
export interface Cut {
  readonly at: number
  /** The limits that the node objected to. */
  readonly before: Limits
  /** How many calls of the second before it the node has not refused. */
  readonly accepted: number
  /** No call starts before this time. */
  readonly pausedUntil: number
}

/** A node's objection to one call. */
export interface Refusal {
  readonly startedAt: number
  /** How many calls started in the last second, this one among them. */
  readonly recentStarts: number
  readonly retryAfterMillis: number | undefined
}

/** The longest Retry-After that is honoured. */
const MAX_PAUSE = 60_000
/** This long after a pause, the stated limits hold again. */
const FORGET_AFTER = 60_000
const MIN_RATE = 0.5
/** The first cut knows no earlier rate, and may come on a quiet endpoint. */
const MIN_FIRST_RATE = 2

const rateAfter = ({ before, accepted }: Cut): number => {
  const floor = Math.min(before.rate / 2, Math.max(MIN_FIRST_RATE, Number.isFinite(before.rate) ? accepted / 2 : 0))
  return Math.max(MIN_RATE, floor, Math.min(before.rate * 0.85, accepted * 0.9))
}

/** The limits now. The rate creeps up while it is near the one refused, and then grows ever faster. */
export const limitsAt = (stated: Limits, cut: Cut | undefined, now: number): Limits => {
  if (cut === undefined || now - cut.pausedUntil >= FORGET_AFTER) return stated
  const seconds = Math.max(0, now - cut.pausedUntil) / 1000
  return {
    rate: Math.min(stated.rate, rateAfter(cut) * (1 + seconds / 50 + (seconds / 15) ** 3)),
    concurrency: Math.min(stated.concurrency, Math.ceil(cut.before.concurrency / 2) + Math.floor(seconds)),
  }
}

/** The slowdown after a refusal. Calls that were already under way at the last cut refine it and do not cut again. */
export const refused = (stated: Limits, cut: Cut | undefined, refusal: Refusal, now: number): Cut => {
  const asked = refusal.retryAfterMillis === undefined ? undefined : Math.min(refusal.retryAfterMillis, MAX_PAUSE)
  if (cut !== undefined && refusal.startedAt <= cut.at) {
    return { ...cut, accepted: cut.accepted - 1, pausedUntil: Math.max(cut.pausedUntil, now + (asked ?? 0)) }
  }
  const before = limitsAt(stated, cut, now)
  // An unpaced burst has filled the node's whole window, where paced calls have only brimmed over.
  const pause = asked ?? (Number.isFinite(before.rate) ? 200 : 1000)
  return { at: now, before, accepted: refusal.recentStarts - 1, pausedUntil: now + pause }
}
