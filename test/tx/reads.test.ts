import { expect, it } from "@effect/vitest"
import { Chain } from "chainwarden"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Option, Schema } from "effect"
import { parseEther } from "viem"
import { alice, bob, meddled } from "./support.js"

it.scopedLive("reads accounts, balances, blocks and receipts, and any method", () =>
  meddled((_, wire) =>
    Effect.gen(function* () {
      const { transactionHash, blockHash } = yield* (yield* Transactor.send({ to: bob.address, value: 5n })).await
      expect((yield* Chain.accounts).slice(0, 2)).toEqual([alice.address, bob.address])
      expect(yield* Chain.blockNumber).toBe(1n)
      expect(yield* Chain.balance(bob.checksummed)).toBe(parseEther("10000") + 5n)
      expect(yield* Chain.balance(bob.address, { block: 0 })).toBe(parseEther("10000"))
      expect([yield* Chain.transactionCount(alice.address), yield* Chain.code(alice.address)]).toEqual([1, "0x"])
      expect(yield* yield* Chain.block()).toMatchObject({ number: 1n, transactions: [transactionHash] })
      expect(yield* yield* Chain.block(blockHash, { includeTransactions: true })).toMatchObject({
        transactions: [{ value: 5n }],
      })
      expect(yield* yield* Chain.transaction(transactionHash)).toMatchObject({
        nonce: 0,
        type: "eip1559",
        gas: 21_000n,
      })
      expect(yield* yield* Chain.receipt(transactionHash)).toMatchObject({ status: "success", blockNumber: 1n })
      const absent = [yield* Chain.block(99n), yield* Chain.receipt(blockHash), yield* Chain.transaction(blockHash)]
      expect(absent).toEqual([Option.none(), Option.none(), Option.none()])
      expect(yield* Chain.request("eth_chainId", [], { schema: Schema.BigInt })).toBe(31_337n)

      expect(yield* Effect.flip(Chain.request("eth_nothing"))).toMatchObject({ reason: "method-unsupported" })
      expect(yield* Effect.flip(Chain.balance("bob"))).toMatchObject({ _tag: "OptionError", option: "address" })
      expect(yield* Effect.flip(Chain.receipt("0x12"))).toMatchObject({ _tag: "OptionError", option: "hash" })
      expect(yield* Effect.flip(Chain.block(-1))).toMatchObject({ _tag: "OptionError", option: "block" })
      const misspelt = { blok: 0 } as never
      for (const read of [
        Chain.balance(bob.address, misspelt),
        Chain.block(0, misspelt),
        Chain.receipt(blockHash, misspelt),
      ]) {
        expect(yield* Effect.flip(read)).toMatchObject({ option: "blok" })
      }
      wire.meddle = (call, forward) => (call.method === "eth_getBalance" ? new Promise(() => {}) : forward())
      expect(yield* Effect.flip(Chain.balance(bob.address, { timeout: 20 }))).toMatchObject({ reason: "timeout" })
    }),
  ),
)
