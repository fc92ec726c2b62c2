/**
 * Prices that one broken or manipulated source cannot bend. Each asset has a main source, a pivot that checks it and a
 * fallback. All are read at one block, and all arithmetic is in integers.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { Chain } from "./internal/chain/service.js"
import type { Price } from "./internal/price/asset.js"
import type { PriceError } from "./internal/price/error.js"
import {
  type Assets,
  make,
  type Options,
  PriceFeed,
  type ReadOptions,
  type Requirements,
} from "./internal/price/service.js"
import type { Update, UpdateOptions } from "./internal/price/updates.js"
import type { OptionError } from "./internal/shared/options.js"
import type { Supervision, SupervisionError } from "./internal/supervision/api.js"

export type { AssetOptions, Price } from "./internal/price/asset.js"
export type { Problem, Slot } from "./internal/price/core.js"
export { PriceError, type Reading, type Readings } from "./internal/price/error.js"
export {
  type Assets,
  defaults,
  make,
  type Options,
  PriceFeed,
  type ReadOptions,
  type Requirements,
  type Service,
} from "./internal/price/service.js"
export {
  type BinanceOptions,
  binance,
  type ChainlinkOptions,
  type CustomOptions,
  chainlink,
  custom,
  type PythOptions,
  pyth,
  redstone,
  type Source,
} from "./internal/price/sources.js"
export type { Update, UpdateOptions } from "./internal/price/updates.js"

/**
 * Provides a feed. What its sources require shows up in the Layer's type.
 *
 * @example
 * ```ts
 * import { PriceFeed } from "chainwarden"
 *
 * declare const chainlink: string, redstone: string
 *
 * const Prices = PriceFeed.layer({
 *   assets: {
 *     ETH: {
 *       main: PriceFeed.chainlink({ address: chainlink, maxAge: "100 minutes" }),
 *       pivot: PriceFeed.redstone({ address: redstone, maxAge: "26 hours" }),
 *       bounds: { lower: "0.98", upper: "1.02" },
 *     },
 *   },
 * })
 * ```
 */
export const layer = <const A extends Assets>(
  options: Options<A>,
): Layer.Layer<PriceFeed, OptionError, Chain | Requirements<A>> => Layer.effect(PriceFeed, make(options))

/**
 * An asset's price, at the head or at a given block.
 *
 * @example
 * ```ts
 * import { PriceFeed } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const worthOf = (wei: bigint) => Effect.map(PriceFeed.price("ETH"), ({ perUnit }) => (wei * perUnit) / 10n ** 18n)
 * ```
 */
export const price = (
  asset: string,
  options?: ReadOptions,
): Effect.Effect<Price, PriceError | OptionError, PriceFeed> =>
  Effect.flatMap(PriceFeed, (feed) => feed.price(asset, options))

/** Each change of a price, and alarms, from a supervised worker that lives as long as the stream is read. */
export const updates = (
  options?: UpdateOptions,
): Stream.Stream<Update, OptionError | SupervisionError, PriceFeed | Supervision> =>
  Stream.flatMap(PriceFeed, (feed) => feed.updates(options))
