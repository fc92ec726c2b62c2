import { describe, expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator, Store } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Context, Effect, Layer, Option } from "effect"
import { nextStep } from "../../src/internal/pipeline/nextStep.js"
import { eventually, makeWorld, recorder, transferLog, transfers, upTo } from "../support/world.js"

const WINDOW = { reorgWindow: 40, tipDepth: 8 }

/** 60 blocks of two transfers each, handled on SQLite, through a store that counts the rows of events that it gives. */
const journalled = (honoursPrefix, options = {}) =>
  Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 4 })
    const sqlite = Context.get(yield* Layer.build(SqliteStore.layer({ filename: ":memory:" })), Store.Store)
    const read = { events: 0 }
    const count = (keys) => (read.events += keys.filter((key) => key.startsWith("event:")).length)
    const store = {
      ...sqlite,
      entries: (name, prefix) =>
        Effect.tap(sqlite.entries(name, honoursPrefix ? prefix : undefined), (rows) =>
          count(rows.map(({ key }) => key)),
        ),
      entry: (name, key) => Effect.tap(sqlite.entry(name, key), () => count([key])),
    }
    const record = recorder()
    const start = world.launch(Listener.layer({ name: "a", ...transfers, ...record.handlers, ...options }), {
      store,
      ...WINDOW,
    })
    const runTo = (height) => Effect.tap(start, (app) => app.run(RootChainCoordinator.awaitHeight("a", height)))
    for (const block of upTo(60)) yield* world.block(2 * block - 1, 2 * block)
    const app = yield* runTo(60)
    record.seen.length = read.events = 0
    const events = Effect.map(sqlite.entries("checkpoint:a"), (rows) =>
      rows.filter(({ key }) => key.startsWith("event:")),
    )
    return { ...world, ...record, sqlite, app, runTo, read, events }
  })

const retractions = (blocks) => upTo(2 * blocks).map((back) => back - 121)

describe.each([
  ["reads by prefix", true],
  ["ignores prefixes", false],
])("on a store that %s", (_, honoursPrefix) => {
  it.scoped("a new block reads nothing back, and a deep reorg reads only its own older events", () =>
    Effect.gen(function* () {
      const { block, chain, app, read, seen, has } = yield* journalled(honoursPrefix)
      yield* Effect.all([block(), app.run(RootChainCoordinator.awaitHeight("a", 61))])
      expect(read.events).toBe(0)
      yield* Effect.all([chain.emit(transferLog(999)), chain.reorg(31), has(61)])
      expect(seen).toEqual([...retractions(30), 999])
      expect(read.events).toBeGreaterThan(0)
      // A store that has had no rows to give yet shows only now that it ignores prefixes.
      expect(read.events).toBeLessThanOrEqual(honoursPrefix ? 60 : 160)
    }),
  )

  it.scoped("after a restart a reorg is retracted, and a long stop leaves no event behind", () =>
    Effect.gen(function* () {
      const { chain, app, runTo, seen, events } = yield* journalled(honoursPrefix)
      yield* Effect.all([app.stop, chain.reorg(20), Effect.flatMap(runTo(61), ({ stop }) => stop)])
      expect(seen).toEqual(retractions(20))
      yield* Effect.zipRight(chain.mine(100), runTo(161))
      expect(yield* events).toEqual([])
    }),
  )
})

it.scoped("a restart reads no event but those that it prunes", () =>
  Effect.gen(function* () {
    const { block, app, runTo, read, seen, events } = yield* journalled(true)
    yield* Effect.all([app.stop, block(7), runTo(61)])
    expect([seen, read.events, (yield* events).length]).toEqual([[7], 2, 79])
  }),
)

it.scoped("a checkpoint that does not list its unfinished blocks has them found, and retracted", () =>
  Effect.gen(function* () {
    const failing = { isOn: false }
    const batchHandler = () => (failing.isOn ? Effect.fail("down") : Effect.void)
    const { block, chain, app, runTo, seen, sqlite, hasLogged } = yield* journalled(true, {
      handler: undefined,
      batchHandler,
    })
    failing.isOn = true
    yield* Effect.all([block(7, 8), eventually(() => hasLogged(/down/)), app.stop])
    const { version, value } = Option.getOrThrow(yield* sqlite.read("checkpoint:a"))
    expect(JSON.parse(value).loose).toHaveLength(1)
    yield* sqlite.commit({
      name: "checkpoint:a",
      version,
      value: JSON.stringify({ ...JSON.parse(value), loose: undefined }),
    })
    yield* Effect.zipRight(chain.reorg(1), runTo(62))
    expect(seen).toEqual([-8, -7])
  }),
)

it.scoped(
  "include fetches the blocks of a dense history many at a time, also for a handler that takes few events",
  () =>
    Effect.gen(function* () {
      const { block, chain, node, launch } = yield* makeWorld()
      for (const _ of upTo(12)) yield* block(...upTo(21))
      yield* chain.mine(400)
      let [inFlight, most] = [0, 0]
      yield* node.intercept(({ method }, next) => {
        if (method !== "eth_getBlockByHash") return next()
        most = Math.max(most, ++inFlight)
        return Effect.tap(Effect.delay(next(), 100), () => inFlight--)
      })
      const app = yield* launch(
        Listener.layer({ name: "a", ...transfers, include: ["transaction"], handler: () => Effect.void }),
      )
      yield* app.run(RootChainCoordinator.awaitHeight("a", 12))
      expect(most).toBeGreaterThanOrEqual(8)
    }),
)

describe("the next step", () => {
  const idle = { isReconciled: true, followsFactory: true, isChecked: true, limit: 10 }
  const busy = { ...idle, hasOverdue: true, hasParked: true, hasMissing: true, hasPushed: true, segment: { to: 10 } }
  it.each([
    ["a reorg comes first", { ...busy, isReconciled: false, isFetcherPaused: true }, "reconcile"],
    ["what is in doubt comes before what is new", busy, "redeliver-overdue"],
    ["the order comes before a push", { ...idle, segment: { to: 10 }, hasPushed: true }, "deliver-segment"],
    ["a segment waits for the coordinator", { ...idle, segment: { to: 11 } }, undefined],
    [
      "a checked segment waits for the check",
      { ...idle, isChecked: false, segment: { to: 9, recovered: [] } },
      undefined,
    ],
    ["the end waits for the check", { ...idle, isAtEnd: true, isChecked: false }, undefined],
    ["and then comes", { ...idle, isAtEnd: true }, "finish"],
  ])("%s", (_, situation, step) => expect(nextStep(situation)).toBe(step))
})
