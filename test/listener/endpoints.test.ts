/** What several endpoints that disagree, or one that is away for long, must not cost. */
import { expect, it } from "@effect/vitest"
import { Chain, Listener, Replayer, RootChainCoordinator } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, TestClock } from "effect"
import {
  abi,
  eventually,
  FACTORY,
  makeWorld,
  mapLogs,
  OTHER,
  recorder,
  refusal,
  transferLog,
  transfers,
  upTo,
} from "../support/world.js"

const twoNodes = (options = {}) =>
  Effect.gen(function* () {
    const world = yield* makeWorld(options)
    const [first, second] = yield* Effect.forEach(["first", "second"], (name) => world.chain.node({ name }))
    const start = (layer, more = {}) => world.launch(layer, { endpoints: [first.endpoint, second.endpoint], ...more })
    return { ...world, ...recorder(), first, second, start }
  })

it.scoped("a listener begins at the true head, though the first endpoint to answer lags", () =>
  Effect.gen(function* () {
    const { first, second, start, block, seen, handlers, has } = yield* twoNodes()
    for (const value of upTo(9)) yield* block(value)
    yield* Effect.zipRight(first.lag(6), second.latency("100 millis"))
    yield* start(Listener.layer({ name: "a", ...transfers, fromBlock: "latest", ...handlers }))
    yield* Effect.all([has(1), block(10), eventually(() => seen.includes(10))])
    expect(seen).toEqual([9, 10])
  }),
)

it.scoped("the finalized block comes from whichever endpoint names one", () =>
  Effect.gen(function* () {
    const { first, second, start, block, seen, handlers, has } = yield* twoNodes({ finalityDepth: 4 })
    for (const value of upTo(9)) yield* block(value)
    yield* first.intercept((call, next) => (call.params[0] === "finalized" ? refusal(-32000, "unknown block") : next()))
    yield* second.latency("100 millis")
    yield* start(Listener.layer({ name: "a", ...transfers, ...handlers, finalityMargin: "finalized" }))
    yield* has(5)
    expect(seen).toEqual(upTo(5))
  }),
)

it.scoped("a range counts only if the endpoint that served it is on the believed branch", () =>
  Effect.gen(function* () {
    const { first, second, start, block, chain, seen, handlers, has, hasLogged } = yield* twoNodes()
    for (const value of upTo(6)) yield* block(value)
    yield* chain.mine(30)
    // Once it has given its head, `first` moves to a branch without logs, and says nothing of it.
    let strayed = false
    const emptyBlock = { hash: `0x${"ee".repeat(32)}`, transactions: [], logsBloom: "0x" }
    yield* first.intercept((call, next) => {
      if (call.method === "eth_getLogs") {
        strayed = true
        return Effect.succeed({ result: [] })
      }
      if (!strayed || call.method !== "eth_getBlockByNumber") return next()
      return call.params[0].startsWith("0x")
        ? Effect.map(next(), ({ result }) => ({ result: { ...result, ...emptyBlock } }))
        : Effect.never
    })
    yield* second.latency("100 millis")
    yield* start(Listener.layer({ name: "a", ...transfers, toBlock: 6, ...handlers }), { tipDepth: 4 })
    yield* Effect.all([eventually(() => hasLogged(/Reading them again/)), first.down, has(6)])
    expect(seen).toEqual(upTo(6))
  }),
)

it.scoped("a child whose announcement only the cross-check finds has its earlier events found too", () =>
  Effect.gen(function* () {
    const { first, second, start, chain, seen, handlers, has } = yield* twoNodes()
    const created = TestChain.log({ address: FACTORY, abi, eventName: "Created", args: { child: OTHER } })
    yield* first.intercept(mapLogs((logs) => logs.filter((log) => log.address !== FACTORY)))
    yield* second.latency("100 millis")
    for (const logs of [[created, transferLog(1, OTHER)], [transferLog(2, OTHER)], []]) {
      yield* Effect.zipRight(chain.transact({ logs }), chain.mine())
    }
    const factory = { address: FACTORY, abi, event: "Created", argument: "child" }
    yield* start(
      Listener.layer({ name: "a", ...transfers, address: undefined, factory, crosscheck: true, ...handlers }),
    )
    yield* has(2)
    expect(seen).toEqual([1, 2])
  }),
)

it.scoped("an outage that begins at the tip and lasts for hundreds of blocks is made up by ranges", () =>
  Effect.gen(function* () {
    const { chain, node, launch, block } = yield* makeWorld()
    const { seen, handlers, has } = recorder()
    yield* Effect.all([chain.mine(10), block(1), chain.mine(3)])
    let away = true
    yield* node.intercept((call, next) => {
      const isOld = call.method === "eth_getBlockByNumber" && Number(call.params[0]) < 14
      return away && isOld ? refusal(-32000, "internal error") : next()
    })
    const app = yield* launch(Listener.layer({ name: "a", ...transfers, fromBlock: 9, ...handlers }), { tipDepth: 8 })
    yield* Effect.all([app.run(Chain.head), TestClock.adjust("1 second"), node.down, chain.mine(600), block(2)])
    yield* Effect.all([node.up, eventually(() => Effect.map(app.use(Chain.head), ({ number }) => number > 600n))])
    away = false
    yield* has(2)
    expect(seen).toEqual([1, 2])
    const calls = yield* node.calls
    expect((calls.eth_getBlockByHash ?? 0) + calls.eth_getBlockByNumber).toBeLessThan(200)
  }),
)

it.scoped("an eager listener is not held up by the receipt of a pushed log whose block no node has", () =>
  Effect.gen(function* () {
    const { node, launch, block } = yield* makeWorld()
    const { seen, handlers, has } = recorder()
    const app = yield* launch(
      Listener.layer({ name: "a", ...transfers, eager: true, include: ["receipt"], ...handlers }),
    )
    yield* app.run(RootChainCoordinator.awaitHeight("a", 0))
    yield* eventually(() => Effect.map(node.subscriptions, (count) => count === 2))
    const stray = { blockHash: `0x${"ee".repeat(32)}`, transactionHash: `0x${"ee".repeat(32)}` }
    yield* node.interceptPushes(({ kind, result }) =>
      Effect.succeed(kind === "logs" ? [{ result: { ...result, ...stray } }] : []),
    )
    yield* Effect.zipRight(block(1), has(1))
    expect(seen).toEqual([1])
  }),
)

it.scoped("a dependant that has failed for good does not hold up the retractions of what it waited for", () =>
  Effect.gen(function* () {
    const { chain, launch, block } = yield* makeWorld()
    const { seen, handlers, has } = recorder()
    const app = yield* launch(Listener.layer({ name: "a", ...transfers, ...handlers }))
    yield* block(1, 2)
    const handler = (event) => (event.args.value === 2n ? Effect.fail("no") : Effect.void)
    const replay = yield* app.use(
      Replayer.fork({ ...transfers, toBlock: 9, waitsFor: ["a"], handler, onError: "fail" }),
    )
    expect((yield* app.run(Effect.flip(replay.await)))._tag).toBe("HandlerError")
    yield* Effect.zipRight(chain.reorg(1), has(4))
    expect(seen).toEqual([1, 2, -2, -1])
  }),
)
