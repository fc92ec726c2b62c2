/**
 * Raw eth_subscribe streams that survive reconnects, merged from every WebSocket and IPC endpoint without repeats.
 *
 * They are live only: what happens while no endpoint is connected is not replayed. To lose nothing, use a Listener.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { RpcError } from "./internal/rpc/error.js"
import { RpcPool } from "./internal/rpc/service.js"
import type { Head, Log, LogFilter, PendingTransaction, SyncStatus } from "./internal/rpc/subscriptions/kinds.js"
import * as Kinds from "./internal/rpc/subscriptions/kinds.js"
import * as Merge from "./internal/rpc/subscriptions/merge.js"
import type { Hex } from "./internal/shared/hex.js"
import { type Checked, integer, known, type Names, type OptionError } from "./internal/shared/options.js"

export type { Head, Log, LogFilter, PendingTransaction, SyncStatus }

/** A stream that subscribes when it is run and unsubscribes when it ends. It fails if every endpoint refuses the kind. */
export type Subscription<A> = Stream.Stream<A, RpcError | OptionError, RpcPool>

/** What every subscription takes. */
export interface Options {
  /** How many notifications wait for a slow reader. Past that the oldest are dropped, with a warning. */
  readonly capacity?: number | undefined
}

/** A kind of subscription that is not standard. */
export interface CustomOptions<A, I> extends Options {
  /** The first parameter of eth_subscribe. */
  readonly kind: string
  /** Any further parameters. */
  readonly params?: ReadonlyArray<unknown> | undefined
  /** Checks and decodes each notification. One that fails it counts against its endpoint and is not delivered. */
  readonly schema: Schema.Schema<A, I>
  /** What makes two notifications the same one. Without it, equal JSON from different endpoints is. */
  readonly key?: ((value: A) => string) | undefined
}

/** The values of options that are left out. */
export const defaults: { readonly capacity: number } = { capacity: Merge.CAPACITY }

const PLAIN: Names<Options> = { capacity: true }
const LOGS: Names<LogFilter & Options> = { address: true, topics: true, ...PLAIN }
const PENDING = { full: true, ...PLAIN } as const
const CUSTOM: Names<CustomOptions<never, never>> = { kind: true, params: true, schema: true, key: true, ...PLAIN }

const open = <A>(options: Options, names: Names<Options>, kind: () => Checked<Merge.Kind<A>>): Subscription<A> =>
  Stream.unwrap(
    Effect.gen(function* () {
      yield* known(options, names)
      const capacity = yield* integer("capacity", options.capacity ?? defaults.capacity, 1)
      return Merge.stream((yield* RpcPool).pool.endpoints, yield* kind(), capacity)
    }),
  )

/**
 * Each new block header, once. Heights can skip, repeat or fall, as the nodes report them.
 *
 * @example
 * ```ts
 * import { Subscription } from "chainwarden"
 * import { Effect, Stream } from "effect"
 *
 * const logHeads = Stream.runForEach(Subscription.newHeads(), (head) => Effect.log(head.number))
 * ```
 */
export const newHeads = (options: Options = {}): Subscription<Head> =>
  open(options, PLAIN, () => Either.right(Kinds.newHeads))

/**
 * Each log that passes the filter, and again with `removed` if a node withdraws it.
 *
 * @example
 * ```ts
 * import { Subscription } from "chainwarden"
 *
 * const usdc = Subscription.logs({ address: "0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48" })
 * ```
 */
export const logs = (options: LogFilter & Options = {}): Subscription<Log> =>
  open(options, LOGS, () => Kinds.logs(options))

/** The hash of each transaction that enters a node's pool or, with `full`, the whole transaction. */
export function newPendingTransactions(options: Options & { readonly full: true }): Subscription<PendingTransaction>
export function newPendingTransactions(options?: Options & { readonly full?: false | undefined }): Subscription<Hex>
export function newPendingTransactions(
  options: Options & { readonly full?: boolean | undefined } = {},
): Subscription<Hex | PendingTransaction> {
  return options.full
    ? open(options, PENDING, () => Either.right(Kinds.pendingTransactions))
    : open(options, PENDING, () => Either.right(Kinds.pendingHashes))
}

/** What the nodes report as they start, continue and stop catching up with the chain. */
export const syncing = (options: Options = {}): Subscription<SyncStatus> =>
  open(options, PLAIN, () => Either.right(Kinds.syncing))

/** Any other kind that the node offers. */
export const custom = <A, I>(options: CustomOptions<A, I>): Subscription<A> =>
  open(options, CUSTOM, () => Kinds.custom(options))
