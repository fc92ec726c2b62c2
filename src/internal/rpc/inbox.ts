/** The buffer between a socket, which cannot be slowed, and one reader of its notifications. */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Watch from "../shared/watch.js"
import { dropped as droppedTotal } from "./metrics.js"

/** How many notifications wait for a reader, unless it says otherwise. */
export const CAPACITY = 10_000
const WARNING_EVERY = 60_000

/** The writing side. */
export interface Inbox<A, E> {
  /** Adds a value. When the buffer is full, its oldest value is dropped. */
  readonly push: (value: A) => void
  /** Fails the stream, after the values that are waiting. */
  readonly fail: (error: E) => void
}

/** A stream of what `register` pushes. The reader hears of dropped values in a warning and a metric. */
export const stream = <A, E>(
  kind: string,
  capacity: number,
  register: (inbox: Inbox<A, E>) => Effect.Effect<void, never, Scope.Scope>,
): Stream.Stream<A, E> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const clock = yield* Effect.clock
      const arrivals = Watch.make()
      /** A ring once it is full: the value after `dropped` overwrites is the oldest. */
      let values: Array<A> = []
      let [dropped, warnedAt] = [0, -Infinity]
      let failure: Option.Option<E> = Option.none()

      yield* register({
        push: (value) => {
          if (values.length < capacity) values.push(value)
          else values[dropped++ % capacity] = value
          Watch.notify(arrivals)
        },
        fail: (error) => {
          failure = Option.some(error)
          Watch.notify(arrivals)
        },
      })

      const report = (count: number): Effect.Effect<void> => {
        const counted = Metric.incrementBy(droppedTotal, count)
        if (clock.unsafeCurrentTimeMillis() - warnedAt < WARNING_EVERY) return counted
        warnedAt = clock.unsafeCurrentTimeMillis()
        const advice = "Read faster, or use a Listener, which loses nothing."
        return Effect.zipRight(
          counted,
          Effect.logWarning(`A slow reader lost ${count} ${kind} notifications. ${advice}`),
        )
      }

      const take = (): Effect.Effect<Chunk.Chunk<A>, Option.Option<E>> => {
        if (values.length === 0) return Effect.fail(failure)
        const [taken, lost] = [values, dropped]
        values = []
        dropped = 0
        if (lost === 0) return Effect.succeed(Chunk.unsafeFromArray(taken))
        const oldest = lost % capacity
        return Effect.as(report(lost), Chunk.unsafeFromArray(taken.slice(oldest).concat(taken.slice(0, oldest))))
      }

      const ready = Watch.until([arrivals], () => values.length > 0 || Option.isSome(failure))
      return Stream.repeatEffectChunkOption(Effect.flatMap(ready, take))
    }),
  )
