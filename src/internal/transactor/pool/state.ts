/** What the parts of a running pool share. */
import * as Effect from "effect/Effect"
import type { Hex } from "../../shared/hex.js"
import type { History } from "./choice.js"
import type { Members } from "./members.js"
import type { PoolSettings } from "./options.js"
import type { Registry } from "./registry.js"

/** A pool that has claimed its record. */
export interface Pool {
  readonly settings: PoolSettings<unknown>
  readonly registry: Registry
  readonly members: Members
  /** Of each hot account. */
  readonly histories: ReadonlyMap<Hex, History>
  /** The idempotency keys that a call is working on or waiting for. */
  readonly locks: Map<string, { readonly turn: Effect.Semaphore; users: number }>
  /** How many times a hot account has been chosen. */
  turns: number
}

/** Runs an effect while no other works on the same idempotency key. */
export const withKey = <A, E>({ locks }: Pool, key: string, effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.acquireUseRelease(
    Effect.sync(() => {
      const lock = locks.get(key) ?? { turn: Effect.unsafeMakeSemaphore(1), users: 0 }
      locks.set(key, lock)
      lock.users++
      return lock
    }),
    (lock) => lock.turn.withPermits(1)(effect),
    (lock) => Effect.sync(() => --lock.users === 0 && locks.delete(key)),
  )
