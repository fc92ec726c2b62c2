/** One asset: its options, and the reading of its sources at one block. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import type { Head } from "../chain/service.js"
import { RpcError } from "../rpc/error.js"
import * as Check from "../shared/options.js"
import * as Core from "./core.js"
import { PriceError, type Reading, type Readings, summary } from "./error.js"
import type { Snapshot } from "./snapshot.js"
import { type Reader, type Source, TypeId } from "./sources.js"

/** An asset and its sources. */
export interface AssetOptions<R = never> {
  /** The source whose price is wanted. */
  readonly main: Source<R>
  /** Checks the others. Its own price is never the answer. Without it, main is believed unchecked. */
  readonly pivot?: Source<R> | undefined
  /** Replaces main if the pivot confirms it, or confirms main if the pivot does not. It needs a pivot. */
  readonly fallback?: Source<R> | undefined
  /** The allowed ratios of the checking price to the checked one, such as "0.98" and "1.02". A pivot needs them. */
  readonly bounds?: { readonly lower: string; readonly upper: string } | undefined
  /** The token's decimals, for `perUnit`. Default 18. */
  readonly decimals?: number | undefined
  /** The slots that start switched off. */
  readonly off?: ReadonlyArray<Core.Slot> | undefined
}

/** A price that has passed the checks. */
export interface Price {
  readonly asset: string
  /** The price of one whole token, with 18 decimals. */
  readonly price: bigint
  /** The price with 36 − `decimals` decimals: `amount * perUnit / 10n ** 18n` values a raw amount, with 18 decimals. */
  readonly perUnit: bigint
  readonly slot: "main" | "fallback"
  /** The name of the source in that slot, such as "chainlink". */
  readonly source: string
  /** The block at which every source was read. */
  readonly block: Head
  readonly readings: Readings
}

/** A checked asset, with its switches. */
export interface Asset<R> {
  readonly name: string
  readonly readers: { readonly [S in Core.Slot]: Reader<R> | undefined }
  readonly bounds: Core.Bounds | undefined
  readonly decimals: number
  readonly off: Set<Core.Slot>
  readonly overrides: Map<Core.Slot, bigint>
}

/** Every slot. */
export const SLOTS: ReadonlyArray<Core.Slot> = ["main", "pivot", "fallback"]

const NAMES: Check.Names<AssetOptions> = {
  main: true,
  pivot: true,
  fallback: true,
  bounds: true,
  decimals: true,
  off: true,
}
const BOUNDS: Check.Names<Core.Bounds> = { lower: true, upper: true }

const under = <A>(prefix: string, checked: Check.Checked<A>): Check.Checked<A> =>
  Either.mapLeft(checked, ({ option, problem }) => new Check.OptionError({ option: `${prefix}.${option}`, problem }))

const boundsOf = (given: NonNullable<AssetOptions["bounds"]>): Check.Checked<Core.Bounds> => {
  const [lower, upper] = [given?.lower, given?.upper].map((text) => Core.parseDecimal(String(text)))
  return lower !== undefined && upper !== undefined && 0n < lower && lower < upper
    ? Either.right({ lower, upper })
    : Check.refuse("bounds", `they must be decimals with 0 < lower < upper, such as { lower: "0.98", upper: "1.02" }.`)
}

/** Checks an asset's options. */
export const check = <R>(name: string, options: AssetOptions<R>): Check.Checked<Asset<R>> => {
  const reader = (slot: Core.Slot): Check.Checked<Reader<R> | undefined> => {
    const source = options?.[slot]
    if (source === undefined && slot !== "main") return Either.right(undefined)
    return Predicate.hasProperty(source, TypeId)
      ? under(slot, source.reader)
      : Check.refuse(slot, "it must be a source, such as PriceFeed.chainlink({ address, maxAge }).")
  }
  const checked = Either.gen(function* () {
    const readers = yield* Either.all({ main: reader("main"), pivot: reader("pivot"), fallback: reader("fallback") })
    if (readers.fallback !== undefined && readers.pivot === undefined) {
      return yield* Check.refuse("fallback", `it would never be used, as only a pivot can bear it out. Add "pivot".`)
    }
    yield* Check.known(options.bounds, BOUNDS, "bounds")
    const decimals = yield* Check.integer("decimals", options.decimals ?? 18)
    if (decimals > 18) return yield* Check.refuse("decimals", `${decimals} is above the limit of 18.`)
    const needsBounds = options.bounds !== undefined || readers.pivot !== undefined
    const bounds = needsBounds ? yield* boundsOf(options.bounds ?? { lower: "", upper: "" }) : undefined
    const off = new Set(yield* Either.all([options.off ?? []].flat().map((slot) => Check.oneOf("off", slot, SLOTS))))
    return { name, readers, bounds, decimals, off, overrides: new Map<Core.Slot, bigint>() }
  })
  const place = `assets.${name}`
  return Either.flatMap(Check.known(options, NAMES, place), () => under(place, checked))
}

const readSlot = <R>(
  asset: Asset<R>,
  slot: Core.Slot,
  at: Snapshot,
): Effect.Effect<Reading | undefined, RpcError, R> => {
  const reader = asset.readers[slot]
  if (reader === undefined) return Effect.succeed(undefined)
  const source = reader.name
  if (asset.off.has(slot)) return Effect.succeed({ _tag: "Off", source })
  const override = asset.overrides.get(slot)
  return Effect.matchEffect(
    Effect.zipRight(
      reader.guard?.(at) ?? Effect.void,
      override === undefined ? reader.read(at) : Effect.succeed(override),
    ),
    {
      onSuccess: (price) =>
        Effect.succeed<Reading>({ _tag: "Answered", source: override ? "override" : source, price }),
      onFailure: (problem) =>
        problem instanceof RpcError
          ? Effect.fail(problem)
          : Effect.succeed<Reading>({ _tag: "Failed", source, ...problem }),
    },
  )
}

const quoteOf = (reading: Reading | undefined): Core.Quote => {
  if (reading === undefined || reading._tag === "Off") return "off"
  return reading._tag === "Answered" ? reading.price : "failed"
}

/** The price at a block. A node that cannot answer fails the read, as it is no evidence against a source. */
export const read = <R>(asset: Asset<R>, at: Snapshot): Effect.Effect<Price, PriceError | RpcError, R> =>
  Effect.gen(function* () {
    const { name, bounds } = asset
    const first = yield* Effect.all(
      { main: readSlot(asset, "main", at), pivot: readSlot(asset, "pivot", at) },
      { concurrency: 2 },
    )
    const [main, pivot] = [quoteOf(first.main), quoteOf(first.pivot)]
    const fallback = Core.mainStands(main, pivot, bounds) ? undefined : yield* readSlot(asset, "fallback", at)
    const readings = { ...first, fallback }
    const slot = Core.decide({ main, pivot, fallback: quoteOf(fallback) }, bounds)
    const chosen = slot && readings[slot]
    if (slot === undefined || chosen?._tag !== "Answered") {
      const detail = `at block ${at.block.number}, ${summary(readings)}`
      return yield* new PriceError({ asset: name, reason: "unconfirmed", detail, readings })
    }
    const { price, source } = chosen
    return { asset: name, price, perUnit: Core.perUnit(price, asset.decimals), slot, source, block: at.block, readings }
  })
