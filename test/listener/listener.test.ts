import { describe, expect, it } from "@effect/vitest"
import { Chain, CrossChecker, Listener, Replayer, RootChainCoordinator, Store, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Context, Deferred, Effect, Fiber, Layer, Stream, TestClock } from "effect"
import {
  ALICE,
  abi,
  BOB,
  eventually,
  finish,
  makeWorld,
  OTHER,
  recorder,
  TOKEN,
  transferLog,
  transfers,
  upTo,
} from "../support/world.js"

const reaches = (app, name, height) => app.run(RootChainCoordinator.awaitHeight(name, height))

describe("delivery", () => {
  it.scoped("gives history and then live events, in order, and a restart goes on where it stopped", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      for (const value of upTo(5)) yield* Effect.zipRight(world.block(value), world.chain.mine(100))
      const { seen, handlers, has } = recorder()
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers })
      const app = yield* world.launch(listener)
      yield* has(5)
      yield* world.block(6, 7)
      yield* has(7)
      yield* app.stop
      yield* world.block(8)
      yield* world.launch(listener)
      yield* has(8)
      expect(seen).toEqual(upTo(8))
    }),
  )

  it.scoped("gives whole events, with the services that the handler asks for", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(7)
      const Events = Context.GenericTag("Events")
      const events = []
      const handler = (event) => Effect.map(Events, (list) => list.push(event))
      yield* world.launch(
        Layer.provide(Listener.layer({ name: "a", ...transfers, handler }), Layer.succeed(Events, events)),
      )
      yield* eventually(() => events.length === 1)
      const [log] = yield* world.chain.logs
      expect(events[0]).toMatchObject({
        ...log,
        eventName: "Transfer",
        args: { from: ALICE, to: BOB, value: 7n },
        source: "sync",
      })
    }),
  )

  it.scoped("starts at the head, logs by default, and ends at toBlock", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      for (const value of [1, 2]) yield* world.block(value)
      const app = yield* world.launch()
      const handle = yield* app.use(Listener.start({ name: "a", abi, toBlock: 3 }))
      yield* reaches(app, "a", 2)
      for (const value of [3, 4]) yield* world.block(value)
      expect(yield* app.run(handle.await)).toMatchObject({ state: "finished", fromBlock: 2n, height: 3n, delivered: 2 })
      expect(world.logs.flatMap((line) => /"value":"(\d)"/.exec(line)?.[1] ?? [])).toEqual(["2", "3"])
    }),
  )

  it.scoped.each([
    ["several addresses", { address: [TOKEN.toUpperCase(), ` ${OTHER} `] }, [1, 2, 3]],
    ["an indexed argument", { args: { to: ALICE } }, [3]],
    [
      "raw topics",
      {
        address: [TOKEN, OTHER],
        events: undefined,
        topics: ["Transfer", null, [`0x${BOB.slice(2).padStart(64, "0")}`]],
      },
      [1, 2],
    ],
  ])("filters by %s", ([_, filter, values]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.chain.transact({ logs: [transferLog(1), transferLog(2, OTHER), transferLog(3, TOKEN, ALICE)] })
      yield* world.chain.mine()
      const { seen, handlers } = recorder()
      yield* reaches(yield* world.launch(Listener.layer({ name: "a", ...transfers, ...filter, ...handlers })), "a", 1)
      expect(seen).toEqual(values)
    }),
  )

  it.scoped("passes batches, and hands a log that does not decode to onUndecodable in its turn", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const odd = { ...transferLog(9), data: "0x" }
      yield* world.chain.transact({ logs: [transferLog(1), transferLog(2), transferLog(3), odd, transferLog(4)] })
      yield* world.chain.mine()
      const calls = []
      const batchHandler = (events) => Effect.sync(() => calls.push(events.map((event) => Number(event.args.value))))
      const onUndecodable = (log) => Effect.sync(() => calls.push(log.data))
      const app = yield* world.launch(
        Layer.merge(
          Listener.layer({ name: "a", ...transfers, batchHandler, batchSize: 2, onUndecodable }),
          Listener.layer({ name: "b", ...transfers, handler: () => Effect.void }),
        ),
      )
      yield* Effect.zipRight(reaches(app, "a", 1), reaches(app, "b", 1))
      expect(calls).toEqual([[1, 2], [3], "0x", [4]])
      expect(world.hasLogged(/does not decode/)).toBe(true)
    }),
  )

  it.scoped.each([
    [3, 17],
    ["safe", 16],
    ["finalized", 12],
  ])("stays behind by a margin of %s", ([finalityMargin, count]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld({ finalityDepth: 8 })
      for (const value of upTo(19)) yield* world.block(value)
      const { seen, handlers, has } = recorder()
      yield* world.launch(Listener.layer({ name: "a", ...transfers, ...handlers, finalityMargin }))
      yield* has(count - 1)
      yield* world.block(20)
      yield* has(count)
      yield* TestClock.adjust("20 seconds")
      expect(seen).toEqual(upTo(count))
    }),
  )

  it.scoped("fetches timestamps, transactions and receipts once per block for all listeners", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const head = yield* world.block(1, 2, 3)
      const events = []
      const options = {
        ...transfers,
        include: ["blockTimestamp", "transaction", "receipt"],
        handler: (event) => Effect.sync(() => events.push(event)),
      }
      yield* Effect.promise(() => import("viem"))
      yield* world.launch(
        Layer.merge(Listener.layer({ name: "a", ...options }), Listener.layer({ name: "b", ...options })),
      )
      yield* eventually(() => events.length === 6)
      for (const event of events) {
        expect([event.blockTimestamp, event.transaction.hash, event.receipt.status]).toEqual([
          head.timestamp,
          event.transactionHash,
          "success",
        ])
      }
      expect(yield* world.node.calls).toMatchObject({ eth_getBlockByHash: 1, eth_getBlockReceipts: 1 })
    }),
  )

  it.scoped("costs one call a block for 100 listeners at the tip", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const { seen, handlers, has } = recorder()
      const listeners = upTo(100).map((n) =>
        Listener.layer({ name: `l${n}`, ...transfers, ...handlers, address: n % 2 ? TOKEN : OTHER }),
      )
      yield* world.launch(Layer.mergeAll(...listeners))
      for (const round of upTo(3)) yield* Effect.zipRight(world.block(1), has(50 * round))
      const total = Effect.map(world.node.calls, (calls) => Object.values(calls).reduce((sum, count) => sum + count))
      const before = yield* total
      for (const round of upTo(5)) yield* Effect.zipRight(world.block(1), has(50 * (3 + round)))
      expect([(yield* total) - before, seen.length]).toEqual([5, 400])
    }),
  )
})

describe("a failing handler", () => {
  const failingOn = (seen, bad, times = Infinity) => {
    let left = times
    return (event) => {
      seen.push(Number(event.args.value))
      if (event.args.value === bad && left-- > 0) throw new Error("boom")
      return Effect.void
    }
  }

  it.scoped("gets only the failed event again, while the tree shows it and other listeners run on", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2, 3)
      const [seen, other] = [[], recorder()]
      const app = yield* world.launch(
        Layer.merge(
          Listener.layer({ name: "a", ...transfers, handler: failingOn(seen, 2n, 8) }),
          Listener.layer({ name: "b", ...transfers, ...other.handlers }),
        ),
      )
      yield* other.has(3)
      expect((yield* world.checkpoint("a")).height).toBe(0)
      yield* reaches(app, "a", 1)
      expect(seen).toEqual([1, ...Array(9).fill(2), 3])
      const group = (yield* app.use(Supervision.tree)).children.find((child) => child.name === "listener:a")
      expect(group.children[0]).toMatchObject({
        name: "handler",
        restarts: 8,
        lastError: expect.stringContaining("boom"),
      })
    }),
  )

  it.scoped("skips only the bad event of a batch, and does not retract it", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2, 3)
      const { seen, handlers, has } = recorder()
      const batchHandler = (events) =>
        events.some((event) => event.args.value === 2n) ? Effect.fail("no") : Effect.forEach(events, handlers.handler)
      yield* world.launch(
        Listener.layer({ name: "a", ...transfers, batchHandler, onRetract: handlers.onRetract, onError: "skip" }),
      )
      yield* has(2)
      yield* world.chain.reorg(1)
      yield* has(4)
      expect(seen).toEqual([1, 3, -3, -1])
    }),
  )

  it.scoped("that returns a Promise stops the program, and is not run again", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      let calls = 0
      yield* world.block(1)
      const app = yield* world.launch(
        Listener.layer({ name: "a", ...transfers, handler: () => Promise.resolve(calls++) }),
      )
      expect([(yield* app.failure).message, calls]).toEqual([expect.stringContaining("Effect.tryPromise"), 1])
    }),
  )

  it.scoped("has a key in its error kept out of the log", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const handler = () => Effect.die(new Error("POST https://me:SECRET@rpc.example/v2/SECRET?key=SECRET failed"))
      yield* Effect.zipRight(world.block(1), world.launch(Listener.layer({ name: "a", ...transfers, handler })))
      yield* eventually(() => world.hasLogged(/rpc\.example/))
      expect(world.hasLogged(/SECRET/)).toBe(false)
    }),
  )

  it.scoped("stops the program with onError: fail", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1)
      const app = yield* world.launch(
        Listener.layer({ name: "a", ...transfers, handler: failingOn([], 1n), onError: "fail" }),
      )
      const error = yield* app.failure
      expect([error._tag, error.cause.message]).toEqual(["HandlerError", "boom"])
    }),
  )

  it.scoped("that hangs holds a bounded amount, and its own timeouts work", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const calls = []
      const handler = (event) =>
        Effect.zipRight(
          Effect.timeoutOption(Effect.never, "1 hour"),
          Effect.sync(() => calls.push(event)),
        )
      yield* world.launch(Listener.layer({ name: "a", ...transfers, handler, shutdown: 0 }), {
        pollInterval: "1 hour",
        heartbeat: false,
      })
      for (const value of upTo(90)) yield* Effect.zipRight(world.block(value), TestClock.adjust(1))
      expect((yield* world.node.calls).eth_getLogs).toBeLessThan(70)
      yield* TestClock.adjust("1 hour")
      expect(calls).toHaveLength(1)
    }),
  )
})

describe("stopping", () => {
  it.scoped("finishes the event in hand, and repeats nothing", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2, 3)
      const { seen, handlers, has } = recorder()
      const inHand = yield* Deferred.make()
      const handler = (event) =>
        Effect.all([
          event.args.value === 2n ? Deferred.succeed(inHand, 0) : Effect.void,
          Effect.sleep(300),
          handlers.handler(event),
        ])
      const listener = Listener.layer({ name: "a", ...transfers, handler })
      const app = yield* world.launch(listener)
      yield* eventually(() => Deferred.isDone(inHand))
      yield* app.stop
      expect(seen).toEqual([1, 2])
      yield* world.launch(listener)
      yield* has(3)
      expect(seen).toEqual([1, 2, 3])
    }),
  )

  it.scoped("says so if the event in hand then fails, and gives it again after a restart", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1)
      const inHand = yield* Deferred.make()
      const handler = () => Effect.all([Deferred.succeed(inHand, 0), Effect.sleep(300), Effect.fail("no funds")])
      const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, handler }))
      yield* Effect.all([eventually(() => Deferred.isDone(inHand)), app.stop])
      expect(world.hasLogged(/during a stop.*no funds/)).toBe(true)
      const { seen, handlers, has } = recorder()
      yield* Effect.all([world.launch(Listener.layer({ name: "a", ...transfers, ...handlers })), has(1)])
      expect(seen).toEqual([1])
    }),
  )

  it.scoped("a listener is added and removed while the program runs", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const { seen, handlers, has } = recorder()
      const app = yield* world.launch()
      const start = app.use(Listener.start({ name: "a", ...transfers, ...handlers }))
      const first = yield* start
      yield* Effect.zipRight(world.block(1), has(1))
      yield* app.run(first.stop)
      yield* Effect.zipRight(world.block(2), TestClock.adjust("5 seconds"))
      expect([seen, (yield* app.use(Supervision.tree)).children.length]).toEqual([[1], 1])
      yield* Effect.zipRight(start, has(2))
      expect(seen).toEqual([1, 2])
    }),
  )
})

describe("the store", () => {
  it.effect("is asked for by name when it is missing", () =>
    Effect.gen(function* () {
      const layer = Layer.provide(Listener.layer({ name: "a" }), TestChain.layer(yield* TestChain.make()))
      expect((yield* Effect.flip(Supervision.launch(layer))).message).toMatch(/needs a Store.*SqliteStore/)
    }),
  )

  it.scoped("an outage pauses delivery, shows in health, and heals", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      let down = false
      const store = {
        ...world.store,
        commit: (write) =>
          Effect.suspend(() =>
            down ? new Store.StoreError({ reason: "unavailable", detail: "off" }) : world.store.commit(write),
          ),
      }
      const { seen, handlers, has } = recorder()
      const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, ...handlers }), { store })
      yield* Effect.zipRight(world.block(1), reaches(app, "a", 1))
      down = true
      yield* Effect.zipRight(world.block(2), TestClock.adjust("20 seconds"))
      expect([seen, yield* app.use(Supervision.health)]).toEqual([[1], "degraded"])
      down = false
      yield* has(2)
      expect(yield* app.use(Supervision.health)).toBe("ok")
    }),
  )

  it.scoped("a transaction that fails to commit counts for nothing, and is retried with backoff", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2, 3)
      let [calls, isLocked] = [0, true]
      const locked = new Store.StoreError({ reason: "unavailable", detail: "locked" })
      const commit = (write) => (isLocked && JSON.parse(write.value).height > 0 ? locked : world.store.commit(write))
      const app = yield* world.launch(undefined, { store: { ...world.store, commit, transaction: (effect) => effect } })
      const handler = () => Effect.sync(() => calls++)
      const handle = yield* app.use(Listener.start({ name: "a", ...transfers, transactional: true, handler }))
      for (const _ of upTo(30)) yield* TestClock.adjust(100)
      expect((yield* handle.status).delivered).toBe(0)
      expect(calls / 3).toBeGreaterThan(1)
      expect(calls / 3).toBeLessThan(9)
      isLocked = false
      yield* app.run(RootChainCoordinator.awaitHeight("a", 1))
      expect((yield* handle.status).delivered).toBe(3)
      yield* finish(handle.stop)
    }),
  )

  it.scoped("a transaction that lands after its connection was lost is not taken for a second writer", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const { seen, handlers } = recorder()
      let [late, hasLost] = [Effect.void, false]
      const commit = (write) =>
        Effect.suspend(() => {
          const before = late
          const isLost = seen.length === 1 && !hasLost
          hasLost ||= isLost
          late = isLost ? world.store.commit(write) : Effect.void
          if (isLost) return new Store.StoreError({ reason: "unavailable", detail: "the connection was lost" })
          return Effect.zipRight(before, world.store.commit(write))
        })
      const store = { ...world.store, commit, transaction: (effect) => effect }
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, transactional: true })
      const app = yield* world.launch(listener, { store })
      yield* Effect.all([world.block(1), reaches(app, "a", 1), world.block(2), reaches(app, "a", 2)])
      expect([hasLost, seen, app.isRunning()]).toEqual([true, [1, 2], true])
    }),
  )

  it.scoped("a second writer stops the first before it delivers again", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const { seen, handlers, has } = recorder()
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers })
      const first = yield* world.launch(listener)
      yield* Effect.zipRight(world.block(1), reaches(first, "a", 1))
      yield* reaches(yield* world.launch(listener), "a", 1)
      yield* world.block(2)
      expect((yield* first.failure)._tag).toBe("ConflictError")
      yield* has(2)
      expect(seen).toEqual([1, 2])
    }),
  )

  it.scoped("one written for another chain is refused and left untouched", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const listener = Listener.layer({ name: "a", ...transfers })
      const app = yield* world.launch(listener)
      yield* Effect.all([world.block(1), reaches(app, "a", 1), app.stop])
      const before = yield* world.store.list("")
      const other = yield* TestChain.make({ chainId: 5 })
      const error = yield* (yield* world.launch(listener, { endpoints: [other.endpoint] })).failure
      expect([error._tag, error.reason]).toEqual(["SyncError", "wrong-chain"])
      expect(yield* world.store.list("")).toEqual(before)
    }),
  )

  it.scoped("a checkpoint that cannot be read is refused by name", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.store.commit({ name: "checkpoint:a", version: 0, value: "{}" })
      expect((yield* (yield* world.launch(Listener.layer({ name: "a" }))).failure).reason).toBe("corrupt-checkpoint")
    }),
  )

  it.scoped("does not grow", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld({ finalityDepth: 4 })
      const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, handler: () => Effect.void }), {
        reorgWindow: 8,
        tipDepth: 4,
      })
      for (const value of upTo(120)) {
        yield* world.block(value)
        if (value % 20 === 0) yield* Effect.zipRight(reaches(app, "a", value), TestClock.adjust("35 seconds"))
      }
      expect((yield* world.store.entries("checkpoint:a")).length).toBeLessThan(100)
    }),
  )
})

describe("bad options fail at the start, by name", () => {
  const one = (options) => Listener.layer({ name: "a", ...transfers, ...options })
  const named = (name, waitsFor) => Listener.layer({ name, waitsFor })
  it.scoped.each([
    ["address", one({ address: "0x12" })],
    ["address", one({ address: [] })],
    ["events", one({ events: ["Transfre"] })],
    ["fromBlock", one({ fromBlock: -1 })],
    ["fromBlock", one({ fromBlock: "pending" })],
    ["toBlock", one({ fromBlock: 9, toBlock: 8 })],
    ["finalityMargin", one({ finalityMargin: "final" })],
    ["eager", one({ eager: true, finalityMargin: 3 })],
    ["onError", one({ onError: "ignore" })],
    ["batchHandler", one({ handler: Effect.log, batchHandler: Effect.log })],
    ["transactional", one({ transactional: true })],
    ["crosscheck.endpoints", one({ crosscheck: { endpoints: ["nobody"] } })],
    ["factory.argument", one({ factory: { address: TOKEN, abi, event: "Transfer", argument: "value" } })],
    ["name", one({ name: "a b" })],
    ["confirmations", one({ confirmations: 12 })],
    ["chunkSize", one({ chunkSize: 10 })],
    ["crosscheck.delayBlock", one({ crosscheck: { delayBlock: 2 } })],
    ["factory.args", one({ factory: { address: TOKEN, abi, event: "Created", argument: "child", args: {} } })],
    ["waitsFor.margin", one({ waitsFor: [{ name: "b", margin: false }] })],
    ["crosscheck.onMissingLog", one({ crosscheck: { onMissingLog: async () => {} } })],
    ["shutdown", one({ shutdown: "soon" })],
    ["eager", Replayer.layer({ ...transfers, eager: true })],
    ["handler", Layer.effectDiscard(Stream.runDrain(Listener.stream({ ...transfers, handler: Effect.log })))],
    ["toBlock", Layer.effectDiscard(CrossChecker.from({ ...transfers, toBlock: 5 }))],
    ["handler", CrossChecker.layer({ name: "a", ...transfers, handler: Effect.log })],
    ["reorgWindows", Chain.layer({ endpoints: ["http://127.0.0.1:1"], reorgWindows: 9 })],
    ["margin", Layer.scopedDiscard(RootChainCoordinator.join({ name: "a", margin: 3 }))],
    ["handler", one({ handler: async () => {} })],
    ["name", Layer.merge(named("a"), named("a"))],
    ["waitsFor", Layer.merge(named("a", ["b"]), named("b", ["a"]))],
    ["waitsFor", Layer.merge(named("a", ["c"]), named("b"))],
  ])("%s", ([option, layer]) =>
    Effect.gen(function* () {
      const error = yield* (yield* (yield* makeWorld()).launch(layer)).failure
      expect([error._tag, error.option]).toEqual(["OptionError", option])
    }),
  )
})

describe("Listener.stream", () => {
  const values = (events) => [...events].map((event) => (event.removed ? -1 : 1) * Number(event.args.value))

  it.scoped("gives events and retractions", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2)
      const app = yield* world.launch()
      yield* app.run(Chain.head)
      const changes = []
      const fiber = yield* Effect.fork(
        app.use(Stream.runForEach(Listener.stream(transfers), (change) => Effect.sync(() => changes.push(change)))),
      )
      yield* eventually(() => changes.length === 2)
      yield* Effect.zipRight(world.chain.emit(transferLog(3)), world.chain.reorg(1))
      yield* eventually(() => changes.length === 5)
      yield* app.run(Fiber.interrupt(fiber))
      expect(values(changes)).toEqual([1, 2, -2, -1, 3])
      expect(yield* world.store.list("")).toEqual([])
    }),
  )

  it.scoped("with a name goes on from the last event that was pulled, so that no reader loses one", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2, 3, 4, 5)
      const app = yield* world.launch()
      const stream = Listener.stream({ name: "a", ...transfers })
      const take = (count) => Effect.map(app.run(Stream.runCollect(Stream.take(stream, count))), values)
      const below3 = Stream.takeWhile(stream, (event) => event.args.value < 3n)
      expect(values(yield* app.run(Stream.runCollect(below3)))).toEqual([1, 2])
      expect(yield* take(1)).toEqual([3])
      yield* Effect.flip(
        app.run(Stream.runForEach(stream, (event) => (event.args.value === 4n ? Effect.fail("no") : Effect.void))),
      )
      expect(yield* take(2)).toEqual([4, 5])
    }),
  )
})
