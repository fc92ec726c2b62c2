/** One question to the nodes for any number of callers. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"

/**
 * Gives a function that runs `read`, one at a time. A caller takes the answer or failure of any run that began after it
 * asked, or an answer that came less than `maxAgeMillis` before.
 */
export const sharedRead = <A, E>(
  read: Effect.Effect<A, E>,
): Effect.Effect<(maxAgeMillis: number) => Effect.Effect<A, E>> =>
  Effect.map(Effect.clock, (clock) => {
    const turn = Effect.unsafeMakeSemaphore(1)
    let runs = 0
    let last: { readonly run: number; readonly at: number; readonly answer: Either.Either<A, E> } | undefined
    return (maxAgeMillis) =>
      Effect.suspend(() => {
        const before = runs
        const known = (): Either.Either<A, E> | undefined => {
          if (last === undefined) return undefined
          const isFresh = Either.isRight(last.answer) && clock.unsafeCurrentTimeMillis() - last.at < maxAgeMillis
          return isFresh || last.run > before ? last.answer : undefined
        }
        const ask = Effect.gen(function* () {
          const run = ++runs
          last = { run, answer: yield* Effect.either(read), at: clock.unsafeCurrentTimeMillis() }
          return yield* last.answer
        })
        return known() ?? turn.withPermits(1)(Effect.suspend(() => known() ?? ask))
      })
  })
