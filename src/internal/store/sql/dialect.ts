/** Where SQLite and Postgres differ, and what their errors mean. */
import { StoreError } from "../error.js"

/** The SQL of one database. */
export interface Dialect {
  readonly name: "sqlite" | "postgres"
  /** Starts a transaction of the store's own. */
  readonly begin: string
  /** Starts a transaction that holds the user's SQL too. */
  readonly beginShared: string
  readonly forUpdate: string
  readonly skipLocked: string
  /** Rewrites the `?` placeholders of a statement. */
  readonly placeholders: (text: string) => string
  /** How many of `remaining` rows go into the next statement. */
  readonly chunk: (remaining: number) => number
  /** An id above all others of a table. */
  readonly nextId: (table: string) => string
  readonly indexedBy: (index: string) => string
}

/**
 * SQLite has one writer, so it needs no row locks. Chunks are powers of two, so that few statements are prepared, and
 * small, since for a long list of values its planner prefers a scan of the table to the index.
 */
export const sqlite: Dialect = {
  name: "sqlite",
  begin: "BEGIN IMMEDIATE",
  beginShared: "BEGIN IMMEDIATE",
  forUpdate: "",
  skipLocked: "",
  placeholders: (text) => text,
  chunk: (remaining) => 2 ** Math.floor(Math.log2(Math.min(remaining, 64))),
  nextId: (table) => `(SELECT max(id) + 1 FROM ${table})`,
  indexedBy: (index) => `INDEXED BY ${index}`,
}

/** Postgres. */
export const postgres: Dialect = {
  name: "postgres",
  begin: "BEGIN ISOLATION LEVEL READ COMMITTED",
  beginShared: "BEGIN",
  forUpdate: "FOR UPDATE",
  skipLocked: "FOR UPDATE SKIP LOCKED",
  placeholders: (text) => {
    let count = 0
    return text.replace(/\?/g, () => `$${++count}`)
  },
  chunk: (remaining) => Math.min(remaining, 1000),
  nextId: () => "DEFAULT",
  indexedBy: () => "",
}

/** By SQLite's result code or Postgres's SQLSTATE; the first match counts. Anything else is the network's. */
const reasons: ReadonlyArray<readonly [RegExp, StoreError["reason"]]> = [
  [/^SQLITE_(BUSY|LOCKED|IOERR|FULL|PROTOCOL|NOMEM|INTERRUPT)/, "unavailable"],
  [/^SQLITE_(NOTADB|CORRUPT)/, "corrupt"],
  [/^SQLITE_(CANTOPEN|READONLY|PERM|AUTH)/, "cannot-open"],
  [/^SQLITE_/, "rejected"],
  // XX000 is any internal error, and what a pooler sends when it is full. Only XX001 and XX002 mean damage.
  [/^((08|40|53|55|57|58)\w{3}|25006|25P03|XX000)$/, "unavailable"],
  [/^((28|3D|3F)\w{3}|42501)$/, "cannot-open"],
  [/^(XX001|XX002|42P01)$/, "corrupt"],
  [/^(\d\w|P0)\w{3}$/, "rejected"],
]

/** A driver's error as a StoreError. Only its text is kept, since a driver's error object can hold credentials. */
export const classify = (error: unknown): StoreError => {
  let inner = error as { readonly code?: unknown; readonly message?: unknown; readonly cause?: unknown } | undefined
  while (inner?.code === undefined && inner?.cause instanceof Error) inner = inner.cause
  const code = String(inner?.code ?? "")
  const reason = reasons.find(([pattern]) => pattern.test(code))?.[1] ?? "unavailable"
  const text = String(inner?.message || "the database failed").replace(/\.\s*$/, "")
  return new StoreError({ reason, detail: code === "" ? text : `${text} (${code})` })
}
