/** A listener inside an @effect/platform backend: `npx tsx examples/http-backend.ts`. It runs until Ctrl-C. */
import { createServer } from "node:http"
import { HttpRouter, HttpServer, HttpServerResponse } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Listener, MemoryStore, Supervision } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import * as TestChain from "chainwarden/TestChain"
import { Config, Effect, Layer, Ref, Schedule } from "effect"

const shop = "0x00000000000000000000000000000000000000aa"
const abi = ["event Paid(uint256 indexed order, uint256 amount)"] as const

/** The backend's own service. The listener writes it, and a route reads it. */
class Takings extends Effect.Service<Takings>()("Takings", { effect: Effect.all({ total: Ref.make(0n) }) }) {}

const add = (amount: bigint) => Effect.flatMap(Takings, ({ total }) => Ref.update(total, (sum) => sum + amount))

const Payments = Listener.layer({
  name: "payments",
  address: shop,
  abi,
  fromBlock: 0,
  handler: (event) => add(event.args.amount),
  onRetract: (event) => add(-event.args.amount),
})

const takings = Effect.gen(function* () {
  const { total } = yield* Takings
  return yield* HttpServerResponse.json({ total: `${yield* total}` })
})

/** The backend's routes, with the status page, probes and metrics under /ops. */
const Routes = Layer.unwrapScoped(
  Effect.gen(function* () {
    const ops = yield* StatusServer.routes()
    const url = yield* HttpServer.addressFormattedWith(Effect.succeed)
    yield* Effect.log(`Try ${url}/takings and ${url}/ops/`)
    return HttpRouter.empty.pipe(HttpRouter.get("/takings", takings), HttpRouter.mount("/ops", ops), HttpServer.serve())
  }),
)

const Server = NodeHttpServer.layerConfig(createServer, {
  host: Config.succeed("127.0.0.1"),
  port: Config.integer("PORT").pipe(Config.withDefault(3000)),
})

/** A chain in memory with a payment a second. In production: `Chain.layer({ endpoints })`. */
const Network = Layer.unwrapScoped(
  Effect.gen(function* () {
    const chain = yield* TestChain.make()
    const pay = chain.emit({ address: shop, abi, eventName: "Paid", args: { order: 1n, amount: 25n } })
    yield* pay.pipe(Effect.andThen(chain.mine()), Effect.repeat(Schedule.spaced("1 second")), Effect.forkScoped)
    return TestChain.layer(chain)
  }),
)

const Backend = Layer.merge(Routes, Payments).pipe(
  Layer.provide([Server, Network, Takings.Default, MemoryStore.layer]),
  Layer.provideMerge(Supervision.layer()),
)

// `join` fails if the tree gives up, which ends the backend too. Leave it out to go on serving regardless.
Supervision.join.pipe(Effect.provide(Backend), NodeRuntime.runMain)
