/** The interface that every store implements. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { ConflictError, StoreError } from "./error.js"
import type { JobChange, Jobs } from "./job.js"

export { ConflictError, StoreError } from "./error.js"
export type { JobChange } from "./job.js"

/** The value of a record, and the number of commits that made it. */
export interface Versioned {
  readonly version: number
  readonly value: string
}

/** A record as `list` gives it. */
export interface Named extends Versioned {
  readonly name: string
}

/** One keyed entry of a record. */
export interface Entry {
  readonly key: string
  readonly value: string
}

/** A write to one record, with the job changes that must not be parted from it. */
export interface Commit {
  readonly name: string
  /** The version that the record must have, or 0 if it must be absent. The record gets `version + 1`. */
  readonly version: number
  readonly value: string
  /** Entries to write. Of two with one key, the later wins. */
  readonly put?: ReadonlyArray<Entry> | undefined
  /** Keys of entries to remove, before `put` is applied. */
  readonly remove?: ReadonlyArray<string> | undefined
  readonly jobs?: ReadonlyArray<JobChange> | undefined
  /** The commit must outlast a power cut, so a store that syncs to disk lazily syncs this one before it answers. */
  readonly durable?: boolean | undefined
}

/** Runs an effect in a transaction. Nested calls are savepoints. */
export type Transaction = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E | StoreError, R>

/**
 * Records, each a named and versioned value with keyed entries, and queues of jobs. Any string round-trips.
 *
 * You may implement it. Whatever a later version adds to it, or to the types that it takes and gives, is optional.
 */
export interface Service {
  /** A record without its entries. */
  readonly read: (name: string) => Effect.Effect<Option.Option<Versioned>, StoreError>
  /**
   * The entries of a record, sorted by key. With a `prefix`, a store may give only those whose keys start with it. It
   * may as well give all, so the caller must filter them.
   */
  readonly entries: (name: string, prefix?: string) => Effect.Effect<ReadonlyArray<Entry>, StoreError>
  /** The value of one entry. */
  readonly entry: (name: string, key: string) => Effect.Effect<Option.Option<string>, StoreError>
  /** Compare-and-set: all or nothing, at any size. */
  readonly commit: (commit: Commit) => Effect.Effect<void, StoreError | ConflictError>
  /** The records whose names start with `prefix`, sorted by name. */
  readonly list: (prefix: string) => Effect.Effect<ReadonlyArray<Named>, StoreError>
  /** Deletes a record, if there is one, with its entries. */
  readonly delete: (name: string) => Effect.Effect<void, StoreError>
  /** On SQL stores: makes the caller's own SQL and the store's writes inside it atomic. */
  readonly transaction: Transaction | undefined
  /**
   * Whether the caller has a transaction open that this store's writes would join. If a store has `transaction` and
   * lacks this, any open `sql.withTransaction` counts.
   */
  readonly isInTransaction?: Effect.Effect<boolean> | undefined
  readonly jobs: Jobs
}

/** Where checkpoints, journals and jobs are kept. */
export class Store extends Context.Tag("chainwarden/Store")<Store, Service>() {}

/** What is to be done once the transaction has committed. It is in the context exactly while one is open. */
export class AfterCommit extends Context.Tag("chainwarden/AfterCommit")<AfterCommit, Array<() => void>>() {}
