/** The schedules by which things that fail for a while are tried again. */
import type { DurationInput } from "effect/Duration"
import * as Schedule from "effect/Schedule"

/** Doubles its delay from `first` up to `longest`, with jitter, for ever. */
export const backoff = (first: DurationInput, longest: DurationInput): Schedule.Schedule<unknown> =>
  Schedule.exponential(first).pipe(
    Schedule.union(Schedule.spaced(longest)),
    Schedule.jitteredWith({ min: 0.75, max: 1.25 }),
  )

/** While the store is unreachable. */
export const store: Schedule.Schedule<unknown> = backoff("80 millis", "5 seconds")
