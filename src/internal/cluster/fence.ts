/**
 * Ends the open transactions of a singleton's earlier owner. Compare-and-set stops that owner's commits, but if it was
 * paused inside a transaction, its row locks would hold up the new owner until it woke.
 */
import { createHash } from "node:crypto"
import * as SqlClient from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Service as Store, StoreError, Transaction } from "../store/service.js"
import { classify } from "../store/sql/dialect.js"

/** The transactions of one singleton, in all processes. */
export interface Fence {
  /** The store, with each of its transactions marked as the singleton's. */
  readonly store: Store
  /** Ends every session that is in a marked transaction. */
  readonly evict: Effect.Effect<void, StoreError>
}

/** The mark is a shared advisory lock that lasts for the transaction: it blocks nobody, and shows in `pg_locks`. */
export const make = (sql: SqlClient.SqlClient, store: Store, key: string): Fence => {
  const { transaction } = store
  if (transaction === undefined) return { store, evict: Effect.void }
  const digest = createHash("sha256").update(key).digest()
  const [high, low] = [digest.readUInt32BE(0) >>> 1, digest.readUInt32BE(4) >>> 1]
  const run = (statement: Effect.Effect<unknown, unknown>): Effect.Effect<void, StoreError> =>
    Effect.withTracerEnabled(Effect.asVoid(Effect.mapError(statement, classify)), false)
  const mark = run(sql`SELECT pg_advisory_xact_lock_shared(${high}::int, ${low}::int)`)

  const marked =
    (nested: Transaction): Transaction =>
    (effect) =>
      Effect.flatMap(Effect.serviceOption(SqlClient.TransactionConnection), (open) =>
        Option.isSome(open) ? nested(effect) : transaction(Effect.zipRight(mark, effect)),
      )
  const atomically = marked((effect) => effect)

  const evict = run(sql`
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE locktype = 'advisory' AND classid = ${high} AND objid = ${low} AND objsubid = 2
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)

  return {
    store: { ...store, transaction: marked(transaction), commit: (commit) => atomically(store.commit(commit)) },
    evict: Effect.catchIf(
      evict,
      (error) => error.reason === "cannot-open",
      (error) => Effect.logWarning(`The earlier owner's transaction could not be ended: ${error.detail}.`),
    ),
  }
}
