/** One limit of time for a call that takes several steps. */
import * as Effect from "effect/Effect"

/** The milliseconds that are left for the next step: at least 1. */
export type Deadline = () => number

/** The deadline that is so many milliseconds from now. */
export const after = (millis: number): Effect.Effect<Deadline> =>
  Effect.map(Effect.clock, (clock) => {
    const end = clock.unsafeCurrentTimeMillis() + millis
    return () => Math.max(1, end - clock.unsafeCurrentTimeMillis())
  })

/** Runs a step in the time that is left, and else `otherwise`. The limit holds in a finalizer too. */
export const within = <A, E, B, F>(
  left: Deadline,
  step: Effect.Effect<A, E>,
  otherwise: () => Effect.Effect<B, F>,
): Effect.Effect<A | B, E | F> =>
  Effect.suspend(() =>
    Effect.flatten(
      Effect.timeoutTo(Effect.interruptible(step), {
        duration: left(),
        onSuccess: (value): Effect.Effect<A | B, F> => Effect.succeed(value),
        onTimeout: otherwise,
      }),
    ),
  )
