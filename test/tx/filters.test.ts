import { expect, it } from "@effect/vitest"
import * as Contract from "chainwarden/Contract"
import { Effect, Fiber, Stream } from "effect"
import { encodeFunctionData, parseAbi } from "viem"
import { type Anvil, anvil } from "../support/anvil.js"
import { abi, alice, base, bob, deployShop, meddled, meddler, mine, until, withoutFinality } from "./support.js"

const hit = (node: Anvil, to: string, id: bigint) =>
  Effect.gen(function* () {
    const data = encodeFunctionData({ abi: parseAbi(abi), functionName: "hit", args: [id] })
    const hash = yield* node.rpc("eth_sendTransaction", [{ from: bob.address, to, data }])
    yield* until(node.rpc("eth_getTransactionReceipt", [hash]), (receipt) => receipt !== null)
  })
const ids = (changes: Iterable<any>) => [...changes].map(({ args, removed }) => (removed ? -args.id : args.id))
const reorg = (node: Anvil, depth: number) => Effect.zipRight(node.rpc("anvil_reorg", [depth, []]), mine(node))

it.scopedLive("selects by event, by indexed arguments and by range, within a node's limit on ranges", () =>
  meddled(
    (node, wire) =>
      Effect.gen(function* () {
        wire.meddle = ({ method, params: [query] }, forward) =>
          method === "eth_getLogs" && query.toBlock - query.fromBlock >= 3
            ? { error: { code: -32000, message: "block range too large" } }
            : forward()
        const [shop, rival] = [yield* deployShop, yield* deployShop]
        for (const id of [1n, 2n, 3n, 4n, 5n, 6n]) yield* hit(node, shop.address, id)
        yield* hit(node, rival.address, 7n)
        const events = ["Hit"] as const
        expect((yield* shop.getLogs()).map((event) => event.eventName)).toEqual(["Opened", ...Array(6).fill("Hit")])
        expect(ids(yield* shop.getLogs({ events, args: { id: [2n, 6n] } }))).toEqual([2n, 6n])
        expect(ids(yield* shop.getLogs({ events, args: [bob.address, 3n] }))).toEqual([3n])
        expect(ids(yield* shop.getLogs({ events, args: { by: alice.address } }))).toEqual([])
        expect(ids(yield* shop.getLogs({ events, fromBlock: 4, toBlock: 5n }))).toEqual([2n, 3n])
        const recent = { events, fromBlock: { beforeHead: 2 }, toBlock: "latest" } as const
        expect(ids(yield* shop.getLogs(recent))).toEqual([5n, 6n])
        expect(yield* shop.getLogs({ topics: ["Opened"], fromBlock: "finalized" })).toMatchObject([
          { eventName: "Opened" },
        ])
        expect(ids(yield* shop.getLogs({ events, fromBlock: 8, anyAddress: true }))).toEqual([6n, 7n])
        expect(
          ids(yield* Stream.runCollect((yield* shop.filter({ events, fromBlock: 0, toBlock: 4 })).stream)),
        ).toEqual([1n, 2n])
        expect(yield* Effect.flip(shop.getLogs({ maxEvents: 3 }))).toMatchObject({ option: "maxEvents" })
        expect(yield* Effect.flip(shop.getLogs({ fromBlock: 2, toBlock: 1 }))).toMatchObject({ option: "toBlock" })

        const wrong = yield* Contract.make({
          abi: ["event Hit(address indexed, uint256, string)"],
          address: shop.address,
        })
        const misfits: Array<bigint> = []
        const onUndecodable = (log: { blockNumber: bigint }) => Effect.sync(() => misfits.push(log.blockNumber))
        expect([yield* wrong.getLogs({ toBlock: 4, onUndecodable }), misfits]).toEqual([[], [3n, 4n]])
      }),
    {},
    { tipDepth: 2 },
  ),
)

it.scopedLive("changes gives each event once, removes those of a reorg, and keeps its cursor through a failure", () =>
  meddled((node, wire) =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      yield* hit(node, shop.address, 9n)
      const all = yield* shop.filter({ events: ["Hit"] })
      const odd = yield* shop.filter({ events: ["Hit"], args: { id: [1n, 3n, 5n] } })
      const streamed: Array<unknown> = []
      expect(yield* all.changes).toEqual([])
      for (const id of [1n, 2n, 3n]) yield* hit(node, shop.address, id)
      yield* mine(node)
      const withLogs = () => wire.sent("eth_getLogs").filter(({ params }) => params[0].address === shop.address).length
      expect((yield* Contract.changes([all, odd])).map(ids)).toEqual([
        [1n, 2n, 3n],
        [1n, 3n],
      ])
      expect(withLogs()).toBe(4)

      const live = yield* shop.filter({ events: ["Hit"], fromBlock: 3 })
      const reader = yield* Effect.fork(
        Stream.runForEach(live.stream, (change) => Effect.sync(() => streamed.push(change))),
      )
      yield* until(
        Effect.sync(() => streamed.length),
        (count) => count === 3,
      )
      yield* reorg(node, 3)
      yield* hit(node, shop.address, 4n)
      const racing = yield* Effect.all([all.changes, all.changes], { concurrency: 2 })
      expect(ids(racing.flat())).toEqual([-3n, -2n, 4n])

      const hasty = yield* Effect.eventually(shop.filter({ events: ["Hit"], giveUpAfter: 300 }))
      wire.meddle = (call, forward) =>
        call.method === "eth_getLogs" ? { error: { code: -32000, message: "busy" } } : forward()
      yield* hit(node, shop.address, 5n)
      yield* mine(node)
      expect(yield* Effect.flip(Contract.changes([all, hasty]))).toMatchObject({ _tag: "RpcError", reason: "timeout" })
      wire.meddle = (_, forward) => forward()
      expect(ids(yield* all.changes)).toEqual([5n])
      expect(ids(yield* odd.changes)).toEqual([-3n, 5n])

      yield* until(
        Effect.sync(() => streamed.length),
        (count) => count === 7,
      )
      yield* live.uninstall
      yield* Fiber.join(reader)
      expect(ids(streamed)).toEqual([1n, 2n, 3n, -3n, -2n, 4n, 5n])
      expect(yield* Effect.flip(live.changes)).toMatchObject({ reason: "filter-uninstalled" })
      expect(wire.calls.filter(({ method }) => /filter/i.test(method))).toEqual([])
    }),
  ),
)

it.scopedLive("a range that ends above the head is not cut short, and an interrupted poll loses nothing", () =>
  meddled((node) =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      const beyond = Effect.flip(shop.getLogs({ toBlock: 9, giveUpAfter: 400 }))
      expect(yield* until(beyond, ({ reason }) => reason !== "timeout")).toMatchObject({
        reason: "block-not-available-yet",
      })

      const half = yield* Contract.make({
        abi: ["event Opened(string name)", "event Hit(address indexed, uint256, string)"],
        address: shop.address,
      })
      yield* hit(node, shop.address, 1n)
      const answers = [Effect.interrupt, Effect.void]
      const filter = yield* half.filter({ fromBlock: 0, onUndecodable: () => answers.shift()! })
      yield* Fiber.await(yield* Effect.fork(filter.changes))
      expect(yield* filter.changes).toMatchObject([{ eventName: "Opened" }])
    }),
  ),
)

it.scopedLive("fails on a reorg that is deeper than it recalls", () =>
  Effect.gen(function* () {
    const node = yield* anvil()
    const wire = yield* meddler(node)
    wire.meddle = withoutFinality
    yield* Effect.gen(function* () {
      const filter = yield* (yield* Contract.make({ abi, address: bob.address })).filter({ fromBlock: 0 })
      yield* mine(node)
      for (let block = 0; block < 8; block++) yield* mine(node)
      yield* filter.changes
      yield* reorg(node, 6)
      expect(yield* Effect.flip(filter.changes)).toMatchObject({ reason: "reorg-too-deep" })
    }).pipe(Effect.provide(base(wire.http, { reorgWindow: 3 })))
  }),
)
