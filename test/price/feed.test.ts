import { describe, expect, it } from "@effect/vitest"
import { Chain, Supervision } from "chainwarden"
import * as PriceFeed from "chainwarden/PriceFeed"
import { Context, Effect, Fiber, Layer, Stream } from "effect"
import { encodeAbiParameters, parseAbiParameters, parseEther } from "viem"
import { address, boot, eventually, onChain } from "../signal/support.js"

const bounds = { lower: "0.9", upper: "1.1" }

const setup = (chain: any, options = {}) =>
  Effect.gen(function* () {
    const says: Record<string, Effect.Effect<bigint, unknown>> = {}
    const asked: Array<string> = []
    const set = (name: string, price: string) => Object.assign(says, { [name]: Effect.succeed(parseEther(price)) })
    const [main, pivot, fallback] = ["a", "b", "c"].map((name) => {
      set(name, "100")
      return PriceFeed.custom({
        name,
        read: () =>
          Effect.zipRight(
            Effect.sync(() => asked.push(name)),
            says[name],
          ),
      })
    })
    const { context, stop } = yield* boot(chain, [])
    const feed = yield* Effect.provide(
      PriceFeed.make({ assets: { X: { main, pivot, fallback, bounds } }, ...options }),
      context,
    )
    return { feed, says, set, asked, context, stop }
  })

const feedOf = (chain: any, main: PriceFeed.Source) =>
  Effect.flatMap(boot(chain, []), ({ context }) => Effect.provide(PriceFeed.make({ assets: { X: { main } } }), context))

describe("a price feed", () => {
  it.live("asks the fallback only when main does not stand, and gives each source's reason", () =>
    onChain(function* (chain) {
      const { feed, says, set, asked } = yield* setup(chain)
      expect(yield* feed.price("X")).toMatchObject({ slot: "main", source: "a" })
      expect(asked.sort()).toEqual(["a", "b"])
      set("a", "0.25")
      says.b = Effect.die(new Error("it broke"))
      yield* feed.setEnabled("X", "fallback", false)
      expect((yield* Effect.flip(feed.price("X"))).message).toContain(
        "at block 0, main (a) says 0.25; pivot (b) has no price: it broke; fallback (c) is off.",
      )
    }),
  )

  it.live("can switch a source off and on, override it, and pause", () =>
    onChain(function* (chain) {
      const { feed } = yield* setup(chain, { paused: true })
      expect((yield* Effect.flip(feed.price("X"))).reason).toBe("paused")
      yield* feed.resume
      yield* feed.setEnabled("X", "main", false)
      expect((yield* feed.price("X")).slot).toBe("fallback")
      yield* feed.setEnabled("X", "main", true)
      yield* feed.override("X", "main", parseEther("105"))
      expect(yield* feed.price("X")).toMatchObject({ source: "override", price: parseEther("105") })
      yield* feed.override("X", "main", parseEther("500"))
      expect((yield* feed.price("X")).slot).toBe("fallback")
      yield* feed.override("X", "main", undefined)
      expect((yield* feed.price("X")).source).toBe("a")
      yield* feed.pause
      expect((yield* Effect.flip(feed.price("X"))).reason).toBe("paused")
    }),
  )

  it.live("refuses what it does not know", () =>
    onChain(function* (chain) {
      const { feed } = yield* setup(chain)
      expect((yield* Effect.flip(feed.price("constructor"))).reason).toBe("unknown-asset")
      expect((yield* Effect.flip(feed.price("X", { block: 9 }))).reason).toBe("unavailable")
      expect((yield* Effect.flip(feed.price("X", { block: -1 }))).option).toBe("block")
      expect((yield* Effect.flip(feed.price("X", { blockNumber: 0 }))).option).toBe("blockNumber")
      expect((yield* Effect.flip(Stream.runDrain(feed.updates({ asset: "X" })))).option).toBe("asset")
      expect((yield* Effect.flip(setup(chain, { ...PriceFeed.defaults, maxAge: 1 }))).option).toBe("maxAge")
      expect((yield* Effect.flip(feed.setEnabled("Y", "main", false))).option).toBe("asset")
      expect((yield* Effect.flip(feed.setEnabled("X", "spare", false))).option).toBe("slot")
      expect((yield* Effect.flip(feed.override("X", "main", 0n))).option).toBe("price")
    }),
  )

  it.live("with maxHeadAge, gives no price from a stalled node", () =>
    onChain(function* (chain) {
      const { feed } = yield* setup(chain, { maxHeadAge: "1 minute" })
      expect((yield* Effect.flip(feed.price("X"))).message).toMatch(/the head, block 0, is \d+ s old/)
    }),
  )

  it.live("gives a custom source its services, and a time limit", () =>
    onChain(function* (chain) {
      const Api = Context.GenericTag<bigint>("Api")
      const assets = {
        W: { main: PriceFeed.custom({ name: "slow", read: () => Effect.never, timeout: "1 hour" }) },
        X: { main: PriceFeed.custom({ name: "api", read: () => Api }) },
        Y: { main: PriceFeed.custom({ name: "mute", read: () => Effect.never, timeout: 5 }) },
        Z: { main: PriceFeed.custom({ name: "float", read: () => Effect.succeed(1.5 as any) }) },
      }
      const { context } = yield* boot(chain, [])
      const feed = yield* Effect.provide(Layer.build(PriceFeed.layer({ assets })), Context.add(context, Api, 7n))
      const price = (asset: string) => Effect.provide(PriceFeed.price(asset), feed)
      expect((yield* price("X")).price).toBe(7n)
      expect((yield* Effect.flip(price("Y"))).readings.main.reason).toBe("timeout")
      const hasty = Effect.provide(PriceFeed.price("W", { timeout: 5 }), feed)
      expect((yield* Effect.flip(hasty)).message).toContain("not read within 5 ms")
      expect((yield* Effect.flip(price("Z"))).readings.main.reason).toBe("bad-reply")
    }),
  )

  it.live("reads again when a reorg takes the block of a read", () =>
    onChain(function* (chain) {
      yield* chain.mine(2)
      const { feed, says, set, context } = yield* setup(chain)
      const moved = eventually(() => Effect.map(Chain.head, ({ number }) => expect(number).toBe(3n)))
      const reorg = Effect.all([Effect.sync(() => set("a", "101")), chain.reorg(1), Effect.provide(moved, context)])
      says.a = Effect.as(reorg, parseEther("99"))
      expect(yield* feed.price("X")).toMatchObject({ price: parseEther("101"), block: { number: 3n } })
    }),
  )

  it.live("reads by number from a node that takes no block hash, and blames no source for a node's fault", () =>
    onChain(function* (chain) {
      const { timestamp } = yield* chain.head
      const result = encodeAbiParameters(parseAbiParameters("int64, uint64, int32, uint256"), [5n, 0n, 0, timestamp])
      let pruned = false
      yield* (yield* chain.node()).intercept(({ method, params }: any, next: any) => {
        if (method !== "eth_call") return next()
        if (pruned) return Effect.succeed({ error: { code: -32000, message: "missing trie node" } })
        return Effect.succeed(
          params[1] === "0x0" ? { result } : { error: { code: -32602, message: "invalid argument 1" } },
        )
      })
      const feed = yield* feedOf(chain, PriceFeed.pyth({ address, id: "ab".repeat(32), maxAge: "1 minute" }))
      expect((yield* feed.price("X")).price).toBe(parseEther("5"))
      pruned = true
      expect((yield* Effect.flip(feed.price("X"))).reason).toBe("unavailable")
    }),
  )

  it.live("streams each change of price and each alarm once, from a worker in the tree", () =>
    onChain(function* (chain) {
      const { feed, says, set, context } = yield* setup(chain)
      const seen: Array<string> = []
      const record = (one: any) =>
        Effect.sync(() => seen.push(one.reason ?? (one.price ? `${one.price / 10n ** 18n}` : one._tag)))
      const reader = yield* Effect.fork(Effect.provide(Stream.runForEach(feed.updates({ name: "x" }), record), context))
      const expected: Array<string> = []
      const after = (step: Effect.Effect<unknown>, ...news: Array<string>) => {
        expected.push(...news)
        return Effect.zipRight(
          step,
          eventually(() => void expect(seen).toEqual(expected)),
        )
      }
      const worker = Effect.map(Effect.provide(Supervision.tree, context), (root: any) =>
        root.children.find((child: any) => child.name === "prices:x"),
      )
      yield* after(Effect.void, "100")
      yield* chain.mine()
      set("a", "101")
      yield* after(chain.mine(), "101")
      set("a", "300")
      yield* after(chain.mine(), "degraded", "100")
      says.c = Effect.fail("down")
      yield* after(chain.mine(), "unconfirmed")
      yield* eventually(() => Effect.map(worker, (node) => expect(node.lastError).toContain("No price")))
      yield* chain.mine()
      yield* after(feed.pause, "paused")
      set("a", "102")
      yield* after(feed.resume, "Recovered", "102")
      yield* Fiber.interrupt(reader)
      expect(yield* worker).toBeUndefined()
    }),
  )

  const main = PriceFeed.chainlink({ address, maxAge: "1 hour" })
  it.live.each([
    [{}, "main"],
    [{ main, pivot: main }, "bounds"],
    [{ main, bounds: { lower: "1.2", upper: "0.8" } }, "bounds"],
    [{ main, bounds: { lower: "0", upper: "1" } }, "bounds"],
    [{ main, bounds: { lower: "1e-3", upper: "2" } }, "bounds"],
    [{ main, fallback: main, bounds }, "fallback"],
    [{ main, pivat: main }, "pivat"],
    [{ main, bounds: { ...bounds, middle: "1" } }, "bounds.middle"],
    [{ main: PriceFeed.chainlink({ address, maxAge: "1 hour", uptime: address }) }, "main.uptime"],
    [
      { main: PriceFeed.pyth({ address, id: "ab".repeat(32), maxAge: "1 hour", uptimeFeed: address }) },
      "main.uptimeFeed",
    ],
    [{ main: PriceFeed.custom({ name: "api", read: async () => 1n }) }, "main.read"],
    [{ main, decimals: 19 }, "decimals"],
    [{ main, off: ["spare"] }, "off"],
    [{ main: PriceFeed.chainlink({ address, maxAge: 0 }) }, "main.maxAge"],
    [{ main: PriceFeed.redstone({ address: "0x1", maxAge: "1 hour" }) }, "main.address"],
    [{ main: PriceFeed.pyth({ address, id: "0x12", maxAge: "1 hour" }) }, "main.id"],
    [{ main: PriceFeed.binance({ address, symbol: "", maxAge: "1 hour" }) }, "main.symbol"],
  ])("names a bad option at the start (%#)", ([X, option]: any) =>
    onChain(function* (chain) {
      const error = yield* Effect.flip(boot(chain, [PriceFeed.layer({ assets: { X } })]))
      expect(error).toMatchObject({ _tag: "OptionError", option: `assets.X.${option}` })
    }),
  )
})
