/** Where prices come from. Each source gives the price of one whole token, with 18 decimals. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import type { Covariant } from "effect/Types"
import type { Head } from "../chain/service.js"
import type { RpcError } from "../rpc/error.js"
import { type Hex, readHex } from "../shared/hex.js"
import * as Check from "../shared/options.js"
import * as Viem from "../shared/viem.js"
import { describe } from "../supervision/api.js"
import * as Core from "./core.js"
import type { Snapshot } from "./snapshot.js"

type Read<A, R = never> = (at: Snapshot) => Effect.Effect<A, Core.Problem | RpcError, R>

/** A checked source. */
export interface Reader<R> {
  readonly name: string
  /** Must pass before any price counts, even one that was set by hand. */
  readonly guard?: Read<void> | undefined
  readonly read: Read<bigint, R>
}

/** The brand of a source. */
export const TypeId: unique symbol = Symbol.for("chainwarden/PriceFeed/Source")

/** One source of one asset's price, which needs `R`. Bad options fail the feed that it is given to. */
export interface Source<out R = never> {
  readonly [TypeId]: { readonly _R: Covariant<R> }
  /** @internal */
  readonly reader: Check.Checked<Reader<R>>
}

/** A feed contract. */
export interface FeedOptions {
  readonly address: string
  /** How old its price may be at the block's time. Allow for more than the feed's heartbeat. */
  readonly maxAge: DurationInput
}

/** A feed with Chainlink's interface. */
export interface ChainlinkOptions extends FeedOptions {
  /** On an L2: the address of the sequencer's uptime feed. */
  readonly uptimeFeed?: string | undefined
  /** How long after the sequencer is back its prices are still refused. Default 1 hour. */
  readonly gracePeriod?: DurationInput | undefined
}

/** A feed of the Pyth contract. */
export interface PythOptions extends FeedOptions {
  /** The feed's id: 32 bytes in hex. */
  readonly id: string
}

/** A feed of Binance Oracle's registry. */
export interface BinanceOptions extends FeedOptions {
  /** The token's symbol in the registry, such as "BNB". It is quoted in USD. */
  readonly symbol: string
}

/** A source of your own. */
export interface CustomOptions<R> {
  readonly name: string
  /** The price with 18 decimals. Read the chain at the given block. A failure or a price of 0 means no price. */
  readonly read: (block: Head) => Effect.Effect<bigint, unknown, R>
  /** The limit for one `read`, after which the source has no price. Default 10 seconds. */
  readonly timeout?: DurationInput | undefined
}

const FEED: Check.Names<FeedOptions> = { address: true, maxAge: true }
const CHAINLINK: Check.Names<ChainlinkOptions> = { ...FEED, uptimeFeed: true, gracePeriod: true }
const PYTH: Check.Names<PythOptions> = { ...FEED, id: true }
const BINANCE: Check.Names<BinanceOptions> = { ...FEED, symbol: true }
const CUSTOM: Check.Names<CustomOptions<never>> = { name: true, read: true, timeout: true }

const source = <R>(reader: Check.Checked<Reader<R>>): Source<R> => ({ [TypeId]: { _R: identity }, reader })

const ROUND = "returns (uint80, int256, uint256, uint256, uint80)"
type RoundData = readonly [id: bigint, answer: bigint, startedAt: bigint, updatedAt: bigint]

/** Calls a view function, whose results are the caller's to type. */
const view = <A>(at: Snapshot, to: Hex, signature: string, args: ReadonlyArray<unknown> = []): ReturnType<Read<A>> =>
  Effect.gen(function* () {
    const viem = yield* Viem.load
    const abi = viem.parseAbi([`function ${signature}`] as ReadonlyArray<string>)
    const data = yield* at.call(to, viem.encodeFunctionData({ abi, args }))
    const called = signature.slice(0, signature.indexOf("("))
    return yield* Effect.try({
      try: () => viem.decodeFunctionResult({ abi, data }) as A,
      catch: (): Core.Problem => ({
        reason: "bad-reply",
        detail: data === "0x" ? `${to} has no code, or no ${called}` : `the reply of ${called} does not decode`,
      }),
    })
  })

const priced = (result: bigint | Core.Problem): Effect.Effect<bigint, Core.Problem> =>
  typeof result === "bigint" ? Effect.succeed(result) : Effect.fail(result)

const seconds = (option: string, value: DurationInput, least: number): Check.Checked<bigint> =>
  Either.map(Check.millis(option, value, least * 1000), (millis) =>
    BigInt(Math.floor(Math.min(millis, Number.MAX_SAFE_INTEGER) / 1000)),
  )

type Feed = { readonly address: Hex; readonly maxAge: bigint }

const feed = (options: FeedOptions): Check.Checked<Feed> =>
  Either.all({ address: Check.address("address", options.address), maxAge: seconds("maxAge", options.maxAge, 1) })

/** Reads a push feed, given the signatures of its functions for the latest round and for its decimals. */
const latestRound =
  ({ address, maxAge }: Feed, round: string, scale: string, args: ReadonlyArray<unknown> = []): Read<bigint> =>
  (at) => {
    const data = view<RoundData>(at, address, `${round} ${ROUND}`, args)
    const both = Effect.zip(data, view<number>(at, address, `${scale} returns (uint8)`, args), { concurrent: true })
    return Effect.flatMap(both, ([[, answer, , updatedAt], decimals]) =>
      priced(Core.ofRound({ answer, updatedAt, decimals }, at.block.timestamp, maxAge)),
    )
  }

const uptime =
  (address: Hex, grace: bigint): Read<void> =>
  (at) =>
    Effect.flatMap(view<RoundData>(at, address, `latestRoundData() ${ROUND}`), ([, answer, startedAt]) => {
      const problem = Core.ofUptime(answer, startedAt, at.block.timestamp, grace)
      return problem === undefined ? Effect.void : Effect.fail(problem)
    })

const aggregator = (name: string, options: ChainlinkOptions): Source =>
  source(
    Either.gen(function* () {
      yield* Check.known(options, CHAINLINK)
      const read = latestRound(yield* feed(options), "latestRoundData()", "decimals()")
      const grace = yield* seconds("gracePeriod", options.gracePeriod ?? "1 hour", 0)
      const uptimeFeed = yield* Check.optional("uptimeFeed", options.uptimeFeed, Check.address)
      return { name, read, guard: uptimeFeed && uptime(uptimeFeed, grace) }
    }),
  )

/** A Chainlink data feed. */
export const chainlink = (options: ChainlinkOptions): Source => aggregator("chainlink", options)

/** A RedStone push feed, which has Chainlink's interface. */
export const redstone = (options: ChainlinkOptions): Source => aggregator("redstone", options)

/** A Pyth feed, as last pushed to the chain. Its confidence interval is not looked at. */
export const pyth = (options: PythOptions): Source =>
  source(
    Either.gen(function* () {
      yield* Check.known(options, PYTH)
      const { address, maxAge } = yield* feed(options)
      const id = readHex(
        String(options.id)
          .trim()
          .replace(/^(0x)?/i, "0x"),
        66,
      )
      if (id === undefined) return yield* Check.refuse("id", `${Check.quote(options.id)} is not 64 hex digits.`)
      // The age is judged here, where the reason can say how old the price is.
      const signature = "getPriceUnsafe(bytes32) returns (int64, uint64, int32, uint256)"
      const read: Read<bigint> = (at) =>
        Effect.flatMap(
          view<[bigint, bigint, number, bigint]>(at, address, signature, [id]),
          ([price, , expo, publishTime]) =>
            priced(Core.ofPyth({ price, expo, publishTime }, at.block.timestamp, maxAge)),
        )
      return { name: "pyth", read }
    }),
  )

/** A Binance Oracle feed. `address` is the feed registry's. */
export const binance = (options: BinanceOptions): Source =>
  source(
    Either.gen(function* () {
      yield* Check.known(options, BINANCE)
      const registry = yield* feed(options)
      const symbol = typeof options.symbol === "string" ? options.symbol.trim() : ""
      if (symbol === "") return yield* Check.refuse("symbol", `give the token's symbol, such as "BNB".`)
      const [round, scale] = ["latestRoundDataByName(string, string)", "decimalsByName(string, string)"]
      return { name: "binance", read: latestRound(registry, round, scale, [symbol, "USD"]) }
    }),
  )

/** Any Effect as a source, such as an exchange's API or a pool's average price. */
export const custom = <R = never>(options: CustomOptions<R>): Source<R> =>
  source(
    Either.gen(function* () {
      yield* Check.known(options, CUSTOM)
      const name = yield* Check.name("name", options.name)
      const duration = yield* Check.millis("timeout", options.timeout ?? "10 seconds", 1)
      yield* Check.callback("read", options.read)
      const judge = (exit: Exit.Exit<bigint, unknown>): bigint | Core.Problem => {
        if (Exit.isFailure(exit)) return { reason: "failed", detail: describe(exit.cause) }
        return typeof exit.value === "bigint"
          ? Core.positive(exit.value)
          : { reason: "bad-reply", detail: `it gave ${Check.quote(exit.value)}, which is not a bigint` }
      }
      const onTimeout = (): Core.Problem => ({ reason: "timeout", detail: `it took longer than ${duration} ms` })
      const read: Read<bigint, R> = ({ block }) =>
        Effect.exit(Effect.suspend(() => options.read(block))).pipe(
          Effect.timeoutFail({ duration, onTimeout }),
          Effect.flatMap((exit) => priced(judge(exit))),
        )
      return { name, read }
    }),
  )
