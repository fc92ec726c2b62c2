import { afterAll, beforeAll } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"

/** A resource that the tests of a suite share. */
export const shared = <A, E>(acquire: Effect.Effect<A, E, Scope.Scope>): (() => A) => {
  const scope = Effect.runSync(Scope.make())
  let value: A
  beforeAll(async () => {
    value = await Effect.runPromise(Scope.extend(acquire, scope))
  })
  afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return () => value
}

let prefixes = 0

/** A prefix that no store has yet. */
export const fresh = () => `t${++prefixes}_`

/** Waits until an effect gives a value that passes, and gives that value. */
export const eventually = <A, E, R>(effect: Effect.Effect<A, E, R>, passes: (value: A) => boolean = Boolean) =>
  Effect.gen(function* () {
    for (let value = yield* effect; ; value = yield* Effect.delay(effect, 20)) if (passes(value)) return value
  })
