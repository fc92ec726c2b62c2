import { expect, it } from "@effect/vitest"
import * as Contract from "chainwarden/Contract"
import { Context, Effect } from "effect"
import { abi, alice, bob, deployShop, onAnvil } from "./support.js"

it.scopedLive("deploys, sends and calls, with decoded events", () =>
  onAnvil(() =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      expect(shop.receipt.events).toMatchObject([{ eventName: "Opened", args: { name: "corner" } }])
      expect(yield* shop.simulate("hit", [5n])).toEqual({ result: 1n, gas: expect.toSatisfy((gas) => gas > 21_000n) })
      const receipt = yield* (yield* shop.send("hit", [5n])).wait
      expect(receipt.events).toMatchObject([{ eventName: "Hit", args: { by: alice.address, id: 5n, note: "né" } }])
      expect(yield* shop.call("hits", [5n])).toBe(1n)
      expect(yield* shop.call("hits", [5n], { block: receipt.blockNumber - 1n })).toBe(0n)
      expect(yield* shop.call("hits", [5n], { block: shop.receipt.blockHash })).toBe(0n)
      expect(yield* shop.call("caller", [], { from: bob.checksummed })).toBe(bob.address)
      expect(yield* shop.getLogs({ events: ["Hit"] })).toMatchObject([{ id: receipt.events[0]?.id }])
      const paid = yield* (yield* shop.send("pay", [], { value: 9n })).wait
      expect(paid.events).toMatchObject([{ args: { amount: 9n } }])

      class Shop extends Context.Tag("Shop")<Shop, Contract.Bound<typeof abi>>() {}
      const named = Contract.layer(Shop, { abi, address: shop.address, checksum: true })
      const caller = Effect.flatMap(Shop, (shop) => shop.simulate("caller"))
      expect((yield* Effect.provide(caller, named)).result).toBe(alice.checksummed)
    }),
  ),
)
