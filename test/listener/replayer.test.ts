import { expect, it } from "@effect/vitest"
import { Listener, MemoryStore, Replayer, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Clock, Duration, Effect, Layer, Stream } from "effect"
import {
  finish,
  makeWorld,
  OTHER,
  onLogs,
  recorder,
  refusal,
  spanOf,
  transferLog,
  transfers,
  upTo,
} from "../support/world.js"

/** Ten transfers, in blocks 1, 101, … 901 of 1,000. */
const history = Effect.gen(function* () {
  const world = yield* makeWorld()
  for (const value of upTo(10)) yield* Effect.zipRight(world.block(value), world.chain.mine(99))
  return { ...world, ...recorder(), app: yield* world.launch() }
})

it.scoped("ends only when a slow handler has finished every event, and sums up", () =>
  Effect.gen(function* () {
    const { app, seen, handlers } = yield* history
    const handler = (event) => Effect.delay(handlers.handler(event), "50 millis")
    const summary = yield* app.run(Replayer.run({ ...transfers, fromBlock: undefined, handler }))
    expect(seen).toEqual(upTo(10))
    expect(summary).toMatchObject({ fromBlock: 0n, toBlock: 1000n, delivered: 10, undecodable: 0 })
    expect(Duration.toMillis(summary.elapsed)).toBeGreaterThanOrEqual(500)
    expect((yield* app.use(Supervision.tree)).children).toHaveLength(1)
  }),
)

it.scoped.each([
  [{ fromBlock: { beforeHead: 250 } }, [9, 10]],
  [{ fromBlock: 201n, toBlock: 301 }, [3, 4]],
  [{ fromBlock: "earliest", toBlock: { beforeHead: 850 } }, [1, 2]],
  [{ fromBlock: 800, toBlock: "finalized" }, [9, 10]],
  [{ fromBlock: 800, finalityMargin: 150 }, [9]],
])("reads the range %o", ([range, values]) =>
  Effect.gen(function* () {
    const { app } = yield* history
    const events = yield* app.run(Stream.runCollect(Replayer.stream({ ...transfers, ...range })))
    expect([...events].map((event) => Number(event.args.value))).toEqual(values)
  }),
)

it.scoped("keeps to a fixed chunk size and sleeps between chunks", () =>
  Effect.gen(function* () {
    const { app, node, handlers } = yield* history
    const calls = []
    yield* node.intercept(
      onLogs((filter, next) =>
        Effect.zipRight(
          Effect.map(Clock.currentTimeMillis, (at) => calls.push([spanOf(filter), at])),
          next(),
        ),
      ),
    )
    yield* app.run(Replayer.run({ ...transfers, ...handlers, toBlock: 300, chunkSize: 100, chunkSleep: "2 seconds" }))
    expect(calls.map(([span, at]) => [span, at - calls[0][1]])).toEqual([
      [100, 0],
      [100, 2000],
      [100, 4000],
    ])
  }),
)

it.scoped("spreads ranges over the endpoints, each within its own cap", () =>
  Effect.gen(function* () {
    const { chain, launch, seen, handlers } = yield* history
    const served = { 10: 0, 30: 0 }
    const nodes = yield* Effect.forEach([10, 30], (cap) =>
      Effect.tap(chain.node({ name: `cap${cap}` }), (node) =>
        Effect.zipRight(
          node.latency(100),
          node.intercept(
            onLogs((filter, next) =>
              spanOf(filter) > cap
                ? refusal(-32000, `exceed maximum block range: ${cap}`)
                : Effect.tap(next(), () => served[cap]++),
            ),
          ),
        ),
      ),
    )
    const app = yield* launch(Layer.empty, { endpoints: nodes.map((node) => node.endpoint) })
    const { elapsed } = yield* app.run(Replayer.run({ ...transfers, ...handlers, toBlock: 700 }))
    expect(seen).toEqual(upTo(7))
    expect(Math.min(served[10], served[30])).toBeGreaterThan(3)
    expect(Duration.toMillis(elapsed)).toBeLessThan((100 * (served[10] + served[30])) / 2)
  }),
)

it.scoped("a named replay resumes, and a listener of that name takes over from it", () =>
  Effect.gen(function* () {
    const { app, seen, handlers, has, block, launch } = yield* history
    const handler = (event) => (event.args.value === 4n ? Effect.fail("no") : handlers.handler(event))
    const error = yield* Effect.flip(app.run(Replayer.run({ name: "r", ...transfers, handler, onError: "fail" })))
    expect([error._tag, app.isRunning()]).toEqual(["HandlerError", true])
    expect((yield* app.run(Replayer.run({ name: "r", ...transfers, ...handlers }))).delivered).toBe(7)
    yield* Effect.all([launch(Listener.layer({ name: "r", ...transfers, ...handlers })), block(11), has(11)])
    expect(seen).toEqual(upTo(11))
  }),
)

it.scoped("several replays share options and override them", () =>
  Effect.gen(function* () {
    const { app, chain, seen, handlers } = yield* history
    yield* Effect.zipRight(chain.emit(transferLog(77, OTHER)), chain.mine())
    const summaries = yield* app.run(
      Replayer.runAll({ ...transfers, ...handlers }, [{ toBlock: 150 }, { address: OTHER }]),
    )
    expect(summaries.map((summary) => summary.delivered)).toEqual([2, 1])
    expect(seen.toSorted()).toEqual([1, 2, 77])
  }),
)

it.scoped("reports progress up to the end", () =>
  Effect.gen(function* () {
    const { app } = yield* history
    const handle = yield* app.use(Replayer.fork({ ...transfers, handler: () => Effect.sleep("700 millis") }))
    const reports = [...(yield* app.run(Stream.runCollect(handle.progress)))]
    const fractions = reports.map((report) => report.fraction)
    expect(fractions).toEqual(fractions.toSorted())
    expect(reports.some((report) => report.fraction < 1 && report.remaining && report.eventsPerSecond > 0)).toBe(true)
    expect(reports.at(-1)).toMatchObject({ fraction: 1, height: 1000n, delivered: 10 })
  }),
)

it.scoped("as a significant child it ends the program", () =>
  Effect.gen(function* () {
    const { chain, seen, handlers } = yield* history
    yield* Replayer.layer({ ...transfers, ...handlers, significant: true }).pipe(
      Layer.provide([TestChain.layer(chain), MemoryStore.layer]),
      Supervision.launchWith({ autoShutdown: "any_significant" }),
      finish,
    )
    expect(seen).toEqual(upTo(10))
  }),
)

it.scoped("a listener that waits for a replay runs on once that is done", () =>
  Effect.gen(function* () {
    const { launch, seen, handlers, has } = yield* history
    yield* launch(
      Layer.merge(
        Replayer.layer({
          name: "first",
          ...transfers,
          toBlock: 50,
          handler: () =>
            Effect.delay(
              Effect.sync(() => seen.push(0)),
              500,
            ),
        }),
        Listener.layer({ name: "then", ...transfers, ...handlers, waitsFor: ["first"] }),
      ),
    )
    yield* has(11)
    expect(seen).toEqual([0, ...upTo(10)])
  }),
)

it.scoped("gives up on an endpoint that stays away, but not on a slow handler", () =>
  Effect.gen(function* () {
    const { app, node } = yield* history
    const options = { ...transfers, toBlock: 50, giveUpAfter: "3 seconds" }
    expect((yield* app.run(Replayer.run({ ...options, handler: () => Effect.sleep("10 seconds") }))).delivered).toBe(1)
    yield* node.down
    const error = yield* Effect.flip(app.run(Replayer.run(options)))
    expect([error._tag, error.reason]).toEqual(["SyncError", "gave-up"])
  }),
)
