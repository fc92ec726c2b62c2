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
