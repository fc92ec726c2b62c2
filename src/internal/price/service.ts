/** A price feed: a set of assets on one chain, which an operator can pause, switch off by source, or override. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import * as Header from "../chain/header.js"
import { Chain, type Head } from "../chain/service.js"
import { retryAcrossEndpoints, timed } from "../chain/tracker.js"
import type { RpcError } from "../rpc/error.js"
import * as Check from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { Supervision, SupervisionError } from "../supervision/api.js"
import * as Asset from "./asset.js"
import type { Slot } from "./core.js"
import { PriceError } from "./error.js"
import * as Snapshot from "./snapshot.js"
import type * as Sources from "./sources.js"
import * as Updates from "./updates.js"

/** The assets of a feed, by name. */
export type Assets = Readonly<Record<string, Asset.AssetOptions<unknown>>>

type NeededBy<S> = S extends Sources.Source<infer R> ? R : never

/** What the sources of some assets need. */
export type Requirements<A extends Assets> = { [Name in keyof A]: NeededBy<A[Name][Slot & keyof A[Name]]> }[keyof A]

/** A price feed. */
export interface Options<A extends Assets = Assets> {
  readonly assets: A
  /** How old the head may be by the Clock. Ages of prices are measured from the block, so a stalled node hides them. */
  readonly maxHeadAge?: DurationInput | undefined
  /** The limit for one whole reading of a price, with all its sources. */
  readonly timeout?: DurationInput | undefined
  /** Whether it starts paused. */
  readonly paused?: boolean | undefined
}

/** How one price is read. */
export interface ReadOptions {
  /** The block to read at. Default: the head. */
  readonly block?: number | bigint | undefined
  /** In place of the feed's. */
  readonly timeout?: DurationInput | undefined
}

/** Checked prices. Its switches are held in memory, by this process. */
export interface Service {
  /** An asset's price. A failure of the sources gives each one's reason. */
  readonly price: (asset: string, options?: ReadOptions) => Effect.Effect<Asset.Price, PriceError | Check.OptionError>
  /** Switches a source off or on. With the pivot off, main is believed unchecked. */
  readonly setEnabled: (asset: string, slot: Slot, enabled: boolean) => Effect.Effect<void, Check.OptionError>
  /** Sets a slot's price by hand, with 18 decimals, or clears it. It never goes stale, and is checked like any other. */
  readonly override: (asset: string, slot: Slot, price: bigint | undefined) => Effect.Effect<void, Check.OptionError>
  /** Makes every read fail until `resume`. */
  readonly pause: Effect.Effect<void>
  readonly resume: Effect.Effect<void>
  /** Each change of a price, and alarms, from a supervised worker that lives as long as the stream is read. */
  readonly updates: (
    options?: Updates.UpdateOptions,
  ) => Stream.Stream<Updates.Update, Check.OptionError | SupervisionError, Supervision>
}

/** The price feed of a program. */
export class PriceFeed extends Context.Tag("chainwarden/PriceFeed")<PriceFeed, Service>() {}

/** The values of options that are left out. */
export const defaults: {
  readonly maxHeadAge: DurationInput
  readonly timeout: DurationInput
  readonly paused: boolean
} = { maxHeadAge: Number.POSITIVE_INFINITY, timeout: "1 minute", paused: false }

const NAMES: Check.Names<Options> = { assets: true, maxHeadAge: true, timeout: true, paused: true }
const READ: Check.Names<ReadOptions> = { block: true, timeout: true }

/** How often a read at the head begins again because a reorg took its block. */
const MAX_REORGS = 3

const checkAssets = (assets: Assets): Check.Checked<ReadonlyMap<string, Asset.Asset<unknown>>> => {
  const entries = Object.entries(assets ?? {})
  if (entries.length === 0) return Check.refuse("assets", "it must name at least one asset.")
  const all = Either.all(entries.map(([name, options]) => Asset.check(name, options)))
  return Either.map(all, (checked) => new Map(checked.map((asset) => [asset.name, asset])))
}

/** Makes a feed. It reads nothing until it is asked. */
export const make = <const A extends Assets>(
  options: Options<A>,
): Effect.Effect<Service, Check.OptionError, Chain | Requirements<A>> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const assets = yield* checkAssets(options.assets)
    const timeout = yield* Check.millis("timeout", options.timeout ?? defaults.timeout, 1)
    const maxHeadAge = yield* Check.millis("maxHeadAge", options.maxHeadAge ?? defaults.maxHeadAge, 1)
    const chain = yield* Chain
    const { tracker } = chain.runtime
    // The sources were typed as needing `unknown`, and what they really need is in this function's signature.
    const services = (yield* Effect.context<Requirements<A>>()) as Context.Context<unknown>
    const switches = { watch: Watch.make(), version: 0 }
    let paused = options.paused ?? defaults.paused

    const unavailable = (asset: string, detail: string) => new PriceError({ asset, reason: "unavailable", detail })
    const unlessPaused = (asset: string): Effect.Effect<void, PriceError> =>
      Effect.suspend(() =>
        paused ? new PriceError({ asset, reason: "paused", detail: "the feed is paused" }) : Effect.void,
      )

    const blockAt = (asset: string, height: number | undefined): Effect.Effect<Head, PriceError> =>
      Effect.gen(function* () {
        const head = yield* chain.head
        if (height === undefined) {
          const age = (yield* Clock.currentTimeMillis) - Number(head.timestamp) * 1000
          if (age <= maxHeadAge) return head
          return yield* unavailable(asset, `the head, block ${head.number}, is ${Math.round(age / 1000)} s old`)
        }
        if (height > head.number) return yield* unavailable(asset, `block ${height} is above the head, ${head.number}`)
        const found = yield* retryAcrossEndpoints<Header.Header>(tracker, height, (endpoint) =>
          Header.atOrBelow(endpoint, height),
        )
        const header = yield* timed(tracker, found)
        return { ...header, number: BigInt(header.number), timestamp: BigInt(header.timestamp) }
      })

    const read = (asset: Asset.Asset<unknown>, height?: number, reorgs = 0): Effect.Effect<Asset.Price, PriceError> =>
      Effect.gen(function* () {
        yield* unlessPaused(asset.name)
        const block = yield* blockAt(asset.name, height)
        const result = yield* Asset.read(asset, Snapshot.make(tracker, block)).pipe(
          Effect.catchTag("RpcError", (error: RpcError) => unavailable(asset.name, error.message)),
          Effect.mapInputContext((caller: Context.Context<never>) => Context.merge(services, caller)),
          Effect.either,
        )
        yield* unlessPaused(asset.name)
        if (!tracker.view().orphans.has(block.hash)) return yield* result
        if (reorgs < MAX_REORGS) return yield* read(asset, height, reorgs + 1)
        return yield* unavailable(asset.name, "reorgs kept taking the block that was read")
      })

    const readWithin = (duration: number, asset: Asset.Asset<unknown>, height?: number) =>
      Effect.timeoutFail(Effect.interruptible(read(asset, height)), {
        duration,
        onTimeout: () => unavailable(asset.name, `it was not read within ${duration} ms`),
      })

    const named = (option: string, name: string): Check.Checked<Asset.Asset<unknown>> => {
      const asset = assets.get(name)
      return asset ? Either.right(asset) : Check.refuse(option, `the feed has no asset ${Check.quote(name)}.`)
    }
    const withSource = (name: string, slot: Slot): Check.Checked<Asset.Asset<unknown>> =>
      Either.flatMap(named("asset", name), (asset) =>
        Asset.SLOTS.includes(slot) && asset.readers[slot] !== undefined
          ? Either.right(asset)
          : Check.refuse("slot", `${Check.quote(name)} has no source in slot ${Check.quote(slot)}.`),
      )
    const change = (apply: () => unknown): Effect.Effect<void> =>
      Effect.sync(() => {
        apply()
        switches.version++
        Watch.notify(switches.watch)
      })
    const setPaused = (value: boolean): Effect.Effect<void> =>
      change(() => {
        paused = value
      })

    return {
      price: (name, given = {}) =>
        Effect.gen(function* () {
          yield* Check.known(given, READ)
          const height = yield* Check.optional("block", given.block, Check.integer)
          const millis = yield* Check.millis("timeout", given.timeout ?? timeout, 1)
          const asset = assets.get(name)
          if (asset !== undefined) return yield* readWithin(millis, asset, height)
          return yield* new PriceError({ asset: name, reason: "unknown-asset", detail: "the feed has no such asset" })
        }),
      setEnabled: (name, slot, enabled) =>
        Effect.flatMap(withSource(name, slot), ({ off }) => change(() => (enabled ? off.delete(slot) : off.add(slot)))),
      override: (name, slot, price) =>
        price === undefined || (typeof price === "bigint" && price > 0n)
          ? Effect.flatMap(withSource(name, slot), ({ overrides }) =>
              change(() => (price === undefined ? overrides.delete(slot) : overrides.set(slot, price))),
            )
          : Check.refuse("price", `${Check.quote(price)} is not a bigint above 0. To clear it, pass undefined.`),
      pause: setPaused(true),
      resume: setPaused(false),
      updates: (given = {}) =>
        Stream.unwrap(
          Effect.map(
            Either.all([given.assets ?? [...assets.keys()]].flat().map((name) => named("assets", name))),
            (chosen) =>
              Updates.stream(given, {
                reads: new Map(chosen.map((asset) => [asset.name, readWithin(timeout, asset)])),
                watches: [tracker.changes, switches.watch],
                version: () => `${tracker.view().headers.at(-1)?.hash}/${switches.version}`,
              }),
          ),
        ),
    }
  })
