/** The schedules by which things that fail for a while are tried again. */
import * as Chunk from "effect/Chunk"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"

/** No schedule here doubles its delay more often before it reaches the longest. */
const MAX_DOUBLINGS = 20

/** Doubles its delay from `first` up to `longest`, for ever. Each delay is multiplied by a random factor in `jitter`. */
export const backoff = (
  first: Duration.DurationInput,
  longest: Duration.DurationInput,
  jitter = { min: 0.75, max: 1.25 },
): Schedule.Schedule<unknown> =>
  Schedule.exponential(first).pipe(Schedule.union(Schedule.spaced(longest)), Schedule.jitteredWith(jitter))

/**
 * A schedule's delay in milliseconds after so many failures in a row. It is for a loop that counts failures for each
 * endpoint or subscription, and serves the others while one of them waits.
 */
export const delayAfter = (schedule: Schedule.Schedule<unknown>, failures: number): Effect.Effect<number> =>
  Effect.map(Schedule.run(Schedule.delays(schedule), 0, Array(Math.min(failures, MAX_DOUBLINGS + 1))), (delays) =>
    Duration.toMillis(Chunk.unsafeLast(delays)),
  )

/** While the endpoints fail a question that must be answered in the end. */
export const rpc: Schedule.Schedule<unknown> = backoff("20 millis", "5 seconds")

/** While one endpoint fails one call, within the pool's `retryFor`. */
export const failover: Schedule.Schedule<unknown> = backoff("20 millis", "2 seconds", { min: 0.5, max: 1 })

/** While an endpoint fails to open a subscription. */
export const resubscribe: Schedule.Schedule<unknown> = backoff("250 millis", "10 seconds", { min: 1, max: 1 })

const STORE_MILLIS = { first: 80, longest: 5000 }

/** While the store is unreachable. */
export const store: Schedule.Schedule<unknown> = backoff(STORE_MILLIS.first, STORE_MILLIS.longest)

/** The delays of `store` without jitter, for a driver that reconnects by itself. Attempts count from 1. */
export const storeMillis = (attempt: number): number =>
  Math.min(STORE_MILLIS.first * 2 ** (attempt - 1), STORE_MILLIS.longest)

/** The wait that a Retry-After header asks for, in seconds or as a date. */
export const retryAfter = (header: string | undefined, now: number): number | undefined => {
  if (header === undefined) return undefined
  const millis = /^[\d.]+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - now
  return millis > 0 ? millis : undefined
}
