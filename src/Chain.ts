/**
 * One network: a pool of endpoints, the hash-linked head, the safe and finalized heights, and a viem client.
 * A second network is a second `Chain.layer`, provided to other listeners.
 */
import * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { PublicClient } from "viem"
import type { RootChainCoordinator } from "./internal/chain/coordinator/service.js"
import { type ChainError, make, type ChainOptions as Options } from "./internal/chain/make.js"
import { Chain, type Head, type Reorg, type Status } from "./internal/chain/service.js"
import type { NoUsableEndpointError } from "./internal/rpc/error.js"
import type { RpcPool } from "./internal/rpc/service.js"
import type { Supervision } from "./internal/supervision/api.js"

export { type ChainError, type ChainOptions as Options, defaults } from "./internal/chain/make.js"
export { Chain, type Head, type Reorg, type Service, type Status } from "./internal/chain/service.js"

/** Follows a network under the supervisor. The Layer is built at once, whether or not a node is reachable. */
export const layer = (options: Options): Layer.Layer<Chain | RpcPool | RootChainCoordinator, ChainError, Supervision> =>
  Layer.scopedContext(make(options))

/** `layer`, with its options read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Chain | RpcPool | RootChainCoordinator, ChainError | ConfigError, Supervision> =>
  Layer.unwrapEffect(Effect.map(Config.unwrap<Options>(options), layer))

/** The stated chain id, or else the endpoints', once one has answered. */
export const chainId: Effect.Effect<number, NoUsableEndpointError, Chain> = Effect.flatMap(
  Chain,
  (chain) => chain.chainId,
)

/** The head, once one is known. */
export const head: Effect.Effect<Head, never, Chain> = Effect.flatMap(Chain, (chain) => chain.head)

/** The head, and each new one. A slow reader skips to the newest. */
export const heads: Stream.Stream<Head, never, Chain> = Stream.flatMap(Chain, (chain) => chain.heads)

/** Reorgs from now on. */
export const reorgs: Stream.Stream<Reorg, never, Chain> = Stream.flatMap(Chain, (chain) => chain.reorgs)

/** The heights, the endpoints' condition and the latest reorgs. */
export const status: Effect.Effect<Status, never, Chain> = Effect.flatMap(Chain, (chain) => chain.status)

/** A viem public client whose calls go through the pool, with its failover and limits. */
export const client: Effect.Effect<PublicClient, never, Chain> = Effect.flatMap(Chain, (chain) => chain.client)
