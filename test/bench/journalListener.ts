/** The listener of journal.ts. It starts at the first height that it is sent, and reports when each is done. */
import { on } from "node:events"
import * as Listener from "chainwarden/Listener"
import * as RootChainCoordinator from "chainwarden/RootChainCoordinator"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect } from "effect"
import { onChain } from "./harness.js"
import { abi, TOKEN } from "./shared.js"

const { url, filename, eager } = JSON.parse(process.argv[2])
const messages = on(process, "message")
const next = async () => (await messages.next()).value[0]
process.send("ready")
const first = await next()
const startedAt = performance.now()
let delivered = 0

const following = Effect.gen(function* () {
  const handler = () => Effect.sync(() => delivered++)
  const fromBlock = { beforeHead: 0 }
  yield* Listener.start({ name: "bench", address: TOKEN, abi, events: ["Transfer"], fromBlock, eager, handler })
  for (let height = first; height !== "stop"; height = yield* Effect.promise(next)) {
    yield* RootChainCoordinator.awaitHeight("bench", height)
    const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage()
    const cpuMillis = (userCPUTime + systemCPUTime) / 1000
    process.send({ delivered, cpuMillis, peakBytes: maxRSS * 1024, millis: performance.now() - startedAt })
  }
})
await onChain(url, following, SqliteStore.layer({ filename }))
process.disconnect()
