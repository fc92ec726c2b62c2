import { describe, expect, it } from "@effect/vitest"
import { MemoryStore, Store } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as StoreConformance from "chainwarden/StoreConformance"
import { Effect, Layer } from "effect"

describe("MemoryStore", () => {
  for (const { name, run } of StoreConformance.cases(MemoryStore.layer)) it.live(name, () => run)
})

describe("SqliteStore", () => {
  for (const { name, run } of StoreConformance.cases(SqliteStore.layer({ filename: ":memory:" })))
    it.live(name, () => run)
})

it.live("the suite fails a store that does not fence", () =>
  Effect.gen(function* () {
    const careless = Effect.map(MemoryStore.make, (store) => ({
      ...store,
      jobs: {
        ...store.jobs,
        exchange: (request: Store.Exchange) =>
          store.jobs.exchange({
            ...request,
            lease: "same",
            settle: request.settle.map((settlement) => ({ ...settlement, lease: "same" })),
          }),
      },
    }))
    const fencing = StoreConformance.cases(Layer.effect(Store.Store, careless)).find(({ name }) => /fenced/.test(name))!
    expect(String(yield* Effect.flip(Effect.sandbox(fencing.run)))).toContain("AssertionError")
  }),
)
