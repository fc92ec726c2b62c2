/**
 * The process that the trial kills. It remembers nothing but the pool's store, so each start orders everything again.
 * It prints each key that the pool has accepted, and ends when all are confirmed.
 */
import { setTimeout as sleep } from "node:timers/promises"
import * as Chain from "chainwarden/Chain"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Supervision from "chainwarden/Supervision"
import * as Transactor from "chainwarden/Transactor"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Schedule from "effect/Schedule"
import type { Hex, LocalAccount } from "viem"
import { privateKeyToAccount } from "viem/accounts"
import { depositKey, HOT_KEYS, type Orders, payment, VAULT } from "./books.js"

/** What standard input holds, as JSON. */
export interface Setup extends Orders {
  readonly endpoints: ReadonlyArray<string>
  readonly filename: string
  readonly confirmations: number
}

const SIGNING_MILLIS = 200

const slowSigner = (key: Hex): LocalAccount => {
  const account = privateKeyToAccount(key)
  return { ...account, signTransaction: (tx) => sleep(SIGNING_MILLIS).then(() => account.signTransaction(tx)) }
}

/** The failures after which the manual says to send again with the same key. Any other ends the trial. */
const mayPass = (error: Transactor.SendFailure | Transactor.AwaitFailure): boolean =>
  error._tag === "RpcError" ||
  (error._tag === "TransactionError" && ["timeout", "not-running", "outcome-unknown"].includes(error.reason))

const carryOut = (request: Transactor.Request) =>
  Transactor.send(request).pipe(
    Effect.tap(() => console.log(request.key)),
    Effect.flatMap((handle) => handle.await),
    Effect.tapError((error) => Effect.logWarning(`${request.key}: ${error.message}`)),
    Effect.retry({ while: mayPass, schedule: Schedule.spaced(200) }),
  )

const inTenWaves = (requests: ReadonlyArray<Transactor.Request>) =>
  Effect.forEach(requests, carryOut, { concurrency: Math.max(8, Math.ceil(requests.length / 10)), discard: true })

const run = ({ sends, deposits, endpoints, filename, confirmations }: Setup) => {
  const payments = Array.from({ length: sends }, (_, id) => payment(id))
  const sweeps = deposits.map((from) => ({ key: `sweep-${from}`, from, to: VAULT, value: "all" as const }))
  const services = Transactor.layerPool({
    accounts: HOT_KEYS.map(slowSigner),
    findAccount: (address) => Effect.sync(() => slowSigner(depositKey(deposits.indexOf(address)))),
    confirmations,
    resendAfter: "5 seconds",
  }).pipe(
    Layer.provide([Chain.layer({ endpoints, pollInterval: 200, reorgWindow: 32 }), SqliteStore.layer({ filename })]),
    Layer.provide(Supervision.layer()),
  )
  return Effect.all([inTenWaves(payments), inTenWaves(sweeps)], { concurrency: 2 }).pipe(
    Effect.provide(services),
    Effect.provide(Logger.replace(Logger.defaultLogger, Logger.withConsoleError(Logger.logfmtLogger))),
    Logger.withMinimumLogLevel(LogLevel.Warning),
  )
}

const chunks: Array<Buffer> = await process.stdin.toArray()
await Effect.runPromise(run(JSON.parse(Buffer.concat(chunks).toString())))
