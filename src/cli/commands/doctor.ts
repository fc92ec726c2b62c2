/** `chainwarden doctor` */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as PoolOptions from "../../internal/rpc/options.js"
import type { Endpoint } from "../../internal/rpc/types.js"
import * as Watch from "../../internal/shared/watch.js"
import * as RpcPool from "../../RpcPool.js"
import * as Supervision from "../../Supervision.js"
import { probe } from "../doctor/probe.js"
import { describe, faults, type Report } from "../doctor/view.js"
import { CliError, finite } from "../error.js"
import { print, printJson } from "../output/stdout.js"
import type * as Catalog from "../usage/catalog.js"
import type { Input } from "../usage/spec.js"

const TIMEOUT_MILLIS = 10_000

/** Each endpoint has a pool of its own, so that one on another chain is probed and not set aside. */
const examine = (url: string, { name, kind }: PoolOptions.EndpointSettings, timeout: number): Effect.Effect<Report> => {
  const title = { name, transport: kind }
  return Effect.gen(function* () {
    const { pool } = yield* RpcPool.RpcPool
    const endpoint = pool.endpoints[0] as Endpoint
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
export const doctor = (flags: Input<typeof Catalog.doctor>): Effect.Effect<void, unknown> =>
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
