import { readFileSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import { Listener, MemoryStore, Supervision, Task } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import * as TestChain from "chainwarden/TestChain"
import { Context, Effect, Layer, Metric, MetricBoundaries } from "effect"
import { format } from "../../src/internal/status/prometheus.js"
import { abi, address, get, lint, paid, program, quiet, until } from "./support.js"

const promtool = program(["promtool"], "the format of /metrics")

/** A scrape of a program whose listener is stuck at block 1 of 10, after a reorg. */
const scrape = Effect.gen(function* () {
  const chain = yield* TestChain.make()
  yield* Effect.all([chain.mine(), chain.emit(paid(1n)), chain.mine(8)])
  const task = Task.make({ name: "scraped", handler: () => Effect.void })
  const context = yield* Layer.mergeAll(
    StatusServer.layer({ port: 0 }),
    Listener.layer({ name: "stuck", address, abi, fromBlock: 0, handler: () => Effect.fail("no") }),
    Task.layer(task),
    Layer.effectDiscard(Task.enqueue(task, 1)),
  ).pipe(
    Layer.provide([TestChain.layer(chain, { name: "scraped" }), MemoryStore.layer]),
    Layer.provide(Supervision.layer()),
    Layer.build,
  )
  const metrics = get(`${Context.get(context, StatusServer.StatusServer).url}/metrics`)
  yield* until(metrics, ({ body }) => body.includes('handler_failures_total{listener="stuck"}'))
  yield* chain.reorg(1)
  return yield* until(metrics, ({ body }) => body.includes('{chain="scraped",tag="latest"} 10'))
}).pipe(quiet)

it.scopedLive("counts a stuck listener's backlog at the time of the scrape", () =>
  Effect.map(scrape, ({ body, headers }) => {
    expect(headers["content-type"]).toContain("text/plain; version=0.0.4")
    expect(body).toMatch(/^chainwarden_listener_behind_blocks\{listener="stuck"\} (9|10|11)$/m)
    for (const series of ['reorgs_total{chain="scraped"}', 'endpoint_up{chain="scraped",'])
      expect(body).toContain(series)
    expect(body).toMatch(/^chainwarden_rpc_call_duration_seconds_bucket\{.*le="\+Inf".*\} \d+$/m)
  }),
)

it.runIf(promtool)("passes promtool check metrics", async () => {
  const { body } = await Effect.runPromise(Effect.scoped(scrape))
  expect(lint(promtool!, body)).toEqual({ status: 0, output: "" })
})

it("writes each kind of metric, whatever its name and labels", () => {
  const histogram = Metric.histogram("own_wait_seconds", MetricBoundaries.fromIterable([1]), "Waits.")
  const summary = Metric.summary({ name: "own_size", maxAge: "1 hour", maxSize: 9, error: 0, quantiles: [0.5] })
  Metric.tagged(Metric.counter("own.jobs", { incremental: true }), "a-b", 'x"\\\ny').unsafeUpdate(2, [])
  Metric.counter("own_depth", { bigint: true, description: "Two\nlines." }).unsafeUpdate(-3n, [])
  Metric.gauge("own_limit").unsafeUpdate(Number.NEGATIVE_INFINITY, [])
  Metric.frequency("own_words").unsafeUpdate("hello", [])
  summary.unsafeUpdate(4, [])
  for (const value of [0.5, 2]) histogram.unsafeUpdate(value, [])

  const text = format(Effect.runSync(Metric.snapshot).filter((pair) => pair.metricKey.name.startsWith("own")))
  for (const part of [
    '# TYPE own_jobs_total counter\nown_jobs_total{a_b="x\\"\\\\\\ny"} 2\n',
    "# HELP own_depth Two\\nlines.\n# TYPE own_depth gauge\nown_depth -3\n",
    "own_limit -Inf\n",
    'own_words_total{key="hello"} 1\n',
    "own_size_sum 4\nown_size_count 1\n",
    'own_wait_seconds_bucket{le="1"} 1\nown_wait_seconds_bucket{le="+Inf"} 2\nown_wait_seconds_sum 2.5\n',
  ]) {
    expect(text).toContain(part)
  }
})

it("lists every metric in the manual, with its labels", () => {
  const read = (file: string) => readFileSync(new URL(`../../${file}`, import.meta.url), "utf8")
  const rows = [...read("docs/operations.md").matchAll(/^\| `(chainwarden_\w+)`[^|]*\|([^|]*)\|/gm)]
  const listed = rows.map(([, name, labels]) => `${name}{${(labels!.match(/\w+/g) ?? []).sort()}}`)
  expect(listed.sort()).toEqual(read(".ci/reports/metrics.txt").match(/^\S+/gm))
})
