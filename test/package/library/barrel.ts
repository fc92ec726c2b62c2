/** A user's library that exports what chainwarden gives it. Its declarations must be able to name every type. */
import {
  Abi,
  Actor,
  Chain,
  ChainEvent,
  Contract,
  CrossChecker,
  Listener,
  MemoryStore,
  PriceFeed,
  Replayer,
  RootChainCoordinator,
  RpcPool,
  Signal,
  Subscription,
  Supervision,
  Task,
  Transactor,
} from "chainwarden"
import { Effect, Layer, Redacted, Schema } from "effect"

const abi = [
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "function balanceOf(address owner) view returns (uint256)",
  "function transfer(address to, uint256 value) returns (bool)",
] as const
const address = "0x00000000000000000000000000000000000000aa"

export const filter = Abi.filter({ abi })
export const artifact = Abi.loadArtifact("Token.json")
export const counter = Actor.make({
  name: "counter",
  init: Effect.succeed(0),
  handlers: { add: (state, by: number) => Effect.succeed({ state: state + by, reply: state }) },
})
export const chain = Chain.layer({ endpoints: [] })
export const head = Chain.head
export const hash = Effect.map(Chain.head, ({ hash }) => hash)
export const block = Chain.block()
export const schema = Schema.Array(ChainEvent.Schema)
export const token = Contract.make({ abi, address })
export const balance = Effect.flatMap(token, (token) => token.call("balanceOf", [address]))
export const sent = Effect.flatMap(token, (token) => token.send("transfer", [address, 1n]))
export const watched = Effect.flatMap(token, (token) => token.filter())
export const audit = CrossChecker.range({ abi, fromBlock: 1, toBlock: 2 })
export const listener = Listener.layer({ name: "a", abi, handler: ({ args }) => Listener.follow(args.to) })
export const started = Listener.start({ name: "a", abi })
export const stream = Listener.stream({ abi })
export const store = MemoryStore.make
export const source = PriceFeed.chainlink({ address, maxAge: "1 hour" })
export const prices = PriceFeed.layer({ assets: { ETH: { main: source } } })
export const updates = PriceFeed.updates()
export const replay = Replayer.run({ abi })
export const forked = Replayer.fork({ name: "a", abi })
export const member = RootChainCoordinator.join({ name: "a" })
export const pool = RpcPool.layer({ endpoints: [] })
export const connections = RpcPool.events
export const verified = Task.use(Signal.verified)
export const task = Task.make({ name: "a", middleware: verified, handler: (_: ChainEvent.Of<typeof abi>) => head })
export const workers = Task.layer(task)
export const letters = Task.deadLetters(task)
export const signal = Signal.events({ name: "a", abi, tasks: [task] })
export const pending = Subscription.newPendingTransactions()
export const worker = Supervision.worker({ name: "a", run: Effect.never })
export const group = Supervision.group({ name: "a", children: [worker, listener] })
export const events = Supervision.events
export const restart = Supervision.restart("a")
export const transactor = Transactor.layer({ account: Redacted.make("") })
export const program = Supervision.launch(Layer.provide([chain, MemoryStore.layer])(Layer.merge(signal, workers)))
