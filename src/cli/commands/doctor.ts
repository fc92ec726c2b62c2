/** `chainwarden doctor`: probes each endpoint, reports what it can do, and says whether a listener could use it. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { type Finding, type Findings, probe } from "../../internal/chain/probe.js"
import * as PoolOptions from "../../internal/rpc/options.js"
import * as Watch from "../../internal/shared/watch.js"
import { counted, grouped } from "../../internal/shared/words.js"
import * as RpcPool from "../../RpcPool.js"
import * as Supervision from "../../Supervision.js"
import { CliError, finite } from "../error.js"
import { print, printJson } from "../output/stdout.js"
import { oneLine, table } from "../text.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

/** One endpoint: what it can do, or why it cannot be used at all. */
type Report = { readonly name: string; readonly transport: string } & (
  | { readonly problem: string }
  | ({ readonly chainId: number } & Findings)
)

const words = <A>(finding: Finding<A>, say: (value: A) => string, otherwise = ""): string =>
  "value" in finding ? say(finding.value) : `no (${finding.problem})${otherwise && `. ${otherwise}`}`

const block = (number: number): string => `block ${grouped(number)}`
const yes = (): string => "yes"
const since = (first: number): string => (first <= 1 ? "all blocks" : `from ${block(first)}`)

const rows = (report: { readonly chainId: number } & Findings): ReadonlyArray<readonly [string, string]> => [
  ["chain id", `${report.chainId}`],
  ["client", words(report.client, (name) => name)],
  ["latency", `${grouped(report.latencyMillis)} ms`],
  ["head", words(report.head, ({ number, ageSeconds }) => `${block(number)}, ${grouped(ageSeconds)} s old`)],
  ["safe tag", words(report.safe, block, "Give the finality margin in blocks.")],
  ["finalized tag", words(report.finalized, block, "Give the finality margin in blocks.")],
  ["logs by block hash", words(report.logsByHash, yes)],
  ["range cap", words(report.maxBlockRange, (cap) => (cap === null ? "none found" : counted(cap, "block")))],
  ["head subscription", words(report.subscriptions.newHeads, yes, "Heads will be polled.")],
  ["log subscription", words(report.subscriptions.logs, yes, "Eager delivery needs it.")],
  ["log history", words(report.logsFrom, since)],
  ["state history", words(report.stateFrom, (first) => (first <= 1 ? "all blocks (archive)" : since(first)))],
]

/** One endpoint's report. */
const describe = (report: Report): string =>
  `${report.name} (${report.transport})\n${
    "problem" in report
      ? `  unusable: ${oneLine(report.problem)}`
      : table(rows(report).map(([name, text]) => [`  ${name}`, text]))
  }`

/** What keeps a listener from using these endpoints together, a sentence each. */
const faults = (reports: ReadonlyArray<Report>, chainId: number | undefined): ReadonlyArray<string> => {
  const expected = chainId ?? reports.flatMap((report) => ("problem" in report ? [] : report.chainId))[0]
  return reports.flatMap((report) => {
    if ("problem" in report || "problem" in report.head) return `${report.name} is unusable.`
    if (report.chainId !== expected) return `${report.name} is on chain ${report.chainId}, not ${expected}.`
    return "problem" in report.maxBlockRange ? `${report.name} serves no logs.` : []
  })
}

const TIMEOUT_MILLIS = 10_000

/** Each endpoint has a pool of its own, so that one on another chain is probed and not set aside. */
const examine = (url: string, { name, kind }: PoolOptions.EndpointSettings, timeout: number): Effect.Effect<Report> => {
  const title = { name, transport: kind }
  return Effect.gen(function* () {
    const { pool } = yield* RpcPool.RpcPool
    const endpoint = yield* Effect.fromNullable(pool.endpoints[0])
    yield* Effect.timeoutOption(
      Watch.until([pool.changes], () => endpoint.status().state !== "connecting"),
      timeout,
    )
    const { state, lastError = `no answer in ${timeout} ms` } = endpoint.status()
    if (state !== "up") return { ...title, problem: lastError }
    return { ...title, chainId: yield* pool.chainId, ...(yield* probe(endpoint)) }
  }).pipe(
    Effect.provide(
      Layer.provide(RpcPool.layer({ endpoints: [{ url, name }], attemptTimeout: timeout }), Supervision.layer()),
    ),
    Effect.catchAll(({ message }) => Effect.succeed({ ...title, problem: message })),
    // The report says all that the logs would.
    Logger.withMinimumLogLevel(LogLevel.None),
  )
}

/** Probes each endpoint. */
export const doctor: Body<typeof Catalog.doctor> = (flags) =>
  Effect.gen(function* () {
    const { rpc, chainId, attemptTimeout: timeout = TIMEOUT_MILLIS } = flags
    const { endpoints } = yield* PoolOptions.check({ endpoints: rpc, chainId, attemptTimeout: timeout })
    const reports = yield* Effect.forEach(endpoints, (endpoint, at) => examine(rpc[at] as string, endpoint, timeout), {
      concurrency: "unbounded",
    })
    yield* flags.json ? Effect.forEach(reports, printJson) : print(reports.map(describe).join("\n\n"))
    const found = faults(reports, chainId)
    if (found.length > 0) return yield* new CliError({ message: found.join(" "), exitCode: 1 })
  }).pipe(finite)
