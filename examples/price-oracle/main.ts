/** `npm run oracle`: runs service.ts on a local chain, does its worst to it, and audits the answers. */
import * as NodeContext from "@effect/platform-node/NodeContext"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Data, Effect, Layer, Option } from "effect"
import { formatEther, parseEther } from "viem"
import { Network } from "./network.js"
import { Operator } from "./operator.js"

class AuditError extends Data.TaggedError("AuditError")<{ readonly message: string }> {}

const [MAIN, PIVOT, FALLBACK] = [2000n, 2004n, 2010n]

const until = <A, E>(what: string, read: Effect.Effect<A, E>, holds: (value: A) => boolean) =>
  Effect.timeoutFail(Effect.repeat(Effect.delay(read, "50 millis"), { until: holds }), {
    duration: "90 seconds",
    onTimeout: () => new AuditError({ message: `Gave up waiting for ${what}.` }),
  })

const story = Effect.gen(function* () {
  const [network, operator] = [yield* Network, yield* Operator]
  /** The price that each request should get, in dollars. */
  const expected = new Map<bigint, bigint>()
  const ask = (dollars: bigint) =>
    Effect.suspend(() => {
      const id = BigInt(expected.size + 1)
      expected.set(id, dollars)
      return Effect.as(network.request(id), id)
    })
  const answered = Effect.all([
    until("the answers", network.answers, (all) => all.length >= expected.size),
    until("the jobs", operator.jobs, ({ done, waiting, running }) => done === expected.size && waiting + running === 0),
  ])

  yield* Console.log("\n1. All three feeds agree.")
  yield* Effect.all([network.set("main", MAIN), network.set("pivot", PIVOT), network.set("fallback", FALLBACK)])
  const kill = yield* operator.start
  yield* Effect.andThen(ask(MAIN), answered)

  yield* Console.log("\n2. The main feed is two hours old.")
  yield* Effect.all([network.set("main", MAIN, 7200n), ask(FALLBACK), answered])

  yield* Console.log("\n3. The main feed is manipulated, and then the fallback too, until main is mended.")
  yield* Effect.all([network.set("main", 20_000n), ask(FALLBACK), answered])
  const held = yield* Effect.andThen(network.set("fallback", 1n), ask(MAIN))
  yield* until(
    "a refusal",
    operator.job(held),
    Option.exists(({ failures }) => failures > 0),
  )
  yield* Effect.all([network.set("main", MAIN), answered, network.set("fallback", FALLBACK)])

  yield* Console.log("\n4. A reorg takes a request and its answer, and the request is mined again.")
  const fork = yield* network.height
  const moved = yield* Effect.tap(ask(MAIN), answered)
  yield* Effect.andThen(network.reorg(fork, moved), answered)

  yield* Console.log("\n5. kill -9, with answers sent and not mined. More requests come while the oracle is dead.")
  const before = yield* network.sent("latest")
  yield* Effect.all([network.automine(false), Effect.repeatN(ask(MAIN), 5), network.mine])
  yield* until("answers in flight", network.sent("pending"), (count) => count > before + 1)
  yield* Effect.all([kill, network.automine(true), network.mine, ask(MAIN), ask(MAIN)])
  const stop = yield* operator.start
  yield* Effect.all([answered, stop, network.mine])

  yield* Console.log("\nAudit, from the chain alone:")
  const [answers, sent] = [yield* network.answers, yield* network.sent("pending")]
  let isSound = answers.length === expected.size && sent === expected.size
  for (const [id, dollars] of expected) {
    const prices = answers.filter((answer) => answer.id === id).map(({ price }) => price)
    const isRight = prices.length === 1 && prices[0] === parseEther(`${dollars}`)
    isSound &&= isRight
    const given = prices.map((price) => formatEther(price)).join(" and ") || "no answer"
    yield* Console.log(`    request ${id}: ${given}${isRight ? "" : `, but one answer of ${dollars} was due`}`)
  }
  const totals = `${expected.size} requests, ${answers.length} answers, ${sent} transactions`
  if (!isSound) return yield* new AuditError({ message: `The audit failed: ${totals}.` })
  yield* Console.log(`${totals}: each request was answered exactly once.`)
})

Console.log("Starting a local chain (anvil), with an oracle contract and three price feeds…").pipe(
  Effect.andThen(Effect.provide(Effect.scoped(story), Layer.provideMerge(Operator.Default, Network.Default))),
  Effect.provide(NodeContext.layer),
  NodeRuntime.runMain,
)
