/**
 * The endpoints of one chain, over WebSocket, HTTP and IPC: health, failover, limits and classified errors.
 *
 * `Chain.layer` builds a pool and provides it too. Use `RpcPool.layer` for requests and subscriptions without a Chain.
 */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { NoUsableEndpointError, RpcError } from "./internal/rpc/error.js"
import { NAMES, type PoolOptions } from "./internal/rpc/options.js"
import * as Pool from "./internal/rpc/pool.js"
import { fromPool, type RequestOptions, RpcPool } from "./internal/rpc/service.js"
import type { ConnectionEvent, EndpointStatus } from "./internal/rpc/types.js"
import { readConfig } from "./internal/shared/config.js"
import { known, type Names, type OptionError } from "./internal/shared/options.js"
import { group, type Supervision, type SupervisionError } from "./internal/supervision/api.js"

export { NoUsableEndpointError, type Reason, RpcError } from "./internal/rpc/error.js"
export { defaults, type EndpointInput, type EndpointOptions } from "./internal/rpc/options.js"
export { type RequestOptions, RpcPool, type Service } from "./internal/rpc/service.js"
export type { Closed, Link, Transport } from "./internal/rpc/transport/socket.js"
export type { ConnectionEvent, EndpointStatus } from "./internal/rpc/types.js"

/** A pool that stands alone. */
export interface Options extends PoolOptions {
  /** The name of its group in the supervision tree. The default is "rpc". */
  readonly name?: string | undefined
}

const OPTIONS: Names<Options> = { ...NAMES, name: true }

/**
 * A pool with one supervised child for each endpoint. Building it does not wait for any node.
 *
 * @example
 * ```ts
 * import { RpcPool } from "chainwarden"
 *
 * const Pool = RpcPool.layer({ endpoints: ["wss://node.example", { url: "https://backup.example", rateLimit: 10 }] })
 * ```
 */
export const layer = (
  options: Options,
): Layer.Layer<RpcPool, NoUsableEndpointError | SupervisionError | OptionError, Supervision> =>
  Layer.unwrapScoped(
    Effect.map(
      Effect.andThen(known(options, OPTIONS), () => Pool.make(options)),
      ({ pool, children }) =>
        Layer.merge(Layer.succeed(RpcPool, fromPool(pool)), group({ name: options.name ?? "rpc", children })),
    ),
  )

/** `layer`, with options from the configuration. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<RpcPool, ConfigError | NoUsableEndpointError | SupervisionError | OptionError, Supervision> =>
  Layer.unwrapEffect(Effect.map(readConfig<Options>(options), layer))

/**
 * Calls the best endpoint, and retries transient faults there or elsewhere.
 *
 * @example
 * ```ts
 * import { RpcPool } from "chainwarden"
 * import { Schema } from "effect"
 *
 * const gasPrice = RpcPool.request("eth_gasPrice", [], { schema: Schema.BigInt })
 * ```
 */
export const request = <A = unknown, I = A>(
  method: string,
  params?: ReadonlyArray<unknown>,
  options?: RequestOptions<A, I>,
): Effect.Effect<A, RpcError | OptionError, RpcPool> =>
  Effect.flatMap(RpcPool, (pool) => pool.request(method, params, options))

/** The condition of each endpoint, in listed order. */
export const status: Effect.Effect<ReadonlyArray<EndpointStatus>, never, RpcPool> = Effect.flatMap(
  RpcPool,
  (pool) => pool.status,
)

/** What happens to the connections from now on. */
export const events: Stream.Stream<ConnectionEvent, never, RpcPool> = Stream.unwrap(
  Effect.map(RpcPool, (pool) => pool.events),
)

/** Closes and reopens the connection to the named endpoint, or to all. Subscriptions carry on afterwards. */
export const reconnect = (endpoint?: string): Effect.Effect<void, OptionError, RpcPool> =>
  Effect.flatMap(RpcPool, (pool) => pool.reconnect(endpoint))
