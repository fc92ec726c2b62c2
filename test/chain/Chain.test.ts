import { expect, it } from "@effect/vitest"
import { Chain, Listener, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Config, ConfigProvider, Effect, Layer, Stream, TestClock } from "effect"
import { eventually, makeWorld, recorder, transferLog, transfers } from "../support/world.js"

it.scoped("reports heads, tags and reorgs", () =>
  Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 10 })
    yield* world.chain.mine(30)
    const app = yield* world.launch()
    const [heads, reorgs] = [[], []]
    yield* Effect.forkScoped(
      app.use(Stream.runForEach(Chain.heads, (head) => Effect.sync(() => heads.push(head.number)))),
    )
    yield* Effect.forkScoped(app.use(Stream.runForEach(Chain.reorgs, (reorg) => Effect.sync(() => reorgs.push(reorg)))))
    yield* eventually(() => heads.length === 1)
    yield* world.chain.mine(3)
    yield* eventually(() => heads.at(-1) === 33n)
    const tip = yield* world.chain.reorg(2)
    yield* eventually(() => heads.at(-1) === 34n)
    expect(reorgs).toMatchObject([{ forkBlock: 31n, oldHead: 33n }])
    expect(yield* app.use(Chain.status)).toMatchObject({ chainId: 31337, head: tip, safe: 29n, finalized: 24n })
    const [chain] = (yield* app.use(Supervision.tree)).children
    expect(chain.children.map((child) => child.name.split(":")[0])).toEqual(["endpoint", "heads", "coordinator"])
  }),
)

it.scoped("refreshes the tags for a reader, and hardly ever for nobody", () =>
  Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 10 })
    yield* world.chain.mine(30)
    let [asked, hangs] = [0, false]
    yield* world.node.intercept(({ params }, next) => {
      if (params[0] !== "finalized") return next()
      asked++
      return hangs ? Effect.never : next()
    })
    const app = yield* world.launch()
    yield* app.run(Chain.head)
    for (let block = 0; block < 20; block++) yield* Effect.zipRight(world.chain.mine(), TestClock.adjust("2 seconds"))
    expect(asked).toBe(1)
    for (let read = 0; read < 5; read++)
      expect(yield* app.use(Chain.status)).toMatchObject({ safe: 45n, finalized: 40n })
    expect(asked).toBe(2)

    hangs = true
    yield* Effect.zipRight(world.chain.mine(), TestClock.adjust("2 seconds"))
    expect((yield* app.run(Chain.status)).finalized).toBe(40n)
    expect((yield* app.use(Chain.status)).finalized).toBe(40n)
  }),
)

it.scoped("gives a viem client over the pool", () =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    const tip = yield* world.chain.mine(3)
    const app = yield* world.launch()
    yield* app.run(Chain.head)
    const client = yield* app.use(Chain.client)
    expect((yield* Effect.promise(() => client.getBlock())).hash).toBe(tip.hash)
    const error = yield* Effect.promise(() => client.request({ method: "eth_nothing" }).catch((thrown) => thrown))
    expect(error.code).toBe(-32601)
  }),
)

it.scoped("one chain's outage does not stop another's listeners", () =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    const other = yield* TestChain.make({ chainId: 5 })
    const [here, there] = [recorder(), recorder()]
    yield* world.node.down
    const app = yield* world.launch(
      Layer.merge(
        Listener.layer({ name: "here", ...transfers, ...here.handlers }),
        Layer.provide(Listener.layer({ name: "there", ...transfers, ...there.handlers }), TestChain.layer(other)),
      ),
    )
    yield* world.block(1)
    yield* Effect.zipRight(other.emit(transferLog(2)), other.mine())
    yield* there.has(1)
    yield* TestClock.adjust("1 minute")
    expect([here.seen, there.seen]).toEqual([[], [2]])
    expect((yield* app.use(Supervision.tree)).children.map((child) => child.name)).toEqual(
      expect.arrayContaining(["chain", "chain-2"]),
    )
    yield* world.node.up
    yield* here.has(1)
  }),
)

it.effect("reads its options from Config, and names a bad one", () =>
  Effect.gen(function* () {
    const layer = Chain.layerConfig({
      endpoints: Config.array(Config.redacted(), "RPC"),
      reorgWindow: Config.number("WINDOW"),
    })
    const provider = ConfigProvider.fromMap(
      new Map([
        ["RPC", "http://127.0.0.1:1"],
        ["WINDOW", "0"],
      ]),
    )
    const error = yield* Effect.flip(Effect.withConfigProvider(Supervision.launch(layer), provider))
    expect([error._tag, error.option]).toEqual(["OptionError", "reorgWindow"])
  }),
)
