/**
 * Runs one program as several processes, with each singleton active on exactly one of them. When that process dies or
 * falls silent, another takes over from the checkpoint. It stands on @effect/cluster, with its locks in Postgres; the
 * processes talk only to the database, and open no port.
 *
 * @module
 */
import type { SqlClient } from "@effect/sql/SqlClient"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import type { ClusterOptions } from "./internal/cluster/options.js"
import { Cluster, type Failure, make, type Status } from "./internal/cluster/service.js"
import * as Singleton from "./internal/cluster/singleton.js"
import { readConfig } from "./internal/shared/config.js"
import type { Store, StoreError } from "./internal/store/service.js"
import type { Supervision } from "./internal/supervision/api.js"

export { type ClusterOptions as Options, defaults } from "./internal/cluster/options.js"
export {
  Cluster,
  type Failure,
  type Service,
  type SingletonStatus,
  type Status,
} from "./internal/cluster/service.js"

/** Joins the cluster on the Postgres client in its context, and leaves it when released. All processes share a Store. */
export const layer = (options: ClusterOptions = {}): Layer.Layer<Cluster, Failure, SqlClient | Store | Supervision> =>
  Layer.scopedContext(make(options))

/** `layer`, with its options read from configuration. */
export const layerConfig = (
  options: Config.Config.Wrap<ClusterOptions>,
): Layer.Layer<Cluster, Failure | ConfigError, SqlClient | Store | Supervision> =>
  Layer.scopedContext(Effect.flatMap(readConfig(options), make))

/**
 * Runs a Layer on exactly one process, under a supervisor of its own. The Layer is built afresh when a process takes
 * over, and released when it stands down. It provides nothing, as it exists in one process only. Every process must
 * declare the same singletons.
 *
 * @example
 * ```ts
 * import * as Cluster from "chainwarden/Cluster"
 * import * as PgStore from "chainwarden/PgStore"
 * import { Effect, Layer } from "effect"
 *
 * const Replica = Layer.effectDiscard(Effect.log("Only one process runs this.")).pipe(
 *   Cluster.singleton("greeter"),
 *   Layer.provide(Cluster.layer()),
 *   Layer.provide(PgStore.layer({ url: "postgres://app@localhost:5432/app" })),
 * )
 * ```
 */
export const singleton: {
  (
    name: string,
  ): <A, E, R>(layer: Layer.Layer<A, E, R>) => Layer.Layer<never, E | Failure, R | Cluster | Store | Supervision>
  <A, E, R>(
    layer: Layer.Layer<A, E, R>,
    name: string,
  ): Layer.Layer<never, E | Failure, R | Cluster | Store | Supervision>
} = dual(
  2,
  <A, E, R>(
    layer: Layer.Layer<A, E, R>,
    name: string,
  ): Layer.Layer<never, E | Failure, R | Cluster | Store | Supervision> =>
    Layer.scopedDiscard(Singleton.spawn<E, R>(name, layer)),
)

/** This process's name, and which singletons are active on it. It asks no database. */
export const status: Effect.Effect<Status, never, Cluster> = Effect.flatMap(Cluster, (cluster) => cluster.status)

/** The processes that are alive. */
export const runners: Effect.Effect<ReadonlyArray<string>, StoreError, Cluster> = Effect.flatMap(
  Cluster,
  (cluster) => cluster.runners,
)
