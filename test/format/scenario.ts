/** The chain and the program behind the checked-in stores. What `history` mines must never change. */
import { Listener, Signal, Supervision, Task, Transactor } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Layer, Redacted, Schedule } from "effect"
import { keccak256, toHex } from "viem"

const abi = [
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "event Created(address indexed child)",
] as const
const addressOf = (n) => `0x${n.toString(16).padStart(40, "0")}`
export const [FACTORY, CHILD, STRANGER, ALICE, BOB] = [0xfa, 0xc1, 0xc2, 1, 2].map(addressOf)
export const transfers = { abi, events: ["Transfer"], fromBlock: 1 } as const
export const payment = { to: BOB, value: 17n, key: "invoice-17" }

/** A payload with each kind of value that a store keeps. */
export const invoice = (id) => ({
  id,
  amount: 2n ** 200n,
  memo: "naïve 'quoted' \\ \u0000 🙂",
  bytes: Uint8Array.of(0, 255),
  date: new Date(86_400_000),
  nothing: undefined,
})

/** Adds a pending transfer. */
export const transfer = (chain, value, address = CHILD) =>
  chain.emit({ address, abi, eventName: "Transfer", args: { from: ALICE, to: BOB, value: BigInt(value) } })

/** Block 1 announces a contract, which transfers 1, 2 and 3 in blocks 2, 3 and 4. */
export const history = Effect.gen(function* () {
  const chain = yield* TestChain.make({ chainId: 31337, finalityDepth: 64 })
  yield* chain.emit({ address: FACTORY, abi, eventName: "Created", args: { child: CHILD } })
  yield* chain.mine()
  for (const value of [1, 2, 3]) yield* Effect.zipRight(transfer(chain, value), chain.mine())
  return chain
})

/** Has the chain's node take transactions and mine none. It gives the list of the bytes that it was sent. */
export const mempool = (chain, gwei) =>
  Effect.gen(function* () {
    const sent = []
    const answers = {
      eth_gasPrice: () => toHex(gwei * 10n ** 9n),
      eth_maxPriorityFeePerGas: () => toHex(gwei * 10n ** 8n),
      eth_getBalance: () => toHex(10n ** 20n),
      eth_estimateGas: () => toHex(21_000),
      eth_getTransactionCount: () => "0x0",
      eth_sendRawTransaction: (raw) => sent.push(raw) && keccak256(raw),
    }
    yield* (yield* chain.node()).intercept(({ method, params }, next) =>
      method in answers ? Effect.sync(() => ({ result: answers[method](params[0]) })) : next(),
    )
    return sent
  })

/** The program, and what its handlers saw: a retraction has a minus. While `faulty`, one event and one job fail. */
export const program = ({ faulty }) => {
  const saw = { payments: [], picky: [], ticks: [], payouts: [] }
  const note = (list, value) => Effect.sync(() => list.push(value))
  const lasting = { keepDone: "36500 days", retry: Schedule.stop } as const
  const Payout = Task.make({
    ...lasting,
    name: "payout",
    key: ({ id }) => id,
    group: () => "alice",
    handler: (job) => (faulty && job.id === "dead" ? Effect.fail(new Error("No funds")) : note(saw.payouts, job)),
  })
  const Tick = Task.make({
    ...lasting,
    name: "tick",
    handler: ({ number }) => note(saw.ticks, Number(number)),
    onRetract: ({ number }) => note(saw.ticks, -Number(number)),
  })
  const layer = Layer.mergeAll(
    Listener.layer({
      ...transfers,
      name: "payments",
      factory: { address: FACTORY, abi, event: "Created", argument: "child" },
      handler: ({ args }) => note(saw.payments, Number(args.value)),
      onRetract: ({ args }) => note(saw.payments, -Number(args.value)),
    }),
    Listener.layer({
      ...transfers,
      name: "picky",
      address: CHILD,
      onError: "park",
      handler: ({ args }) =>
        faulty && args.value === 1n ? Effect.fail(new Error("Too small")) : note(saw.picky, Number(args.value)),
      onRetract: ({ args }) => note(saw.picky, -Number(args.value)),
    }),
    Signal.blocks({ name: "ticks", every: 2, fromBlock: 1, tasks: [Tick] }),
    Task.layer(Tick),
    Task.layer(Payout),
    Transactor.layer({ account: Redacted.make(toHex(1, { size: 32 })), resendAfter: "1 hour" }),
  )
  const on = (chain) => layer.pipe(Layer.provideMerge(TestChain.layer(chain)), Layer.provideMerge(Supervision.layer()))
  return { saw, Payout, on }
}

/** Waits until a condition holds. */
export const until = (condition) =>
  Effect.gen(function* () {
    while (!(yield* Effect.isEffect(condition) ? condition : Effect.sync(condition))) yield* Effect.sleep(20)
  }).pipe(Effect.timeoutFail({ duration: "90 seconds", onTimeout: () => new Error(`Never true: ${condition}`) }))

/** Waits until a queue has so many jobs in some states. */
export const untilJobs = (queue, wanted) =>
  until(Effect.map(Task.counts(queue), (counts) => Object.keys(wanted).every((key) => counts[key] === wanted[key])))
