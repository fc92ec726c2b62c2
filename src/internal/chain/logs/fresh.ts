/** Shares one check among the callers that need a result from after their own call. */
import * as Effect from "effect/Effect"

/**
 * Runs `check` once at a time. A caller gets the result of a run that began after it asked, so all who ask during one
 * run share the next.
 */
export const fresh = <A, E>(check: Effect.Effect<A, E>): Effect.Effect<A, E> => {
  const lock = Effect.unsafeMakeSemaphore(1)
  let begun = 0
  let last: { readonly run: number; readonly value: A } | undefined
  return Effect.suspend(() => {
    const askedAfter = begun
    return lock.withPermits(1)(
      Effect.suspend(() => {
        if (last !== undefined && last.run > askedAfter) return Effect.succeed(last.value)
        const run = ++begun
        return Effect.tap(check, (value) => {
          last = { run, value }
        })
      }),
    )
  })
}
