/** A store in Redis or Redis Cluster, for many processes. It needs the package `ioredis`, and has no transactions. */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { readConfig } from "./internal/shared/config.js"
import type { OptionError } from "./internal/shared/options.js"
import { make, type Options, open, type SharedOptions } from "./internal/store/redis/store.js"
import { Store, type StoreError } from "./internal/store/service.js"

export { defaults, type Options, type SharedOptions } from "./internal/store/redis/store.js"

/** Provides the store. It waits while Redis is down, and warns of settings with which Redis could lose data. */
export const layer = (options: Options): Layer.Layer<Store, StoreError | OptionError> =>
  Layer.scoped(Store, open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store, StoreError | OptionError | ConfigError> =>
  Layer.scoped(Store, Effect.flatMap(readConfig(options), open))

/** Provides a store on the application's own client, such as one for Sentinel. */
export const layerShared = (options: SharedOptions): Layer.Layer<Store, StoreError | OptionError> =>
  Layer.scoped(Store, make(options))
