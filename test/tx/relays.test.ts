import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Metric, Option, Redacted } from "effect"
import { keccak256, parseTransaction } from "viem"
import { anvil } from "../support/anvil.js"
import { error, paid, pay } from "./mempool.js"
import { alice, base, bob, deployShop, meddler, quick, storedFormat, until } from "./support.js"

const RAW = "eth_sendRawTransaction"
const SECRET = "s3cret-relay-key"

/** A node behind a public endpoint and a relay, and the options of a transactor that uses the relay. */
const setUp = Effect.gen(function* () {
  const node = yield* anvil()
  const [endpoint, relay] = [yield* meddler(node), yield* meddler(node)]
  const recipients = (wire: typeof relay) => wire.sent(RAW).map(({ params }) => parseTransaction(params[0]).to)
  const privateRelays = [Redacted.make(`${relay.http}/${SECRET}`)]
  return { endpoint, relay, recipients, privateRelays, services: base(endpoint.http) }
})

describe("private relays", () => {
  it.scopedLive("alone get what a pool and a contract send, and are asked nothing else", () =>
    Effect.gen(function* () {
      const { endpoint, relay, recipients, privateRelays, services } = yield* setUp
      const pool = Transactor.layerPool({ accounts: [quick.account], pollInterval: 20, privateRelays })
      yield* Effect.gen(function* () {
        const shop = yield* deployShop
        yield* (yield* shop.send("hit", [1n])).await
        yield* paid({ private: false })
        expect([recipients(relay), recipients(endpoint)]).toEqual([[undefined, shop.address], [bob.address]])
        expect([relay.calls.length, yield* storedFormat]).toEqual([2, 2])
      }).pipe(Effect.provide(pool), Effect.provide(services))
    }),
  )

  it.scopedLive("are told of a cancellation, which a public node mines", () =>
    Effect.gen(function* () {
      const { endpoint, relay, recipients, privateRelays, services } = yield* setUp
      relay.meddle = ({ params }) => ({ result: keccak256(params[0]) })
      yield* Effect.gen(function* () {
        const handle = yield* pay()
        yield* until(Effect.void, () => relay.calls.length >= 2)
        yield* handle.cancel
        expect(yield* Effect.flip(handle.await)).toMatchObject({ reason: "cancelled" })
        yield* until(Effect.void, () => recipients(relay).includes(alice.address))
        expect(new Set(recipients(endpoint))).toEqual(new Set([alice.address]))
      }).pipe(Effect.provide(Transactor.layer({ ...quick, privateRelays })), Effect.provide(services))
    }),
  )

  it.scopedLive("keep their keys hidden, and their transactions private when they are gone", () =>
    Effect.gen(function* () {
      const { endpoint, relay, privateRelays, services } = yield* setUp
      relay.meddle = () => error(`the key ${SECRET} is not known`)
      const problem = Effect.flatMap(Transactor.find("hidden"), (found) =>
        until(Option.getOrThrow(found).status, (status) => "problem" in status && status.problem !== undefined),
      )
      yield* Effect.gen(function* () {
        const shown = yield* Effect.provide(
          Effect.all([pay({ key: "hidden" }), problem, Supervision.tree, Metric.snapshot]),
          Transactor.layer({ ...quick, privateRelays }),
        )
        expect(shown[1]).toMatchObject({ problem: expect.stringContaining("is not known") })
        expect(inspect(shown, { depth: 12, maxArrayLength: null })).not.toContain(SECRET)
        const [status, refused] = yield* Effect.provide(
          Effect.all([problem, Effect.flip(pay({ private: true }))]),
          Transactor.layer(quick),
        )
        expect([status, refused]).toMatchObject([
          { problem: expect.stringContaining("private") },
          { option: "private" },
        ])
        expect(endpoint.sent(RAW)).toEqual([])
        for (const url of [`ws://127.0.0.1/${SECRET}`, SECRET]) {
          const bad = yield* Effect.flip(Transactor.make({ ...quick, privateRelays: [url] }))
          expect([bad.message.includes("privateRelays"), bad.message.includes(SECRET)]).toEqual([true, false])
        }
      }).pipe(Effect.provide(services))
    }),
  )
})
