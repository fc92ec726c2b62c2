import { describe, expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator } from "chainwarden"
import { Effect, Layer, TestClock } from "effect"
import { eventually, makeWorld, onLogs, recorder, transferLog, transfers, upTo } from "../support/world.js"

/** A listener that has handled blocks 1 to 4, each with a transfer of its number. */
const caughtUp = (options = {}, chainOptions = {}) =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    for (const value of upTo(4)) yield* world.block(value)
    const record = recorder()
    const listener = Listener.layer({ name: "a", ...transfers, ...record.handlers, ...options })
    const app = yield* world.launch(listener, chainOptions)
    yield* app.run(RootChainCoordinator.awaitHeight("a", 4))
    const fork = (depth, length) =>
      Effect.zipRight(world.chain.emit(transferLog(9)), world.chain.reorg(depth, { length }))
    return { ...world, ...record, app, listener, fork }
  })

const FORKED = [1, 2, 3, 4, -4, -3, 9]

describe("a reorg is retracted newest first, before the new branch", () => {
  it.scoped.each([
    ["longer", 3],
    ["as long", 2],
    ["shorter", 1],
  ])("live, to a branch that is %s, with no removal notice", ([_, length]) =>
    Effect.gen(function* () {
      const { seen, has, fork } = yield* caughtUp()
      yield* Effect.zipRight(fork(2, length), has(7))
      expect(seen).toEqual(FORKED)
    }),
  )

  it.scoped("during an outage", () =>
    Effect.gen(function* () {
      const { seen, has, fork, node, chain } = yield* caughtUp()
      yield* Effect.all([node.down, fork(2), chain.mine(100), TestClock.adjust("10 seconds"), node.up, has(7)])
      expect(seen).toEqual(FORKED)
    }),
  )

  it.scoped.each([[0], [200]])("while stopped, %i blocks ago", ([later]) =>
    Effect.gen(function* () {
      const { seen, has, fork, app, launch, listener, chain } = yield* caughtUp()
      yield* Effect.all([app.stop, fork(2, 1), later ? chain.mine(later) : Effect.void, launch(listener), has(7)])
      expect(seen).toEqual(FORKED)
    }),
  )

  it.scoped("in the middle of a fetch by range", () =>
    Effect.gen(function* () {
      const { seen, has, fork, app, launch, listener, chain, node, block } = yield* caughtUp()
      yield* Effect.all([app.stop, block(5), chain.mine(20)])
      let forked = false
      yield* node.intercept(
        onLogs((filter, next) => {
          if (forked || filter.blockHash) return next()
          forked = true
          return Effect.zipRight(fork(23), next())
        }),
      )
      yield* Effect.zipRight(launch(listener, { tipDepth: 4 }), has(7))
      expect([forked, seen]).toEqual([true, FORKED])
    }),
  )

  it.scoped("of empty blocks between two events of one range, while the handler is between them", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* Effect.all([world.block(1), world.chain.mine(3), world.block(2), world.chain.mine(10)])
      const { seen, handlers, has } = recorder()
      const handler = (event) => Effect.zipRight(handlers.handler(event), Effect.sleep("2 seconds"))
      yield* world.launch(Listener.layer({ name: "a", ...transfers, ...handlers, handler }), { tipDepth: 4 })
      yield* Effect.all([has(1), world.chain.emit(transferLog(9)), world.chain.reorg(13), has(2)])
      expect(seen).toEqual([1, 9])
    }),
  )

  it.scoped("after a crash between the handler and the checkpoint", () =>
    Effect.gen(function* () {
      const { seen, has, handlers, app, launch, block, fork, listener } = yield* caughtUp()
      yield* app.stop
      const handler = (event) => Effect.zipRight(handlers.handler(event), Effect.never)
      const dying = yield* launch(Listener.layer({ name: "a", ...transfers, handler, shutdown: 0 }))
      yield* Effect.all([block(5), has(5), dying.stop, fork(1), launch(listener), has(7)])
      expect(seen).toEqual([1, 2, 3, 4, 5, -5, 9])
    }),
  )

  it.scoped("by a dependant before what it waits for", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const calls = []
      const listener = (name, waitsFor, delay) =>
        Listener.layer({
          ...{ name, waitsFor, ...transfers },
          handler: () => Effect.sync(() => calls.push(`+${name}`)),
          onRetract: () =>
            Effect.delay(
              Effect.sync(() => calls.push(`-${name}`)),
              delay,
            ),
        })
      yield* world.launch(Layer.mergeAll(listener("c", ["b"], 900), listener("b", ["a"], 300), listener("a", [], 0)))
      yield* Effect.zipRight(
        world.block(1),
        eventually(() => calls.length === 3),
      )
      yield* Effect.zipRight(
        world.chain.reorg(1, { keepTransactions: true }),
        eventually(() => calls.length === 9),
      )
      expect(calls.join(" ")).toBe("+a +b +c -c -b -a +a +b +c")
    }),
  )
})

it.scoped("without onRetract, a warning names the remedies", () =>
  Effect.gen(function* () {
    const { fork, has, logs } = yield* caughtUp({ onRetract: undefined })
    yield* Effect.zipRight(fork(1), has(5))
    expect(logs.filter((line) => /onRetract.*finalityMargin/.test(line))).toHaveLength(1)
  }),
)

it.scoped.each([
  ["while it is retried", false],
  ["after a restart", true],
])("a batch that failed part-way is retracted %s", ([_, restarts]) =>
  Effect.gen(function* () {
    const { block, chain, launch } = yield* makeWorld()
    yield* Effect.zipRight(block(1), block(2, 3, 4))
    const applied = new Set()
    const listener = Listener.layer({
      ...{ name: "a", ...transfers },
      batchHandler: (events) =>
        Effect.forEach(events, ({ args }) =>
          args.value === 4n ? Effect.fail("full") : Effect.sync(() => applied.add(args.value)),
        ),
      onRetract: ({ args }) => Effect.sync(() => applied.delete(args.value)),
    })
    let app = yield* launch(listener)
    yield* eventually(() => applied.has(3n))
    if (restarts) yield* app.stop
    yield* chain.reorg(1)
    if (restarts) app = yield* launch(listener)
    yield* app.run(RootChainCoordinator.awaitHeight("a", 3))
    expect([...applied]).toEqual([1n])
  }),
)

it.scoped("an orphan that a changed filter cannot decode is named in a warning, and not given to onRetract", () =>
  Effect.gen(function* () {
    const { app, chain, launch, handlers, seen, hasLogged } = yield* caughtUp()
    const { id } = (yield* chain.logs).at(-1)
    yield* Effect.zipRight(app.stop, chain.reorg(1))
    yield* launch(Listener.layer({ name: "a", ...transfers, ...handlers, events: ["Created"] }))
    yield* eventually(() => hasLogged(new RegExp(`took back event ${id} .* no longer decodes`)))
    expect(seen).toEqual(upTo(4))
  }),
)

it.scoped("an event that its handler keeps failing on is dropped once its block is gone", () =>
  Effect.gen(function* () {
    const { seen, handlers, has } = recorder()
    let tries = 0
    const handler = (event) => (event.args.value === 5n ? Effect.fail(++tries) : handlers.handler(event))
    const { block, fork } = yield* caughtUp({ ...handlers, handler })
    yield* Effect.all([block(5), eventually(() => tries > 2), fork(1), has(5)])
    expect(seen).toEqual([1, 2, 3, 4, 9])
  }),
)

describe("with a window of 30", () => {
  const deep = Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 0 })
    for (const value of upTo(50)) yield* world.block(value)
    const record = recorder()
    const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, ...record.handlers }), {
      reorgWindow: 30,
    })
    yield* app.run(RootChainCoordinator.awaitHeight("a", 50))
    return { ...world, ...record, app }
  })

  it.scoped("30 blocks are retracted", () =>
    Effect.gen(function* () {
      const { chain, has, seen } = yield* deep
      yield* Effect.zipRight(chain.reorg(30), has(80))
      expect(seen.slice(50)).toEqual(upTo(30).map((at) => at - 51))
    }),
  )

  it.scoped("31 are a typed failure that leaves the checkpoint intact", () =>
    Effect.gen(function* () {
      const { chain, app, seen, store } = yield* deep
      const stored = Effect.all([store.read("checkpoint:a"), store.entries("checkpoint:a")])
      const before = yield* stored
      yield* chain.reorg(31)
      const error = yield* app.failure
      expect([error._tag, error.reason, seen.length]).toEqual(["SyncError", "reorg-too-deep", 50])
      expect(yield* stored).toEqual(before)
    }),
  )

  it.scoped("a stale head 31 blocks back is ignored", () =>
    Effect.gen(function* () {
      const { node, app, seen, block, has } = yield* deep
      yield* Effect.all([node.lag(31), TestClock.adjust("40 seconds"), node.lag(0), block(51), has(51)])
      expect([app.isRunning(), seen]).toEqual([true, upTo(51)])
    }),
  )
})

it.scoped("a restart on a node that is behind the checkpoint waits, says so, and retracts nothing", () =>
  Effect.gen(function* () {
    const { seen, has, app, launch, listener, node, block, hasLogged } = yield* caughtUp()
    yield* Effect.all([app.stop, node.lag(3), launch(listener), eventually(() => hasLogged(/Waiting for them/))])
    yield* Effect.all([node.lag(0), block(5), has(5)])
    expect(seen).toEqual(upTo(5))
  }),
)

describe("an eager listener", () => {
  const withoutHeads = (push) => Effect.succeed(push.kind === "newHeads" ? [] : [{ result: push.result }])

  it.scoped(
    "delivers the first copy from any endpoint without a call, once, and sync fills in what no push brought",
    () =>
      Effect.gen(function* () {
        const world = yield* makeWorld()
        const second = yield* world.chain.node({ name: "second" })
        const events = []
        const handler = (event) => Effect.sync(() => events.push(`${event.args.value} ${event.source}`))
        const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, eager: true, handler }), {
          endpoints: [world.chain.endpoint, second.endpoint],
        })
        yield* app.run(RootChainCoordinator.awaitHeight("a", 0))
        yield* eventually(() => Effect.map(second.subscriptions, (count) => count === 2))
        const losing = (push) => (Number(push.result.data) === 1 ? Effect.succeed([]) : withoutHeads(push))
        yield* Effect.all([world.node.interceptPushes(losing), second.interceptPushes(losing), world.block(1, 2)])
        yield* app.run(RootChainCoordinator.awaitHeight("a", 1))
        expect(events).toEqual(["2 eager", "1 sync"])
      }),
  )

  it.scoped("has its events retracted before those of the new branch come", () =>
    Effect.gen(function* () {
      const { seen, has, node, block, fork } = yield* caughtUp({ eager: true })
      yield* Effect.all([TestClock.adjust(100), node.interceptPushes(withoutHeads), block(5), has(5), fork(1), has(7)])
      expect(seen).toEqual([1, 2, 3, 4, 5, -5, 9])
    }),
  )
})
