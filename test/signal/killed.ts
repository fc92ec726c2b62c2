/** A service with a signal and two fallible tasks. It prints a line whenever an attempt begins. */
import { SqlClient } from "@effect/sql"
import * as Chain from "chainwarden/Chain"
import * as Signal from "chainwarden/Signal"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Supervision from "chainwarden/Supervision"
import * as Task from "chainwarden/Task"
import { Effect, Layer, Logger, LogLevel, Schedule } from "effect"

const [endpoint, filename] = process.argv.slice(2)

const task = (name: string, options: object) =>
  Task.make({
    name,
    concurrency: 3,
    lease: "1 second",
    retry: Schedule.intersect(Schedule.spaced(50), Schedule.recurs(2)),
    handler: ({ args }: any, job) =>
      Effect.gen(function* () {
        console.log("attempt")
        yield* Effect.sleep(30)
        if (args.n % 7n === 0n || (args.n % 3n === 0n && job.attempt === 1)) return yield* Effect.fail("no")
        yield* (yield* SqlClient.SqlClient)`INSERT INTO answers VALUES (${name}, ${job.key})`
      }),
    ...options,
  })
const tasks = [
  task("by-id", { middleware: Task.use(Signal.verified), onRetract: () => Effect.void }),
  task("by-number", { key: ({ args }: any) => `${args.n}` }),
]
const asks = Signal.events({ name: "asks", abi: ["event Asked(uint256 n)"], fromBlock: 0, tasks })

await Layer.mergeAll(asks, ...tasks.map(Task.layer)).pipe(
  Layer.provide([Chain.layer({ endpoints: [endpoint] }), SqliteStore.layer({ filename })]),
  Supervision.launch,
  Logger.withMinimumLogLevel(LogLevel.None),
  Effect.runPromise,
)
