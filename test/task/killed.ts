/** A process that feeds a task from a made-up chain with reorgs, and works on it. It says when it has made progress. */
import { SqlClient } from "@effect/sql"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Store } from "chainwarden/Store"
import * as Supervision from "chainwarden/Supervision"
import * as Task from "chainwarden/Task"
import { Effect, Layer, Logger, LogLevel, Option, Schedule } from "effect"
import { changeFor, retractionFor } from "../../src/internal/task/payload.js"

const task = Task.make({
  name: "t",
  concurrency: 4,
  lease: 300,
  retry: Schedule.intersect(Schedule.spaced(5), Schedule.recurs(2)),
  handler: (n: number, job) =>
    Effect.gen(function* () {
      yield* Effect.sleep(10)
      if (n % 10 === 1 || (n % 3 === 0 && job.attempt === 1)) return yield* Effect.fail("no")
      yield* (yield* SqlClient.SqlClient)`INSERT INTO answers VALUES (${n})`
    }),
})

const feed = Effect.gen(function* () {
  const store = yield* Store
  const from = Option.match(yield* store.read("feed"), { onNone: () => 0, onSome: ({ version }) => version })
  for (let n = from; n < 100; n++) {
    const orphaned = n % 5 === 4 ? [retractionFor(task, `${n - 2}`)] : []
    const jobs = [...orphaned, yield* changeFor(task, n, { source: `${n}` })]
    yield* store.commit({ name: "feed", version: n, value: "", jobs })
    if (n === from + 20) console.log("progress")
    yield* Effect.sleep(3)
  }
  yield* Effect.repeat(Effect.delay(Task.counts(task), 10), { until: (it) => it.waiting + it.running === 0 })
})

await Effect.flatMap(SqlClient.SqlClient, (sql) => sql`CREATE TABLE IF NOT EXISTS answers (n INTEGER)`).pipe(
  Effect.zipRight(Effect.provide(feed, Layer.provide(Task.layer(task), Supervision.layer()))),
  Effect.provide(SqliteStore.layer({ filename: process.argv[2]! })),
  Logger.withMinimumLogLevel(LogLevel.None),
  Effect.runPromise,
)
