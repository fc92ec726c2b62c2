/**
 * `npm run soak -- [MINUTES]`: listeners and a task on SQLite, under constant events, drops, reorgs and handler crashes.
 * It passes if the books agree with the chain at the end, and heap, fibers, sockets and the store have levelled off.
 */
import { mkdtempSync, rmSync, statSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { SqlClient } from "@effect/sql/SqlClient"
import { Chain, Listener, RootChainCoordinator, Supervision, Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Clock, Effect, Layer, Logger, LogLevel, Metric, Random } from "effect"
import { served } from "../support/served.js"

const SAMPLES = 30
const minutes = Number(process.argv[2] ?? 30)
const folder = mkdtempSync(join(tmpdir(), "chainwarden-soak-"))
const filename = join(folder, "state.db")
const node = await served(new URL("node.ts", import.meta.url))

let crashes = 0
const mayCrash = Effect.flatMap(Random.next, (dice) => (dice < 0.005 ? Effect.die(`crash ${++crashes}`) : Effect.void))
const paid = { abi: ["event Paid(uint256 amount)"], fromBlock: 0 } as const
const Job = Task.make({ name: "job", concurrency: 4, keepDone: "1 minute", handler: () => mayCrash })

const book = (name, sign) => (event) =>
  Effect.zipRight(
    Effect.flatMap(
      SqlClient,
      (sql) =>
        sql`UPDATE books SET count = count + ${sign}, sum = sum + ${sign * Number(event.args.amount)} WHERE name = ${name}`,
    ),
    mayCrash,
  )
const keeper = (name, options) =>
  Listener.layer({ name, ...paid, ...options, transactional: true, handler: book(name, 1), onRetract: book(name, -1) })

const App = Layer.mergeAll(
  keeper("first", {}),
  keeper("second", { waitsFor: ["first"], finalityMargin: 2 }),
  keeper("eager", { eager: true, crosscheck: true }),
  Listener.layer({
    name: "feeder",
    ...paid,
    handler: (event) => Task.enqueue(Job, event.id),
    onRetract: () => mayCrash,
  }),
  Task.layer(Job),
)

const sample = Effect.gen(function* () {
  globalThis.gc()
  const [started, won, lost] = yield* Effect.forEach(
    [Metric.fiberStarted, Metric.fiberSuccesses, Metric.fiberFailures],
    Metric.value,
  )
  return {
    heapMB: Math.round(process.memoryUsage().heapUsed / 1e5) / 10,
    fibers: started.count - won.count - lost.count,
    sockets: process.getActiveResourcesInfo().filter((kind) => kind === "TCPSocketWrap").length,
    storeKB: Math.round((statSync(filename).size + statSync(`${filename}-wal`).size) / 1000),
  }
})

/** The middle of the last third may exceed that of the second by a tenth, and by two for small counts. */
const hasLevelled = (values) => {
  const [second, last] = [1, 2].map((third) => values.slice(10 * third, 10 * third + 10).toSorted((a, b) => a - b)[5])
  return last <= 1.1 * second + 2
}

const watch = Effect.gen(function* () {
  const [start, samples] = [yield* Clock.currentTimeMillis, []]
  yield* Effect.forkScoped(Effect.orDie(Supervision.join))
  for (let at = 1; at <= SAMPLES; at++) {
    yield* Effect.sleep(Math.max(0, start + (at * minutes * 60_000) / SAMPLES - (yield* Clock.currentTimeMillis)))
    samples.push(yield* sample)
    console.log(`minute ${((at * minutes) / SAMPLES).toFixed(1)}`, samples.at(-1))
  }
  const truth = yield* Effect.promise(() => node.order("calm down"))
  yield* Effect.timeout(
    Effect.forEach(["second", "eager"], (name) => RootChainCoordinator.awaitHeight(name, truth.head + 1)),
    "2 minutes",
  )
  const books = yield* Effect.flatMap(SqlClient, (sql) => sql`SELECT * FROM books`)
  console.log({ ...truth, crashes })
  return [
    ...books
      .filter(({ count, sum }) => count !== truth.count || sum !== truth.sum)
      .map((row) => `${JSON.stringify(row)} is wrong`),
    ...Object.keys(samples[0])
      .filter((key) => !hasLevelled(samples.map((one) => one[key])))
      .map((key) => `${key} keeps growing`),
  ]
})

const Books = Layer.effectDiscard(
  Effect.flatMap(SqlClient, (sql) =>
    Effect.zipRight(
      sql`CREATE TABLE books (name TEXT, count INTEGER, sum INTEGER)`,
      sql`INSERT INTO books VALUES ('first', 0, 0), ('second', 0, 0), ('eager', 0, 0)`,
    ),
  ),
)
const live = App.pipe(
  Layer.provide(Books),
  Layer.provideMerge(Layer.merge(Chain.layer({ endpoints: [node.ws] }), SqliteStore.layer({ filename }))),
  Layer.provideMerge(Supervision.layer()),
)

try {
  const problems = await watch.pipe(
    Effect.scoped,
    Effect.provide(live),
    Logger.withMinimumLogLevel(LogLevel.Error),
    Effect.runPromise,
  )
  console.log(
    problems.length === 0 ? "The books agree with the chain, and everything has levelled off." : problems.join("\n"),
  )
  process.exitCode = problems.length === 0 ? 0 : 1
} finally {
  node.stop()
  rmSync(folder, { recursive: true })
}
