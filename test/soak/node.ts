/** A test chain behind a real WebSocket. It mines ten blocks a second, forks, and drops its sockets. */
import { once } from "node:events"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Random } from "effect"
import { WebSocketServer } from "ws"
import { serving } from "../support/served.js"

const chain = await Effect.runPromise(TestChain.make())
const server = new WebSocketServer({ host: "127.0.0.1", port: 0 })
await once(server, "listening")
server.on("connection", (socket) => {
  socket.on("error", () => {})
  const closed = new Promise((done) => socket.once("close", done))
  Effect.gen(function* () {
    const link = yield* chain.endpoint.transport.open((text) => socket.send(text))
    socket.on("message", (text) => link.send(String(text)))
    yield* Effect.promise(() => closed)
  }).pipe(Effect.scoped, Effect.runFork)
})

const abi = ["event Paid(uint256 amount)"] as const
const faults = { reorgs: 0, drops: 0 }
let calm = false

const step = Effect.gen(function* () {
  const [dice, amount] = [yield* Random.next, BigInt(yield* Random.nextIntBetween(1, 1e9))]
  if (calm) return yield* chain.mine()
  yield* Effect.replicateEffect(
    chain.emit({ address: `0x${"1".repeat(40)}`, abi, eventName: "Paid", args: { amount } }),
    3,
  )
  if (dice < 0.005) {
    faults.drops++
    for (const socket of server.clients) socket.terminate()
  }
  if (dice < 0.98 || (yield* chain.head).number < 10n) return yield* chain.mine()
  faults.reorgs++
  return yield* chain.reorg(yield* Random.nextIntBetween(1, 7), { keepTransactions: dice < 0.99 })
})
Effect.runFork(Effect.withRandom(Effect.forever(Effect.delay(step, "100 millis")), Random.make(1)))

serving(server.address().port, async () => {
  calm = true
  const [logs, head] = await Effect.runPromise(Effect.all([chain.logs, chain.head]))
  return {
    ...faults,
    head: Number(head.number),
    count: logs.length,
    sum: logs.reduce((sum, log) => sum + Number(log.data), 0),
  }
})
