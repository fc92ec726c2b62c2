import { expect, it } from "@effect/vitest"
import type { Chain } from "chainwarden"
import * as Contract from "chainwarden/Contract"
import * as Transactor from "chainwarden/Transactor"
import { Context, Effect, Layer } from "effect"
import { anvil } from "../support/anvil.js"
import { compile } from "../support/solc.js"
import { abi, alice, base, bob, deployShop, inPool, meddled, mine, nonceOf, onAnvil, quick, SOURCE } from "./support.js"

it.scopedLive("deploys, sends and calls, with decoded events", () =>
  onAnvil(() =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      expect(shop.receipt.events).toMatchObject([{ eventName: "Opened", args: { name: "corner" } }])
      expect(yield* shop.simulate("hit", [5n])).toEqual({ result: 1n, gas: expect.toSatisfy((gas) => gas > 21_000n) })
      const receipt = yield* (yield* shop.send("hit", [5n])).await
      expect(receipt.events).toMatchObject([{ eventName: "Hit", args: { by: alice.address, id: 5n, note: "né" } }])
      expect(yield* shop.call("hits", [5n])).toBe(1n)
      expect(yield* shop.call("hits", [5n], { block: receipt.blockNumber - 1n })).toBe(0n)
      expect(yield* shop.call("hits", [5n], { block: shop.receipt.blockHash })).toBe(0n)
      expect(yield* shop.call("caller", [], { from: bob.checksummed })).toBe(bob.address)
      expect(yield* shop.getLogs({ events: ["Hit"] })).toMatchObject([{ id: receipt.events[0]?.id }])
      const paid = yield* (yield* shop.send("pay", [], { value: 9n })).await
      expect(paid.events).toMatchObject([{ args: { amount: 9n } }])

      class Shop extends Context.Tag("Shop")<Shop, Contract.Bound<typeof abi>>() {}
      const named = Contract.layer(Shop, { abi, address: shop.address, checksum: true })
      const caller = Effect.flatMap(Shop, (shop) => shop.simulate("caller"))
      expect((yield* Effect.provide(caller, named)).result).toBe(alice.checksummed)
    }),
  ),
)

it.scopedLive("carries tuples, arrays, strings, bytes and overloads both ways", () =>
  onAnvil(() =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      const item = { name: "ü\u0000𝄞", owner: bob.address, sizes: [1, 65_535], tag: "0x00ff" } as const
      const marks = ["0x01020304", "0x00000000"] as const
      expect(yield* shop.call("echo", [[item, { ...item, sizes: [], tag: "0x" }], marks])).toEqual([
        [item, { ...item, sizes: [], tag: "0x" }],
        marks,
      ])
      expect(yield* Effect.all([shop.call("pick"), shop.call("pick", [1n]), shop.call("pick", ["1"])])).toEqual([
        true,
        2n,
        "1",
      ])
      expect(yield* Effect.all([shop.call("wide(uint8)", [1]), shop.call("wide", [256])])).toEqual([8, 16])
      const loaded = yield* Contract.make({ ...(yield* compile(SOURCE, "Shop")), address: shop.address })
      expect(yield* loaded.call("echo", [[Object.values(item)], marks])).toEqual([[item], marks])
    }),
  ),
)

it.scopedLive("decodes reverts, before a transaction is sent and after it is mined", () =>
  onAnvil((node) =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      const errors = yield* Effect.forEach([0n, 1n, 2n, 3n], (how) => Effect.flip(shop.simulate("fail", [how])))
      expect(errors).toMatchObject([
        { revert: { _tag: "Reason", reason: "no way" }, message: 'fail(uint256) reverted: "no way"' },
        { revert: { _tag: "Custom", name: "TooDear", args: [7n, alice.address] } },
        { revert: { _tag: "Unknown" }, data: "0x" },
        { revert: { _tag: "Panic", code: 0x12n }, message: expect.stringContaining("by zero") },
      ])
      expect(yield* Effect.flip(shop.deploy(["x", 100]))).toMatchObject({ revert: { reason: "too high" } })
      expect(yield* Effect.flip(shop.send("fail", [1n]))).toMatchObject({
        revert: { name: "TooDear" },
        receipt: undefined,
      })
      expect(yield* nonceOf(node)).toBe(1)

      const forced = yield* shop.send("fail", [1n], { gas: 100_000n })
      expect(yield* Effect.flip(forced.await)).toMatchObject({
        revert: { name: "TooDear" },
        receipt: { status: "reverted" },
      })
      const starved = yield* shop.send("hit", [1n], { gas: 25_000n })
      expect(yield* Effect.flip(starved.await)).toMatchObject({ revert: { _tag: "OutOfGas" } })

      yield* node.rpc("evm_setAutomine", [false])
      const [winner, loser] = [yield* shop.send("close"), yield* shop.send("close", [], { gas: 100_000n })]
      expect(yield* winner.status).toEqual({ _tag: "Pending", hash: winner.hash, problem: undefined })
      yield* inPool(node, 2)
      yield* mine(node)
      expect(yield* Effect.flip(loser.await)).toMatchObject({ revert: { reason: "closed already" } })
      expect(yield* winner.status).toMatchObject({ _tag: "Confirmed", receipt: { status: "success", events: [] } })
    }),
  ),
)

it.scopedLive("gives each bad input its own error, and sends nothing", () =>
  meddled((node, wire) =>
    Effect.gen(function* () {
      const { address } = yield* deployShop
      const loose: Array<string> = [...abi, "function hit() returns (string)"]
      const shop = yield* Contract.make({ abi: loose, address })
      const [unbound, empty] = [yield* Contract.make({ abi }), yield* shop.at(bob.address)]
      const alone = <A, E>(effect: Effect.Effect<A, E, Chain.Chain>) =>
        Effect.mapInputContext(effect, (context: Context.Context<Chain.Chain>) =>
          Context.omit(Transactor.Transactor)(context),
        )
      const lonely = yield* alone(Contract.make({ abi, address }))
      const misread = yield* Contract.make({ abi: ["function caller() view returns (string)"], address })
      const mistyped = bob.checksummed.replace("7099", "7098")
      const item = { name: "a", owner: bob.address, sizes: [1], tag: "0x" }
      const echo = (change: object) => shop.send("echo", [[{ ...item, ...change }], ["0x00000000", "0x00000000"]])
      const before = wire.sent("eth_sendRawTransaction").length
      const cases: Array<[Effect.Effect<unknown, any, any>, string, string]> = [
        [shop.send("Hit", [1n]), "unknown-function", 'no function "Hit". It has: hit(uint256), hit()'],
        [shop.call("constructor"), "unknown-function", "It has: name, hits"],
        [shop.send("hits"), "argument-count", "hits(uint256) takes 1 argument, and got 0"],
        [shop.send("hits", 1n as never), "argument-count", "as a list"],
        [shop.send("hits", ["1"]), "argument-type", 'id is "1", and must be a uint256'],
        [shop.send("hits", [-1n]), "argument-type", "id is -1n, and must be within the range of uint256"],
        [shop.send("hits", [2 ** 53]), "argument-type", "a safe integer"],
        [echo({ sizes: [1, 65_536] }), "argument-type", "items[0].sizes[1] is 65536"],
        [echo({ tag: "0x1" }), "argument-type", "an even number of hex digits"],
        [echo({ name: undefined }), "argument-type", "items[0].name is undefined"],
        [echo({ owner: mistyped }), "argument-type", "checksum"],
        [shop.send("wide", [1]), "ambiguous-function", '"wide(uint8)" and "wide(uint16)"'],
        [shop.send("close", [], { value: 1n }), "not-payable", "close() is not payable"],
        [unbound.send("close"), "missing-address", "no address"],
        [unbound.call("name"), "missing-address", "no address"],
        [unbound.getLogs(), "missing-address", "no address"],
        [unbound.deploy(["a", 1]), "missing-bytecode", "no creation code"],
        [alone(lonely.send("close")), "missing-sender", "Transactor.layer"],
        [alone(lonely.simulate("close")), "missing-sender", "Transactor.layer"],
        [empty.call("name"), "no-code", `no contract at ${bob.address}`],
        [empty.send("close"), "no-code", `no contract at ${bob.address}`],
        [shop.call("name", [], { block: 0 }), "no-code", "at block 0"],
        [misread.call("caller"), "undecodable-reply", "32 bytes that are not (string)"],
        [shop.send("pay", [], { value: 10n ** 30n }), "insufficient-balance", "for the value alone"],
        [shop.at(mistyped), "address", "checksum"],
        [shop.call("name", [], { block: "newest" as never }), "block", "not a number"],
        [shop.send("close", [], { privateFor: ["key"] } as never), "privateFor", "no such option"],
        [shop.send("close", [], { feecap: 1n } as never), "feecap", "mean feeCap"],
        [shop.send("close", [], { to: bob.address } as never), "to", "no such option"],
        [shop.send("close", [], { transactor: alice.privateKey } as never), "transactor", "Transactor.make"],
        [shop.deploy(["a", 1], { confirmation: 2 } as never), "confirmation", "mean confirmations"],
        [shop.call("name", [], { blockNumber: 1n } as never), "blockNumber", "no such option"],
        [shop.getLogs({ fromblock: 1 } as never), "fromblock", "mean fromBlock"],
        [shop.filter({ onUndecodable: async () => {} } as never), "onUndecodable", "async"],
        [Contract.make({ name: "Shop", abi, adress: bob.address } as never), "adress", "mean address"],
        [Transactor.send({ to: bob.address, confirmation: 2 } as never), "confirmation", "mean confirmations"],
        [Transactor.make({ ...Transactor.defaults, ...quick, feecap: 1n } as never), "feecap", "mean feeCap"],
        [shop.send("close", [], { extra: { privateFor: ["key"] } }), "extra", "an account of the node"],
        [shop.send("close", [], { gasPrice: 1n, maxFeePerGas: 1n }), "gasPrice", "not both"],
        [shop.send("close", [], { gas: 21_063n }), "gas", "21064"],
        [shop.send("pay", [], { value: 0.5 as never }), "value", "not an amount"],
        [Transactor.send({ value: 1n }), "to", "missing"],
        [Contract.make({ abi, bytecode: "0x60__$lib$__" }), "bytecode", "link its libraries"],
      ]
      for (const [effect, reason, words] of cases) {
        const error = yield* Effect.flip(effect)
        expect([error.reason ?? error.option, error.message]).toEqual([reason, expect.stringContaining(words)])
      }
      expect((yield* (yield* Transactor.Transactor).status).pending).toBe(0)
      expect(wire.sent("eth_sendRawTransaction").length).toBe(before)

      const other = yield* anvil({ chainId: 5 })
      const stranger = yield* Layer.build(Layer.provide(Transactor.layer(quick), base(other.ws)))
      const transactor = Context.get(stranger, Transactor.Transactor)
      expect(yield* Effect.flip(shop.send("close", [], { transactor }))).toMatchObject({ reason: "wrong-chain" })
      expect(yield* nonceOf(node)).toBe(1)
    }).pipe(Effect.scoped),
  ),
)
