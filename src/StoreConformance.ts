/** The checks that a store must pass, for any test runner. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Jobs from "./internal/store/conformance/jobs.js"
import * as Kit from "./internal/store/conformance/kit.js"
import * as Records from "./internal/store/conformance/records.js"
import * as Reorgs from "./internal/store/conformance/reorgs.js"
import { type ConflictError, Store, type StoreError } from "./internal/store/service.js"

/** One check. `run` dies with the AssertionError of `node:assert` if the store does not pass. */
export interface Case<E, R> {
  readonly name: string
  readonly run: Effect.Effect<void, E | StoreError | ConflictError, R>
}

/**
 * The checks of a store. Each builds `layer` once, and needs it to give an empty store. The checks move the time of
 * Clock themselves, so a store must not read its server's time.
 *
 * @example
 * ```ts
 * import { MemoryStore } from "chainwarden"
 * import * as StoreConformance from "chainwarden/StoreConformance"
 * import { Effect } from "effect"
 *
 * for (const { run } of StoreConformance.cases(MemoryStore.layer)) await Effect.runPromise(run)
 * ```
 */
export const cases = <E, R>(layer: Layer.Layer<Store, E, R>): ReadonlyArray<Case<E, R>> =>
  Object.entries({ ...Records.checks, ...Jobs.checks, ...Reorgs.checks }).map(([name, check]) => ({
    name,
    run: Effect.flatMap(Store, (store) => {
      const kit = Kit.make(store)
      return Effect.withClock(Effect.scoped(check(kit)), kit.clock)
    }).pipe(Effect.provide(layer)),
  }))
