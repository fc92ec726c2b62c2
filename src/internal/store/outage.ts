/** Writing to a store that may be unreachable for a while. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as Retry from "../shared/retry.js"
import * as Supervision from "../supervision/api.js"
import type { StoreError } from "./service.js"

/** Whether a failure is the store's, and will pass. */
export const isOutage = (error: unknown): error is StoreError & { readonly reason: "unavailable" } =>
  Predicate.isTagged(error, "StoreError") && (error as StoreError).reason === "unavailable"

/**
 * Tries a call of the store again for as long as it is unreachable, and marks the calling child as degraded meanwhile.
 * The waits between attempts can always be interrupted.
 */
export const retryOutage = <A, E>(attempt: Effect.Effect<A, E | StoreError>): Effect.Effect<A, E | StoreError> =>
  Effect.catchIf(attempt, isOutage, (first) =>
    Effect.gen(function* () {
      yield* Effect.logWarning(`Paused until the store is back. ${first.message}`)
      const backoff = yield* Schedule.driver(Retry.store)
      let outcome: Either.Either<A, E | StoreError> = Either.left(first)
      while (Either.isLeft(outcome) && isOutage(outcome.left)) {
        yield* Supervision.degraded(outcome.left)
        yield* Effect.interruptible(Effect.orDie(backoff.next(outcome.left)))
        outcome = yield* Effect.either(attempt)
      }
      return yield* Effect.zipLeft(outcome, Effect.zipRight(Supervision.healthy, Effect.logInfo("The store is back.")))
    }),
  )
