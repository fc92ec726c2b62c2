/** Gives calls their turns at an endpoint, first come, first served. */
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Pace from "./pace.js"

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
export const make = (stated: Pace.Limits, now: () => number): Limiter => {
  const waiting = new Set<Ticket>()
  const running = new Set<Ticket>()
  const starts: Array<number> = []
  let cut: Pace.Cut | undefined
  let nextAt = -Infinity

  const first = (): Ticket | undefined => waiting.values().next().value
  const concurrency = (): number => Pace.limitsAt(stated, cut, now()).concurrency
  const delay = (): number => Math.max(0, Math.ceil(Math.max(nextAt, cut?.pausedUntil ?? 0) - now()))
  const recentStarts = (): number => {
    while ((starts[0] ?? Infinity) <= now() - 1000) starts.shift()
    return starts.length
  }
  const reserve = (at: number): void => {
    nextAt = (at - nextAt < TIMER_SLACK ? nextAt : at) + 1000 / Pace.limitsAt(stated, cut, at).rate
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
      cut = Pace.refused(stated, cut, { startedAt, recentStarts: recentStarts(), retryAfterMillis }, now())
    },
    load: () => waiting.size + running.size,
    concurrency,
    delay,
  }
}
