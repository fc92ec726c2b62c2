/**
 * The listener of journal.ts. It starts at the first height that it is sent, and reports when each is done.
 * It is plain JavaScript, so that no compiler counts toward its memory.
 */
import { on } from "node:events"
import * as Chain from "chainwarden/Chain"
import * as Listener from "chainwarden/Listener"
import * as RootChainCoordinator from "chainwarden/RootChainCoordinator"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Supervision from "chainwarden/Supervision"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"

const { url, filename, filter } = JSON.parse(process.argv[2])
const messages = on(process, "message")
const next = async () => (await messages.next()).value[0]
process.send("ready")
const first = await next()
const startedAt = performance.now()
let delivered = 0

const following = Effect.gen(function* () {
  const handler = () => Effect.sync(() => delivered++)
  yield* Listener.start({ name: "bench", ...filter, handler })
  for (let height = first; height !== "stop"; height = yield* Effect.promise(next)) {
    yield* RootChainCoordinator.awaitHeight("bench", height)
    const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage()
    const cpuMillis = (userCPUTime + systemCPUTime) / 1000
    process.send({ delivered, cpuMillis, peakBytes: maxRSS * 1024, millis: performance.now() - startedAt })
  }
})
await Effect.scoped(following).pipe(
  Effect.provide([Chain.layer({ endpoints: [url] }), SqliteStore.layer({ filename })]),
  Effect.provide(Supervision.layer()),
  Logger.withMinimumLogLevel(LogLevel.Warning),
  Effect.runPromise,
)
process.disconnect()
