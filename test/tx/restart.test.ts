import { describe, expect, it } from "@effect/vitest"
import { Chain, Supervision } from "chainwarden"
import { Effect, Fiber } from "effect"
import { type Net, onChain, paid, pay, sender } from "./mempool.js"

/** Pays once, waits until only the key is left of that, and gives a node that stalled before the payment. */
const afterSettledPayment = (net: Net) =>
  Effect.gen(function* () {
    const settle = Effect.all([Effect.sleep(12_000), Chain.status, Effect.sleep(2000)])
    yield* Effect.provide(net.run(Effect.andThen(paid({ key: "january" }), settle)), sender())
    const stalled = yield* net.node("stalled")
    yield* stalled.lag(1000)
    net.meddle = (method, _, node) =>
      node === "stalled" && method === "eth_getTransactionCount" ? { result: "0x0" } : undefined
    return stalled
  })

const restarted = <A, E, R>(endpoints: Chain.Options["endpoints"], effect: Effect.Effect<A, E, R>) =>
  effect.pipe(Effect.provide(sender()), Effect.provide(Chain.layer({ endpoints })), Effect.provide(Supervision.layer()))

describe("a transactor that starts on a chain shorter than its keys remember", () => {
  it.scoped("takes no nonce from a stalled node while another has yet to answer", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const [stalled, good] = [yield* afterSettledPayment(net), yield* net.node("good")]
        yield* good.down
        const february = Effect.gen(function* () {
          const paying = yield* Effect.fork(paid({ key: "february" }))
          yield* Effect.andThen(Effect.sleep(5000), good.up)
          return yield* Fiber.join(paying)
        })
        const { status } = yield* restarted([stalled.endpoint, good.endpoint], net.run(february))
        expect([status, net.mined.map(({ nonce }) => nonce)]).toEqual(["success", [0, 1]])
      }),
    ),
  )

  it.scoped("believes the nodes once all have answered, as a development chain may be new", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const { endpoint } = yield* afterSettledPayment(net)
        expect((yield* restarted([endpoint], net.run(pay({ key: "february" })))).nonce).toBe(0)
      }),
    ),
  )
})
