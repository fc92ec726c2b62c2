/** The time that a stop gives to work in hand. */
import * as Effect from "effect/Effect"

/** A wait shorter than this needs no explaining. */
const QUIET_MILLIS = 1000

/** Waits out a `shutdown`, and says why the stop takes long. Interrupt it once the work is done. */
export const grace = (millis: number, work: string): Effect.Effect<void> =>
  Effect.gen(function* () {
    const limit = Number.isFinite(millis) ? `, for ${millis} ms at most` : ""
    const notice = Effect.delay(Effect.logInfo(`The stop waits for ${work}${limit}.`), QUIET_MILLIS)
    if (millis > QUIET_MILLIS) yield* Effect.fork(notice)
    yield* Effect.sleep(millis)
    if (millis === 0) return
    yield* Effect.logWarning(
      `The stop interrupts ${work}: the shutdown time of ${millis} ms is over. The next start does that work again.`,
    )
  })
