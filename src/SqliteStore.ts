/** A store in one SQLite file, in WAL mode. */

import * as Reactivity from "@effect/experimental/Reactivity"
import * as SqlClient from "@effect/sql/SqlClient"
import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { readConfig } from "./internal/shared/config.js"
import * as Check from "./internal/shared/options.js"
import { whileUnavailable } from "./internal/store/opening.js"
import { Store, StoreError } from "./internal/store/service.js"
import * as Dialect from "./internal/store/sql/dialect.js"
import * as Session from "./internal/store/sql/session.js"
import * as SqlStore from "./internal/store/sql/store.js"

/** How to open a SQLite store. */
export interface Options {
  /** The database file, which is made if it is missing; its folder is not. `":memory:"` keeps nothing. */
  readonly filename: string
  /** What table names start with. */
  readonly prefix?: string | undefined
  /** `"normal"` survives any crash of the process, but a power cut can undo the last commits. `"full"` waits for the disk. */
  readonly synchronous?: "normal" | "full" | undefined
  /** How long a write blocks the process while another process writes, before the store counts as unavailable. */
  readonly busyTimeout?: Duration.DurationInput | undefined
}

/** The options that are left out. */
export const defaults: {
  readonly prefix: string
  readonly synchronous: "normal" | "full"
  readonly busyTimeout: Duration.DurationInput
} = {
  prefix: SqlStore.defaultPrefix,
  synchronous: "normal",
  busyTimeout: "250 millis",
}

const NAMES: Check.Names<Options> = { filename: true, prefix: true, synchronous: true, busyTimeout: true }

/** The driver also remembers that a statement failed to prepare, as for a missing table, and by default for ten minutes. */
const REPREPARE_AFTER = "30 seconds"

/** The store, and the client that its transactions are on. */
const open = (
  options: Options,
): Effect.Effect<Context.Context<Store | SqlClient.SqlClient>, StoreError | Check.OptionError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { filename } = options
    if (typeof filename !== "string" || filename.trim() === "" || filename.includes("\0")) {
      return yield* Check.refuse("filename", `${Check.quote(filename)} is not a path. Name a file, such as "state.db".`)
    }
    const prefix = yield* SqlStore.checkPrefix(options.prefix)
    const synchronous = yield* Check.oneOf("synchronous", options.synchronous ?? defaults.synchronous, [
      "normal",
      "full",
    ])
    const busyTimeout = yield* Check.millis("busyTimeout", options.busyTimeout ?? defaults.busyTimeout)
    const file = Check.quote(filename)
    const named = (error: StoreError): StoreError =>
      error.detail.includes("SQLITE_NOTADB")
        ? new StoreError({ reason: "cannot-open", detail: `${file} is not a SQLite database, and was left untouched` })
        : new StoreError({ reason: error.reason, detail: `${file}: ${error.detail}` })

    const client = yield* SqliteClient.make({ filename, disableWAL: true, prepareCacheTTL: REPREPARE_AFTER }).pipe(
      Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
      Effect.catchAllDefect(
        (cause) => new StoreError({ reason: "cannot-open", detail: `${file}: ${Dialect.classify(cause).detail}` }),
      ),
    )
    const { once } = Session.make(client, Dialect.sqlite, prefix)
    const pragma = (text: string) => Effect.mapError(whileUnavailable(once(`PRAGMA ${text}`)), named)
    yield* pragma(`busy_timeout = ${Math.min(Math.ceil(busyTimeout), 2 ** 31 - 1)}`)
    const { service } = yield* SqlStore.open(prefix).pipe(
      Effect.provideService(SqlClient.SqlClient, client),
      Effect.catchTag("StoreError", named),
    )
    // Changing the journal writes to the file, so it waits until the format is known to be ours.
    yield* pragma("journal_mode = WAL")
    yield* pragma(`synchronous = ${synchronous}`)
    yield* pragma("journal_size_limit = 67108864")
    yield* pragma("temp_store = MEMORY")
    return Context.make(Store, service).pipe(Context.add(SqlClient.SqlClient, client))
  })

/**
 * Provides the store, and a SqlClient on the same file for `transactional` handlers.
 *
 * @example
 * ```ts
 * import * as SqliteStore from "chainwarden/SqliteStore"
 *
 * const StoreLive = SqliteStore.layer({ filename: "state.db" })
 * ```
 */
export const layer = (options: Options): Layer.Layer<Store | SqlClient.SqlClient, StoreError | Check.OptionError> =>
  Layer.scopedContext(open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store | SqlClient.SqlClient, StoreError | Check.OptionError | ConfigError> =>
  Layer.scopedContext(Effect.flatMap(readConfig(options), open))
