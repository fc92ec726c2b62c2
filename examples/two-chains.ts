/** Both ends of a bridge, under one supervisor and in one store: `npx tsx examples/two-chains.ts`. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Listener, MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Console, Deferred, Effect, Layer } from "effect"

const bridge = "0x00000000000000000000000000000000000000b1"
const abi = ["event Locked(uint256 indexed ticket, uint256 amount)", "event Minted(uint256 indexed ticket)"] as const

const program = Effect.gen(function* () {
  // Two chains in memory. In production, each `TestChain.layer` is a `Chain.layer({ name, endpoints })`.
  const home = yield* TestChain.make({ chainId: 1 })
  const rollup = yield* TestChain.make({ chainId: 8453 })
  const crossed = yield* Deferred.make<void>()

  const Locks = Listener.layer({
    name: "locks",
    address: bridge,
    abi,
    events: ["Locked"],
    fromBlock: 0,
    finalityMargin: 3,
    handler: ({ chainId, args }) =>
      Effect.gen(function* () {
        yield* Console.log(`chain ${chainId}: ticket ${args.ticket} locked ${args.amount}`)
        yield* rollup.emit({ address: bridge, abi, eventName: "Minted", args: { ticket: args.ticket } })
        yield* rollup.mine()
      }),
  }).pipe(Layer.provide(TestChain.layer(home, { name: "home" })))

  const Mints = Listener.layer({
    name: "mints",
    address: bridge,
    abi,
    events: ["Minted"],
    fromBlock: 0,
    handler: ({ chainId, args }) =>
      Effect.andThen(
        Console.log(`chain ${chainId}: ticket ${args.ticket} minted`),
        Deferred.succeed(crossed, undefined),
      ),
  }).pipe(Layer.provide(TestChain.layer(rollup, { name: "rollup" })))

  yield* home.emit({ address: bridge, abi, eventName: "Locked", args: { ticket: 7n, amount: 500n } })
  yield* home.mine(4)

  const bridging = Layer.merge(Locks, Mints).pipe(Layer.provide(MemoryStore.layer), Supervision.launch)
  yield* Effect.raceFirst(bridging, crossed)
})

NodeRuntime.runMain(program)
