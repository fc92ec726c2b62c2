import { readFileSync } from "node:fs"
import { afterAll, describe, expect, it } from "@effect/vitest"
import { Chain, Supervision } from "chainwarden"
import * as PriceFeed from "chainwarden/PriceFeed"
import { Context, Effect, Either, Layer, Logger, LogLevel, ManagedRuntime } from "effect"
import { encodeFunctionData, parseEther, toHex } from "viem"
import { eventually } from "../signal/support.js"
import { type Anvil, account, anvil } from "../support/anvil.js"
import { compile } from "../support/solc.js"

const Node = Context.GenericTag<Anvil>("Node")
const Live = Layer.unwrapEffect(Effect.map(Node, (node) => Chain.layer({ endpoints: [node.ws] }))).pipe(
  Layer.provideMerge(Layer.merge(Supervision.layer(), Layer.scoped(Node, anvil()))),
  Layer.provide(Logger.minimumLogLevel(LogLevel.None)),
)
const mock = compile(readFileSync(new URL("Mocks.sol", import.meta.url), "utf8"), "Feed")

const send = (transaction: object) =>
  Effect.gen(function* () {
    const { rpc } = yield* Node
    const hash = yield* rpc("eth_sendTransaction", [{ from: account().address, gas: toHex(2_000_000), ...transaction }])
    const receipt: any = yield* Effect.repeat(rpc("eth_getTransactionReceipt", [hash]), { until: Boolean })
    yield* eventually(() => Effect.map(Chain.head, (head) => expect(head.hash).toBe(receipt.blockHash)))
    return receipt
  })
const deploy = Effect.gen(function* () {
  const { abi, bytecode } = yield* mock
  const address: string = (yield* send({ data: bytecode })).contractAddress
  const set = (...args: [value: bigint, places: number, age: number]) =>
    send({ to: address, data: encodeFunctionData({ abi, functionName: "set", args }) })
  return { address, set }
})

/** The price per unit, or why the source has none. */
const answer = (main: PriceFeed.Source, decimals = 18) =>
  Effect.flatMap(PriceFeed.make({ assets: { X: { main, decimals } } }), (feed) =>
    Effect.match(feed.price("X"), {
      onSuccess: (price) => price.perUnit,
      onFailure: (error: any) => error.readings?.main.reason ?? error.message,
    }),
  )

const maxAge = "111 seconds"
const id = toHex(1, { size: 32 })
const sources = {
  chainlink: (address: string) => PriceFeed.chainlink({ address, maxAge }),
  redstone: (address: string) => PriceFeed.redstone({ address, maxAge }),
  binance: (address: string) => PriceFeed.binance({ address, symbol: "BNB", maxAge }),
  pyth: (address: string) => PriceFeed.pyth({ address, id: id.slice(2), maxAge }),
}

/** The feed's value, its decimals and age, the token's decimals, and the answer. */
const rounds = [
  [30_000_000_000n, 8, 0, 18, 300n * 10n ** 18n],
  [100_000_000n, 8, 0, 6, 10n ** 30n],
  [133_378_924_169n, 8, 0, 18, 1_333_789_241_690_000_000_000n],
  [24_598_000_000n, 8, 0, 18, 245_980_000_000_000_000_000n],
  [100_000_000n, 8, 111, 18, 10n ** 18n],
  [100_000_000n, 8, 112, 18, "stale"],
  [0n, 8, 0, 18, "not-positive"],
  [-1n, 8, 0, 18, "not-positive"],
] as const
const pushed = [...rounds, [1n, 8, -1, 18, "future"], [1n, 19, 0, 18, "bad-scale"]] as const
const pulled = [
  ...rounds,
  [10_000_000n, 6, 0, 18, 10n ** 19n],
  [1n, -2, 0, 8, 10n ** 30n],
  [1_999n, 21, 0, 18, 1n],
  [999n, 21, 0, 18, "not-positive"],
  [1n, 0, -111, 18, 10n ** 18n],
  [1n, 0, -112, 18, "future"],
  [1n, -(2 ** 30), 0, 18, "bad-scale"],
] as const

// The `layer` of @effect/vitest would change `it` for the other files that share this worker.
describe("sources on anvil", () => {
  const runtime = ManagedRuntime.make(Live)
  afterAll(() => runtime.dispose())
  const onAnvil = (name, body) => it(name, () => runtime.runPromise(body()))

  for (const [name, source] of Object.entries(sources)) {
    onAnvil(`${name} scales its value, and judges its sign and age by the block`, () =>
      Effect.gen(function* () {
        const feed = yield* deploy
        for (const [value, places, age, decimals, expected] of name === "pyth" ? pulled : pushed) {
          yield* feed.set(value, places, age)
          expect(yield* answer(source(feed.address), decimals), `${value}, ${places}, ${age}`).toBe(expected)
        }
        expect(yield* answer(source(account(3).address))).toBe("bad-reply")
      }),
    )
  }

  onAnvil("a revert is the source's failure", () =>
    Effect.gen(function* () {
      const { address, set } = yield* deploy
      expect(yield* answer(sources.chainlink(address))).toBe("reverted")
      yield* set(1n, 0, 0)
      expect(yield* answer(PriceFeed.binance({ address, symbol: "ETH", maxAge }))).toBe("reverted")
      expect(yield* answer(PriceFeed.pyth({ address, id: toHex(2, { size: 32 }), maxAge }))).toBe("reverted")
    }),
  )

  onAnvil("on an L2, no price counts until an hour after the sequencer is back, not even an override", () =>
    Effect.gen(function* () {
      const [feed, uptime] = [yield* deploy, yield* deploy]
      yield* feed.set(1n, 0, 0)
      const main = PriceFeed.chainlink({ address: feed.address, maxAge: "1 day", uptimeFeed: uptime.address })
      const manual = yield* PriceFeed.make({ assets: { X: { main } } })
      yield* manual.override("X", "main", 5n)
      for (const [down, age, expected] of [
        [1n, 5000, "sequencer-down"],
        [0n, 3600, "grace-period"],
        [0n, 3601, 10n ** 18n],
      ] as const) {
        yield* uptime.set(down, 0, age)
        expect(yield* answer(main)).toBe(expected)
        expect(Either.isRight(yield* Effect.either(manual.price("X")))).toBe(age === 3601)
      }
    }),
  )

  onAnvil("all sources are read at one block, though the chain moves on during the read", () =>
    Effect.gen(function* () {
      const feed = yield* deploy
      const block = BigInt((yield* feed.set(100n, 0, 0)).blockNumber)
      const main = PriceFeed.custom({ name: "slow", read: () => Effect.as(feed.set(900n, 0, 0), 1n) })
      const pivot = PriceFeed.custom({ name: "fixed", read: () => Effect.succeed(parseEther("100")) })
      const X = { main, pivot, fallback: sources.redstone(feed.address), bounds: { lower: "0.9", upper: "1.1" } }
      const prices = yield* PriceFeed.make({ assets: { X } })
      const expected = { price: parseEther("100"), slot: "fallback", source: "redstone", block: { number: block } }
      expect(yield* prices.price("X")).toMatchObject(expected)
      expect(yield* prices.price("X", { block })).toMatchObject(expected)
      expect((yield* Effect.flip(prices.price("X"))).message).toContain("fallback (redstone) says 900")
    }),
  )
})
