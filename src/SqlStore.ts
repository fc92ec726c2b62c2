/** A store in the application's own SQLite or Postgres database, so that its SQL can commit with a checkpoint. */
import type * as SqlClient from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { known, type Names, type OptionError } from "./internal/shared/options.js"
import { type Service, Store, type StoreError } from "./internal/store/service.js"
import * as Internal from "./internal/store/sql/store.js"

/** How to open a SQL store. */
export interface Options {
  /** What table names start with. Stores with different prefixes can share a database. */
  readonly prefix?: string | undefined
}

/** The options that are left out. */
export const defaults: { readonly prefix: string } = { prefix: Internal.defaultPrefix }

const NAMES: Names<Options> = { prefix: true }

/** Creates or migrates the tables, waiting while the database is unavailable. A newer format is refused untouched. */
export const make = (options: Options = {}): Effect.Effect<Service, StoreError | OptionError, SqlClient.SqlClient> =>
  known(options, NAMES).pipe(
    Effect.flatMap(() => Internal.open(options.prefix)),
    Effect.map(({ service }) => service),
  )

/**
 * Provides a store on the SqlClient in its context.
 *
 * @example
 * ```ts
 * import { SqliteClient } from "@effect/sql-sqlite-node"
 * import * as SqlStore from "chainwarden/SqlStore"
 * import { Layer } from "effect"
 *
 * const StoreLive = Layer.provideMerge(SqlStore.layer(), SqliteClient.layer({ filename: "app.db" }))
 * ```
 */
export const layer = (options: Options = {}): Layer.Layer<Store, StoreError | OptionError, SqlClient.SqlClient> =>
  Layer.effect(Store, make(options))
