/** A store for tests, and for programs that need not go on where they stopped. */
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Memory from "./internal/store/memory.js"
import { type Service, Store } from "./internal/store/service.js"

/** A new, empty store. It has no transactions, and is lost with the process. */
export const make: Effect.Effect<Service> = Memory.make

/**
 * Provides a new, empty store.
 *
 * @example
 * ```ts
 * import { MemoryStore, Task } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const queues = Effect.provide(Task.queues, MemoryStore.layer)
 * ```
 */
export const layer: Layer.Layer<Store> = Layer.effect(Store, make)
