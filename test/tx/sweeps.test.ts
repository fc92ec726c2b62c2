import { describe, expect, it } from "@effect/vitest"
import * as Transactor from "chainwarden/Transactor"
import { Effect } from "effect"
import { toFunctionSelector, toHex } from "viem"
import type { Anvil } from "../support/anvil.js"
import { error, onNet, paid, pay } from "./mempool.js"
import { alice, bob, deployShop, GWEI, inPool, mining, onAnvil, quick, storedFormat, until } from "./support.js"

const ETHER = 10n ** 18n
const balanceOf = (node: Anvil, address: string) =>
  Effect.map(node.rpc<string>("eth_getBalance", [address, "latest"]), BigInt)
const fund = (node: Anvil, wei: bigint, { address } = alice) => node.rpc("anvil_setBalance", [address, toHex(wei)])

describe("a sweep", () => {
  it.scopedLive("empties the account once under a key, and waits for a balance that is worth it", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        const sweep = paid({ value: "all", key: "deposit", gasPrice: 2n * GWEI })
        for (const wei of [0n, 42_000n * GWEI]) {
          yield* fund(node, wei)
          expect(yield* Effect.flip(sweep)).toMatchObject({ reason: "insufficient-balance" })
        }
        expect(yield* storedFormat).toBe(1)
        yield* fund(node, ETHER)
        const first = yield* sweep
        expect([yield* balanceOf(node, alice.address), yield* storedFormat]).toEqual([0n, 2])
        yield* fund(node, ETHER)
        expect((yield* sweep).transactionHash).toBe(first.transactionHash)
        expect(yield* balanceOf(node, alice.address)).toBe(ETHER)
      }),
    ),
  )

  it.scopedLive("leaves earlier transactions their money, and pays a raised fee out of its value", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        yield* Effect.all([fund(node, ETHER), node.rpc("evm_setAutomine", [false])])
        const [earlier, sweep] = [yield* pay({ value: ETHER / 2n }), yield* pay({ value: "all" })]
        yield* inPool(node, 2)
        const spike = node.rpc("anvil_setNextBlockBaseFeePerGas", [toHex(50n * GWEI)])
        const [, receipt] = yield* mining(node, Effect.all([earlier.await, sweep.await]), spike)
        expect(receipt.transactionHash).not.toBe(sweep.hash)
        expect(yield* balanceOf(node, alice.address)).toBeLessThan(21_000n * 500n * GWEI)
      }),
    ),
  )

  it.scopedLive("goes through a contract, and through a pool if it names its account", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        const shop = yield* deployShop
        const { account: _, ...options } = quick
        const transactor = yield* Transactor.makePool({ ...options, accounts: [bob.address] })
        yield* fund(node, ETHER, bob)
        const unnamed = yield* Effect.flip(shop.send("pay", [], { value: "all", transactor }))
        expect(unnamed).toMatchObject({ option: "value" })
        yield* (yield* shop.send("pay", [], { value: "all", transactor, from: bob.address })).await
        yield* until(balanceOf(node, shop.address as string), (wei) => wei > (ETHER * 999n) / 1000n)
      }),
    ),
  )
})

describe("on an OP chain", () => {
  const oracle =
    (l1Fee: () => bigint) =>
    (method: string, [call]: ReadonlyArray<any>) => {
      if (method === "eth_getBalance") return { result: toHex(ETHER) }
      if (method !== "eth_call") return undefined
      if (call.data.startsWith(toFunctionSelector("getL1Fee(bytes)"))) return { result: toHex(l1Fee(), { size: 32 }) }
      const isOperator = call.data.startsWith(toFunctionSelector("getOperatorFee(uint256)"))
      return isOperator ? { result: toHex(7, { size: 32 }) } : error("execution reverted")
    }

  it.scoped("the balance must cover the L1 fee and the operator's", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.meddle = oracle(() => 1000n)
        const value = ETHER - 21_000n * GWEI - 1007n
        const refused = yield* net.run(Effect.flip(pay({ value: value + 1n, gasPrice: GWEI })))
        expect(refused.message).toContain("1007 of it for the L1 fee")
        expect((yield* net.run(paid({ value, gasPrice: GWEI }))).status).toBe("success")
      }),
    ),
  )

  it.scoped("a sweep shrinks when the L1 fee outgrows what it kept aside", () =>
    onNet((net) =>
      Effect.gen(function* () {
        let l1Fee = 1000n
        net.meddle = oracle(() => l1Fee)
        net.refuse = (tx) =>
          tx.value + tx.gas * tx.price + 5007n > ETHER && "insufficient funds for gas * price + value"
        const sweep = yield* net.run(pay({ value: "all", gasPrice: GWEI }))
        l1Fee = 5000n
        yield* net.run(sweep.await)
        const left = (tx: any) => ETHER - tx.value - 21_000n * GWEI
        expect([left(net.offered[0]), left(net.mined[0])]).toEqual([2014n, 10_014n])
      }),
    ),
  )
})
