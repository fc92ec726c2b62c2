/** A store in Postgres, for many processes. It needs the package `@effect/sql-pg`. */
import type * as SqlClient from "@effect/sql/SqlClient"
import type * as PgClient from "@effect/sql-pg/PgClient"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { readConfig } from "./internal/shared/config.js"
import type { OptionError } from "./internal/shared/options.js"
import { make, type Options, open, type SharedOptions } from "./internal/store/pg/store.js"
import { Store, type StoreError } from "./internal/store/service.js"

export { defaults, type Options, type SharedOptions } from "./internal/store/pg/store.js"

/** Provides the store, and the client that `transactional` handlers write with. It waits while Postgres is down. */
export const layer = (
  options: Options,
): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, StoreError | OptionError> =>
  Layer.scopedContext(open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, StoreError | OptionError | ConfigError> =>
  Layer.scopedContext(Effect.flatMap(readConfig(options), open))

/** Provides a store on the application's own PgClient. */
export const layerShared = (
  options: SharedOptions = {},
): Layer.Layer<Store, StoreError | OptionError, PgClient.PgClient> => Layer.scoped(Store, make(options))
