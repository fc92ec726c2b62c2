/** Users' Effects that end in a Promise. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"

/**
 * Waits for a Promise that an Effect succeeds with, as `Effect.sync(() => save(event))` does when `save` is async. The
 * types allow that, and the work would otherwise count as done while it may still fail. A rejection is a defect.
 */
export const awaited = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.flatMap(effect, (value) =>
    Predicate.isPromiseLike(value)
      ? Effect.as(
          Effect.promise(() => value),
          value,
        )
      : Effect.succeed(value),
  )
