/** Follows every pool that a factory creates, and no other: `npx tsx examples/factory.ts`. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Listener, MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Console, Effect, Layer } from "effect"

const factoryAbi = ["event PoolCreated(address pool)"] as const
const poolAbi = ["event Swap(uint256 amount)"] as const

const factory = "0x00000000000000000000000000000000000000f0"
const first = "0x00000000000000000000000000000000000000a1"
const second = "0x00000000000000000000000000000000000000a2"
const impostor = "0x00000000000000000000000000000000000000ee"

const program = Effect.gen(function* () {
  const chain = yield* TestChain.make()
  const create = (pool: `0x${string}`) =>
    chain.emit({ address: factory, abi: factoryAbi, eventName: "PoolCreated", args: { pool } })
  const swap = (address: `0x${string}`, amount: bigint) =>
    chain.emit({ address, abi: poolAbi, eventName: "Swap", args: { amount } })

  // A pool's first swap may be in the very block that creates it.
  yield* Effect.all([create(first), swap(first, 10n), chain.mine()])
  yield* Effect.all([create(second), swap(impostor, 999n), chain.mine()])
  yield* Effect.all([swap(second, 20n), swap(first, 30n), chain.mine()])

  const swaps = Listener.start({
    name: "swaps",
    factory: { address: factory, abi: factoryAbi, event: "PoolCreated", argument: "pool" },
    abi: poolAbi,
    fromBlock: 0,
    toBlock: 3,
    handler: ({ blockNumber, address, args }) =>
      Console.log(`block ${blockNumber}: ${args.amount} swapped in ${address}`),
  })

  const Services = Layer.merge(TestChain.layer(chain), MemoryStore.layer).pipe(Layer.provideMerge(Supervision.layer()))
  const { followed } = yield* swaps.pipe(
    Effect.flatMap((listener) => listener.await),
    Effect.scoped,
    Effect.provide(Services),
  )
  yield* Console.log(`Followed ${followed} pools.`)
})

NodeRuntime.runMain(program)
