/** The oracle itself: a request event → a task → a validated price → an answer on chain. It is a process of its own. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Chain, type ChainEvent, Supervision, Task } from "chainwarden"
import * as Contract from "chainwarden/Contract"
import * as PriceFeed from "chainwarden/PriceFeed"
import * as Signal from "chainwarden/Signal"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Transactor from "chainwarden/Transactor"
import { Config, Effect, Layer, Logger, Schedule } from "effect"
import { formatEther } from "viem"
import { oracleAbi as abi } from "./abi.js"

type Request = ChainEvent.ChainEvent<"Requested", { readonly id: bigint; readonly asset: string }>

/** Answers anew when a reorg has made an answer fail, after its job was done. */
const answerAgain = Task.make({
  name: "answer-again",
  key: ({ key, nonce }: Transactor.Reversal) => `${key}/${nonce}`,
  concurrency: 4,
  retry: Schedule.spaced("1 minute"),
  // Until no reorg can make the failed answer succeed after all, the key gives its revert, and the job is retried.
  handler: ({ key, to, data }) =>
    Effect.flatMap(Transactor.send({ key, to, data, retryFailed: true }), (transaction) => transaction.await),
})

const Reporter = Effect.map(Config.redacted("PRIVATE_KEY"), (account) =>
  Transactor.layer({
    account,
    onReversal: (reversal) => (reversal.key === undefined ? Effect.void : Task.enqueue(answerAgain, reversal)),
  }),
).pipe(Layer.unwrapEffect)

const Answers = Effect.gen(function* () {
  const oracle = yield* Contract.make({ abi, address: yield* Config.string("ORACLE") })
  const answer = Task.make({
    name: "answer",
    // A request that a reorg moves to another block keeps its id, and so its job.
    key: ({ args }: Request) => `${args.id}`,
    middleware: Task.use(Signal.verified),
    concurrency: 4,
    lease: "3 seconds",
    retry: Schedule.spaced("1 second"),
    handler: ({ args }, job) =>
      Effect.gen(function* () {
        const { price, slot } = yield* PriceFeed.price(args.asset)
        // With this key, a job that runs again gets the transaction that it has already sent, unless that
        // has failed for good.
        const transaction = yield* oracle.send("answer", [args.id, price], {
          key: `answer/${job.key}`,
          retryFailed: true,
        })
        yield* Effect.log(`request ${args.id}: ${formatEther(price)} from ${slot}, nonce ${transaction.nonce}`)
        yield* transaction.await
      }),
  })
  const { address } = oracle
  const requests = Signal.events({
    name: "requests",
    address,
    abi,
    events: ["Requested"],
    fromBlock: 0,
    tasks: [answer],
  })
  return Layer.mergeAll(Task.layer(answer), Task.layer(answerAgain), requests)
}).pipe(Layer.unwrapEffect)

const Prices = Effect.gen(function* () {
  const maxAge = "1 hour"
  const ETH = {
    main: PriceFeed.chainlink({ address: yield* Config.string("MAIN_FEED"), maxAge }),
    pivot: PriceFeed.redstone({ address: yield* Config.string("PIVOT_FEED"), maxAge }),
    fallback: PriceFeed.chainlink({ address: yield* Config.string("FALLBACK_FEED"), maxAge }),
    bounds: { lower: "0.98", upper: "1.02" },
  }
  return PriceFeed.layer({ assets: { ETH } })
}).pipe(Layer.unwrapEffect)

const PlainLog = Logger.replace(
  Logger.defaultLogger,
  Logger.make(({ message }) => console.log([message].flat().join(" "))),
)

Answers.pipe(
  Layer.provide([Prices, Reporter]),
  Layer.provide([
    Chain.layerConfig({ endpoints: Config.array(Config.string(), "RPC_URL") }),
    SqliteStore.layerConfig({ filename: Config.string("DATABASE") }),
  ]),
  Supervision.launch,
  Effect.provide(PlainLog),
  NodeRuntime.runMain({ disablePrettyLogger: true }),
)
