/** Waiting out an outage of the store, in sight of the supervisor. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { pause } from "../chain/tracker.js"
import { isOutage, type Patience } from "../store/outage.js"
import * as Supervision from "../supervision/api.js"

/** Tries again for as long as the store is unreachable. Only the waits between attempts can be interrupted. */
export const patiently: Patience = (attempt) =>
  Effect.gen(function* () {
    for (let failures = 1; ; failures++) {
      const outcome = yield* Effect.either(attempt)
      if (Either.isRight(outcome)) {
        if (failures > 1) yield* Effect.zipRight(Supervision.healthy, Effect.logInfo("The store is back."))
        return outcome.right
      }
      const error = outcome.left
      if (!isOutage(error)) return yield* Effect.fail(error)
      yield* Supervision.degraded(error)
      if (failures === 1) yield* Effect.logWarning(`Paused until the store is back. ${error.message}`)
      yield* Effect.interruptible(Effect.sleep(yield* pause(failures + 2)))
    }
  })
