/** Event → gate → two tasks, on a chain in memory. Run it with `npx tsx examples/tasks.ts`. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { type ChainEvent, MemoryStore, Supervision, Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Layer, Schedule } from "effect"

const address = "0x5fbdb2315678afecb367f032d93f642f64180aa3"
const abi = ["event Paid(string invoice, uint256 amount)"] as const
type Paid = ChainEvent.ChainEvent<"Paid", { readonly invoice: string; readonly amount: bigint }>

const Ship = Task.make({
  name: "ship",
  key: ({ args }: Paid) => args.invoice,
  middleware: Task.use(Signal.verified),
  handler: ({ args }) => Effect.log(`Shipped ${args.invoice}`),
  onRetract: ({ args }) => Effect.log(`Recalled ${args.invoice}`),
})

const Thank = Task.make({
  name: "thank",
  retry: Schedule.intersect(Schedule.exponential("200 millis"), Schedule.recurs(5)),
  handler: ({ args }: Paid, job) =>
    job.attempt === 1 ? Effect.fail("the mail server is busy") : Effect.log(`Thanked for ${args.invoice}`),
})

const Payments = Signal.events({
  name: "payments",
  address,
  abi,
  fromBlock: 0,
  gate: ({ args }) => args.amount >= 100n,
  tasks: [Ship, Thank],
})

Effect.gen(function* () {
  const chain = yield* TestChain.make()
  for (const [invoice, amount] of Object.entries({ "A-1": 250n, "A-2": 1n, "A-3": 900n })) {
    yield* chain.emit({ address, abi, eventName: "Paid", args: { invoice, amount } })
  }
  yield* chain.mine()

  const App = Layer.mergeAll(Payments, Task.layer(Ship), Task.layer(Thank)).pipe(Layer.provide(TestChain.layer(chain)))
  const finished = Effect.repeat(Effect.delay(Effect.forEach([Ship, Thank], Task.counts), "50 millis"), {
    until: (counts) => counts.every(({ done }) => done === 2),
  })
  yield* Effect.raceFirst(Supervision.launch(App), finished)
}).pipe(Effect.provide(MemoryStore.layer), NodeRuntime.runMain)
