/** Keeps the first result of an Effect. */
import * as Effect from "effect/Effect"

/**
 * Runs `load` until it has once succeeded, and then gives that result. `Effect.cached` would also keep the interruption
 * of its first caller, and hand it to every later one.
 */
export const remembered = <A extends object>(load: Effect.Effect<A>): Effect.Effect<A> => {
  let kept: A | undefined
  const first = Effect.map(load, (value) => {
    kept ??= value
    return kept
  })
  return Effect.suspend(() => (kept === undefined ? first : Effect.succeed(kept)))
}
