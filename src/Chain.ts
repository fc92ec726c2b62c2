/**
 * One network: a pool of endpoints, the hash-linked head, the safe and finalized heights, and a viem client.
 * A second network is a second `Chain.layer`, provided to other listeners.
 */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import type * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { Block, PublicClient, Transaction, TransactionReceipt } from "viem"
import type { RootChainCoordinator } from "./internal/chain/coordinator/service.js"
import { type Failure, make, type ChainOptions as Options } from "./internal/chain/make.js"
import * as Reads from "./internal/chain/reads.js"
import { Chain, type Head, type Reorg, type Status } from "./internal/chain/service.js"
import type { NoUsableEndpointError, RpcError } from "./internal/rpc/error.js"
import { decoderOf, type RpcPool } from "./internal/rpc/service.js"
import type { Pool } from "./internal/rpc/types.js"
import { readConfig } from "./internal/shared/config.js"
import type { Hex } from "./internal/shared/hex.js"
import { known } from "./internal/shared/options.js"
import type { Supervision } from "./internal/supervision/api.js"

export { type ChainOptions as Options, defaults, type Failure } from "./internal/chain/make.js"
export type { BlockId, ReadFailure, ReadOptions, StateOptions } from "./internal/chain/reads.js"
export { Chain, type Head, type Reorg, type Service, type Status } from "./internal/chain/service.js"

/**
 * Follows a network under the supervisor. The Layer is built at once, whether or not a node is reachable.
 *
 * @example
 * ```ts
 * import { Chain } from "chainwarden"
 *
 * const Mainnet = Chain.layer({ chainId: 1, endpoints: ["wss://node.example", "https://backup.example"] })
 * ```
 */
export const layer = (options: Options): Layer.Layer<Chain | RpcPool | RootChainCoordinator, Failure, Supervision> =>
  Layer.scopedContext(make(options))

/** `layer`, with its options read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Chain | RpcPool | RootChainCoordinator, Failure | ConfigError, Supervision> =>
  Layer.unwrapEffect(Effect.map(readConfig<Options>(options), layer))

/** The stated chain id, or else the endpoints', once one has answered. */
export const chainId: Effect.Effect<number, NoUsableEndpointError, Chain> = Effect.flatMap(
  Chain,
  (chain) => chain.chainId,
)

/** The head, once one is known. */
export const head: Effect.Effect<Head, never, Chain> = Effect.flatMap(Chain, (chain) => chain.head)

/**
 * The head, and each new one. A slow reader skips to the newest.
 *
 * @example
 * ```ts
 * import { Chain } from "chainwarden"
 * import { Effect, Stream } from "effect"
 *
 * const logHeads = Stream.runForEach(Chain.heads, (head) => Effect.log(head.number))
 * ```
 */
export const heads: Stream.Stream<Head, never, Chain> = Stream.flatMap(Chain, (chain) => chain.heads)

/** Reorgs from now on. */
export const reorgs: Stream.Stream<Reorg, never, Chain> = Stream.flatMap(Chain, (chain) => chain.reorgs)

/** The heights, the endpoints' condition and the latest reorgs. */
export const status: Effect.Effect<Status, never, Chain> = Effect.flatMap(Chain, (chain) => chain.status)

/** A viem public client whose calls go through the pool, with its failover and limits. */
export const client: Effect.Effect<PublicClient, never, Chain> = Effect.flatMap(Chain, (chain) => chain.client)

const withPool = <A, E>(read: (pool: Pool) => Effect.Effect<A, E>): Effect.Effect<A, E, Chain> =>
  Effect.flatMap(Chain, (chain) => read(chain.runtime.synced))

/** The accounts that the node signs for, in lower case. */
export const accounts: Effect.Effect<ReadonlyArray<Hex>, RpcError, Chain> = withPool(Reads.accounts)

/** The height of the best endpoint, asked for anew. `head` costs no call. */
export const blockNumber: Effect.Effect<bigint, RpcError, Chain> = withPool(Reads.blockNumber)

/** The balance of an account, in wei. */
export const balance = (
  address: string,
  options?: Reads.StateOptions,
): Effect.Effect<bigint, Reads.ReadFailure, Chain> => withPool((pool) => Reads.balance(pool, address, options))

/** How many transactions an account has sent, which is its next nonce. */
export const transactionCount = (
  address: string,
  options?: Reads.StateOptions,
): Effect.Effect<number, Reads.ReadFailure, Chain> => withPool((pool) => Reads.transactionCount(pool, address, options))

/** The code at an address: "0x" if it has none. */
export const code = (address: string, options?: Reads.StateOptions): Effect.Effect<Hex, Reads.ReadFailure, Chain> =>
  withPool((pool) => Reads.code(pool, address, options))

/** A block in viem's form, by default the latest. None if the node lacks it. */
export const block = <Full extends boolean = false>(
  id?: Reads.BlockId,
  options?: Reads.ReadOptions & { readonly includeTransactions?: Full | undefined },
): Effect.Effect<Option.Option<Block<bigint, Full>>, Reads.ReadFailure, Chain> =>
  withPool((pool) => Reads.block(pool, id, options))

/** A transaction in viem's form. None if the node does not know it. */
export const transaction = (
  hash: string,
  options?: Reads.ReadOptions,
): Effect.Effect<Option.Option<Transaction>, Reads.ReadFailure, Chain> =>
  withPool((pool) => Reads.transaction(pool, hash, options))

/** A receipt in viem's form. None while the transaction is not mined. */
export const receipt = (
  hash: string,
  options?: Reads.ReadOptions,
): Effect.Effect<Option.Option<TransactionReceipt>, Reads.ReadFailure, Chain> =>
  withPool((pool) => Reads.receipt(pool, hash, options))

/**
 * Calls any method. A bigint in `params` is sent as a quantity, and `schema` checks and decodes the result.
 *
 * @example
 * ```ts
 * import { Chain } from "chainwarden"
 * import { Schema } from "effect"
 *
 * const version = Chain.request("web3_clientVersion", [], { schema: Schema.String, timeout: "5 seconds" })
 * ```
 */
export const request = <A = unknown, I = A>(
  method: string,
  params: ReadonlyArray<unknown> = [],
  options?: Reads.ReadOptions & { readonly schema?: Schema.Schema<A, I> | undefined },
): Effect.Effect<A, Reads.ReadFailure, Chain> => {
  const decode = decoderOf(options?.schema)
  const checked = known(options, { ...Reads.READ, schema: true })
  return withPool((pool) => Effect.zipRight(checked, Reads.ask(pool, { method, params, decode }, options)))
}
