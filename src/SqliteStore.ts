/** A store in one SQLite file, in WAL mode. */
import type * as SqlClient from "@effect/sql/SqlClient"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { readConfig } from "./internal/shared/config.js"
import type { OptionError } from "./internal/shared/options.js"
import type { Store, StoreError } from "./internal/store/service.js"
import { type Options, open } from "./internal/store/sql/sqlite.js"

export { defaults, type Options } from "./internal/store/sql/sqlite.js"

/** Provides the store, and a SqlClient on the same file for `transactional` handlers. */
export const layer = (options: Options): Layer.Layer<Store | SqlClient.SqlClient, StoreError | OptionError> =>
  Layer.scopedContext(open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store | SqlClient.SqlClient, StoreError | OptionError | ConfigError> =>
  Layer.scopedContext(Effect.flatMap(readConfig(options), open))
