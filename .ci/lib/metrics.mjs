// The metrics of the built package, with their types and labels. Labels are known only once a metric has a value, so
// this runs a small program, and then checks against the source that it has missed none.
import { readFileSync } from "node:fs"
import { Effect, Layer, Logger, LogLevel, Metric } from "effect"
import { filesIn } from "./project.mjs"

const DECLARED = /(?<=(?:counter|gauge|histogram|summary|frequency)\(\s*")chainwarden_\w+/g

const declared = () => filesIn("src", /\.ts$/).flatMap((file) => readFileSync(file, "utf8").match(DECLARED) ?? [])

const internal = (path) => import(`../../dist/internal/${path}.js`)

/** What needs a faulty node or a funded account is recorded through its meter. */
const recordRareOnes = async () => {
  const [Rpc, Tx] = [await internal("rpc/metrics"), await internal("transactor/metrics")]
  const { make: label } = await import("effect/MetricLabel")
  const [endpoint, transactor] = [Rpc.make("endpoint", [label("chain", "chain")]), Tx.make("transactor")]
  for (const record of [endpoint.disconnect, endpoint.resubscribe, endpoint.malformed]) record()
  Effect.runSync(
    Effect.all([
      Metric.increment(Rpc.dropped),
      transactor.count("mined"),
      transactor.pending(0),
      transactor.paid(1n),
      transactor.balance(1n),
    ]),
  )
}

/** Runs a listener, a task and a child that crashes, through reorgs, until every one of `names` has a value. */
const record = async (names) => {
  const { Listener, MemoryStore, Supervision, Task } = await import("chainwarden")
  const [StatusServer, TestChain] = [await import("chainwarden/StatusServer"), await import("chainwarden/TestChain")]
  const task = Task.make({ name: "task", handler: () => Effect.void })
  const missing = Effect.map(Metric.snapshot, (all) =>
    names.filter((name) => !all.some(({ metricKey }) => metricKey.name === name)),
  )
  const program = Effect.gen(function* () {
    const chain = yield* TestChain.make()
    yield* chain.mine(3)
    yield* Layer.mergeAll(
      StatusServer.alarms({ pollInterval: "20 millis" }),
      Listener.layer({ name: "listener", fromBlock: 0 }),
      Task.layer(task),
      Layer.effectDiscard(Task.enqueue(task, 1)),
      Supervision.worker({ name: "crashing", run: Effect.fail("down"), classify: () => "outage" }),
    ).pipe(
      Layer.provide([TestChain.layer(chain, { name: "chain" }), MemoryStore.layer]),
      Layer.provide(Supervision.layer()),
      Layer.build,
    )
    const round = Effect.all([chain.reorg(1), Effect.sleep("100 millis")])
    yield* Effect.timeoutOption(
      Effect.repeat(Effect.zipRight(round, missing), { until: (left) => left.length === 0 }),
      "30 seconds",
    )
    return yield* missing
  })
  return program.pipe(Effect.scoped, Logger.withMinimumLogLevel(LogLevel.None), Effect.runPromise)
}

/** A line for each metric: its name and labels, and its type. */
export const metricsReport = async () => {
  await recordRareOnes()
  const missing = await record(declared())
  if (missing.length > 0) throw new Error(`.ci/lib/metrics.mjs must give a value to ${missing.join(", ")}.`)
  const { format } = await internal("status/prometheus")
  const lines = Effect.runSync(Metric.snapshot)
    .filter(({ metricKey }) => metricKey.name.startsWith("chainwarden_"))
    .map((pair) => {
      const [, name, type] = /^# TYPE (\S+) (\S+)$/m.exec(format([pair]))
      const labels = pair.metricKey.tags.map(({ key }) => key).sort()
      return `${name}{${labels.join(",")}} ${type}`
    })
  return [...new Set(lines)].sort().join("\n")
}
