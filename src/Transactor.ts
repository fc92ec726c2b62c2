/**
 * A supervised sender for one account. It hands out nonces without gaps, stores each transaction before it sends it,
 * and sees it through crashes, fee spikes and reorgs.
 *
 * @module
 */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Chain } from "./internal/chain/service.js"
import { readConfig } from "./internal/shared/config.js"
import type { Store } from "./internal/store/service.js"
import type { Supervision } from "./internal/supervision/api.js"
import type { TransactionError } from "./internal/transactor/error.js"
import * as internal from "./internal/transactor/make.js"
import type { TransactorOptions as Options } from "./internal/transactor/options.js"
import * as Pool from "./internal/transactor/pool/make.js"
import type { PoolOptions } from "./internal/transactor/pool/options.js"
import { type Handle, type Request, type SendFailure, type Service, Transactor } from "./internal/transactor/service.js"

export { type Revert, RevertError, TransactionError } from "./internal/transactor/error.js"
export type { Failure } from "./internal/transactor/make.js"
export { defaults, type TransactorOptions as Options } from "./internal/transactor/options.js"
export type { PoolOptions } from "./internal/transactor/pool/options.js"
export {
  type AwaitFailure,
  type Handle,
  type PendingTransaction,
  type Request,
  type Reversal,
  type SendFailure,
  type SendOptions,
  type Service,
  type Status,
  type TransactionStatus,
  Transactor,
} from "./internal/transactor/service.js"

/** Starts a transactor for as long as the scope is open. It takes up what the store holds for its account. */
export const make: (
  options: Options,
) => Effect.Effect<Service, internal.Failure, Chain | Store | Supervision | Scope.Scope> = (options) =>
  internal.make(options)

/** Provides a transactor. The Layer is built at once, whether or not a node is reachable. */
export const layer = (options: Options): Layer.Layer<Transactor, internal.Failure, Chain | Store | Supervision> =>
  Layer.scoped(Transactor, make(options))

/**
 * `layer`, with its options read from Config. Read a key with `Config.redacted`.
 *
 * @example
 * ```ts
 * import { Transactor } from "chainwarden"
 * import { Config } from "effect"
 *
 * const Sender = Transactor.layerConfig({ account: Config.redacted("PRIVATE_KEY") })
 * ```
 */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Transactor, internal.Failure | ConfigError, Chain | Store | Supervision> =>
  Layer.unwrapEffect(Effect.map(readConfig<Options>(options), layer))

/** Starts a pool: many accounts behind the service of one transactor. It takes up what the store holds for its name. */
export const makePool: <R = never>(
  options: PoolOptions<R>,
) => Effect.Effect<Service, internal.Failure, R | Chain | Store | Supervision | Scope.Scope> = Pool.make

/**
 * Provides a pool as the transactor. It spreads sends over its hot accounts, and keeps each idempotency key with one.
 *
 * @example
 * ```ts
 * import { Transactor } from "chainwarden"
 * import { Config, Effect, Layer } from "effect"
 *
 * const keys = Config.array(Config.redacted(), "PRIVATE_KEYS")
 * const Sender = Layer.unwrapEffect(Effect.map(keys, (accounts) => Transactor.layerPool({ accounts })))
 * ```
 */
export const layerPool = <R = never>(
  options: PoolOptions<R>,
): Layer.Layer<Transactor, internal.Failure, Exclude<R, Scope.Scope> | Chain | Store | Supervision> =>
  Layer.scoped(Transactor, makePool(options))

/**
 * Checks, signs and stores a transaction, and returns without waiting for a block.
 *
 * @example
 * ```ts
 * import { Transactor } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const pay = Effect.gen(function* () {
 *   const to = "0x70997970c51812dc3a010c7d01b50e0d17dc79c8"
 *   const payment = yield* Transactor.send({ to, value: 10n ** 18n, key: "invoice-17" })
 *   return yield* payment.await
 * })
 * ```
 */
export const send = (request: Request): Effect.Effect<Handle, SendFailure, Transactor> =>
  Effect.flatMap(Transactor, (transactor) => transactor.send(request))

/** The transaction that was sent with an idempotency key, or that has a nonce and is still watched. */
export const find = (keyOrNonce: string | number): Effect.Effect<Option.Option<Handle>, TransactionError, Transactor> =>
  Effect.flatMap(Transactor, (transactor) => transactor.find(keyOrNonce))
