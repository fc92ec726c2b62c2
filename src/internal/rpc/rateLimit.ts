/**
 * Keeps the calls to one endpoint within its rate and concurrency, first come, first served. The stated limits are
 * lowered when the node refuses a call for its rate, and recover with time.
 */
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"

/** A rate in calls a second, and a number of calls under way. */
export interface Limits {
  readonly rate: number
  readonly concurrency: number
}

/** The latest lowering of the limits, after a refusal for the rate. */
export interface Slowdown {
  readonly at: number
  /** The limits that the node objected to. */
  readonly before: Limits
  /** How many calls of the second before it the node has not refused. */
  readonly accepted: number
  /** No call starts before this time. */
  readonly pausedUntil: number
}

/** A node's refusal of one call for its rate. */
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
/** The least rate after a first refusal. The recent calls may be too few to show what the node accepts. */
const MIN_FIRST_RATE = 2

const rateAfter = ({ before, accepted }: Slowdown): number => {
  const floor = Math.min(before.rate / 2, Math.max(MIN_FIRST_RATE, Number.isFinite(before.rate) ? accepted / 2 : 0))
  return Math.max(MIN_RATE, floor, Math.min(before.rate * 0.85, accepted * 0.9))
}

/** The limits now. The rate creeps up while it is near the one refused, and then grows ever faster. */
export const limitsAt = (stated: Limits, slowdown: Slowdown | undefined, now: number): Limits => {
  if (slowdown === undefined || now - slowdown.pausedUntil >= FORGET_AFTER) return stated
  const seconds = Math.max(0, now - slowdown.pausedUntil) / 1000
  return {
    rate: Math.min(stated.rate, rateAfter(slowdown) * (1 + seconds / 50 + (seconds / 15) ** 3)),
    concurrency: Math.min(stated.concurrency, Math.ceil(slowdown.before.concurrency / 2) + Math.floor(seconds)),
  }
}

/** The slowdown after a refusal. Calls that were already under way at the last slowdown refine it and do not start another. */
export const refused = (stated: Limits, slowdown: Slowdown | undefined, refusal: Refusal, now: number): Slowdown => {
  const asked = refusal.retryAfterMillis === undefined ? undefined : Math.min(refusal.retryAfterMillis, MAX_PAUSE)
  if (slowdown !== undefined && refusal.startedAt <= slowdown.at) {
    return {
      ...slowdown,
      accepted: slowdown.accepted - 1,
      pausedUntil: Math.max(slowdown.pausedUntil, now + (asked ?? 0)),
    }
  }
  const before = limitsAt(stated, slowdown, now)
  // Calls with no rate limit may have used up the node's quota for a whole second. Limited ones only just passed it.
  const pause = asked ?? (Number.isFinite(before.rate) ? 200 : 1000)
  return { at: now, before, accepted: refusal.recentStarts - 1, pausedUntil: now + pause }
}

/** The queue in front of one endpoint. */
export interface Limiter {
  /** Runs a call in its turn. If `abandoned` comes true it runs without one, so that it can fail at once. */
  readonly run: <A, E>(call: Effect.Effect<A, E>, abandoned: () => boolean) => Effect.Effect<A, E>
  /** Runs a call ahead of the queue and within the rate alone, as the calls that fill the slots may be stuck. */
  readonly runUrgently: <A, E>(call: Effect.Effect<A, E>) => Effect.Effect<A, E>
  /** Slows down, as the node refused a call that started at `startedAt`. */
  readonly slowDown: (startedAt: number, retryAfterMillis: number | undefined) => void
  /** Calls under way or waiting. */
  readonly load: () => number
  readonly concurrency: () => number
  /** How long the rate or a pause holds back the next call. */
  readonly delay: () => number
}

interface Ticket {
  wake: () => void
}

/** Timers fire this late, which must not add up over a run of paced calls. */
const TIMER_SLACK = 2
/** A paused call looks this often whether its endpoint is still up. */
const LONGEST_SLEEP = 1000

/** A limiter that starts at the stated limits. */
export const make = (stated: Limits, now: () => number): Limiter => {
  const waiting = new Set<Ticket>()
  const running = new Set<Ticket>()
  const starts: Array<number> = []
  let slowdown: Slowdown | undefined
  let nextAt = -Infinity

  const first = (): Ticket | undefined => waiting.values().next().value
  const concurrency = (): number => limitsAt(stated, slowdown, now()).concurrency
  const delay = (): number => Math.max(0, Math.ceil(Math.max(nextAt, slowdown?.pausedUntil ?? 0) - now()))
  const recentStarts = (): number => {
    while ((starts[0] ?? Infinity) <= now() - 1000) starts.shift()
    return starts.length
  }
  const reserve = (at: number): void => {
    nextAt = (at - nextAt < TIMER_SLACK ? nextAt : at) + 1000 / limitsAt(stated, slowdown, at).rate
    recentStarts()
    starts.push(at)
  }

  const turn = (ticket: Ticket, abandoned: () => boolean): Effect.Effect<void> =>
    Effect.async((resume) => {
      if (abandoned()) return resume(Effect.void)
      if (first() !== ticket || running.size >= concurrency()) {
        ticket.wake = () => {
          ticket.wake = constVoid
          resume(turn(ticket, abandoned))
        }
        return
      }
      const wait = delay()
      if (wait > 0) return resume(Effect.zipRight(Effect.sleep(Math.min(wait, LONGEST_SLEEP)), turn(ticket, abandoned)))
      reserve(now())
      waiting.delete(ticket)
      running.add(ticket)
      resume(Effect.void)
      first()?.wake()
    })

  return {
    run: (call, abandoned) =>
      Effect.acquireUseRelease(
        Effect.sync(() => {
          const ticket: Ticket = { wake: constVoid }
          waiting.add(ticket)
          return ticket
        }),
        (ticket) => Effect.zipRight(turn(ticket, abandoned), call),
        (ticket) =>
          Effect.sync(() => {
            waiting.delete(ticket)
            running.delete(ticket)
            first()?.wake()
          }),
      ),
    runUrgently: (call) =>
      Effect.suspend(() => {
        const wait = delay()
        reserve(now() + wait)
        return wait > 0 ? Effect.delay(call, wait) : call
      }),
    slowDown: (startedAt, retryAfterMillis) => {
      slowdown = refused(stated, slowdown, { startedAt, recentStarts: recentStarts(), retryAfterMillis }, now())
    },
    load: () => waiting.size + running.size,
    concurrency,
    delay,
  }
}
