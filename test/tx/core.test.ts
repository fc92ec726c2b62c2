import { expect, it } from "@effect/vitest"
import { Either, FastCheck as fc } from "effect"
import * as viem from "viem"
import { RpcError } from "../../src/internal/rpc/error.js"
import { refusalOf } from "../../src/internal/transactor/broadcast.js"
import { decodeRevert, revertFromRpc } from "../../src/internal/transactor/error.js"
import * as Fees from "../../src/internal/transactor/fees.js"
import * as Format from "../../src/internal/transactor/format.js"
import { hasGap, nextNonce } from "../../src/internal/transactor/nonces.js"

const feeData = { baseFee: 100n, tip: 2n, gasPrice: 102n, gasLimit: 1_000_000n }
const overrides = { type: "auto", price: undefined, tip: undefined, cap: 1000n } as const

it("the first fees follow the fee data, the caller and the cap", () => {
  expect(Fees.firstFees(feeData, overrides)).toEqual({ price: 202n, tip: 2n })
  expect(Fees.firstFees({ ...feeData, baseFee: undefined }, overrides)).toEqual({ price: 102n })
  expect(Fees.firstFees(feeData, { ...overrides, tip: 50n })).toEqual({ price: 250n, tip: 50n })
  expect(Fees.firstFees(feeData, { ...overrides, cap: 1n })).toEqual({ price: 1n, tip: 1n })
})

it("each raise is one that nodes take, and raises end at the cap", () => {
  const wei = fc.bigInt({ min: 0n, max: 10n ** 12n })
  const anyFeeData = fc.record({ baseFee: fc.option(wei, { nil: undefined }), tip: wei, gasPrice: wei, gasLimit: wei })
  const outbids = (next: Fees.Fees, last: Fees.Fees) => {
    expect(next.price * 10n >= last.price * 11n && next.price > last.price).toBe(true)
    if (last.tip !== undefined) expect(next.tip! * 10n >= last.tip * 11n && next.tip! <= next.price).toBe(true)
  }
  fc.assert(
    fc.property(anyFeeData, anyFeeData, wei, fc.integer({ min: 10, max: 200 }), (before, after, cap, percent) => {
      const attempts = [Fees.firstFees(before, { ...overrides, cap })]
      for (let last = attempts[0]; last; last = Fees.raisedFees(last, after, cap, percent)) attempts.push(last)
      for (let at = 2; at < attempts.length; at++) outbids(attempts[at]!, attempts[at - 1]!)
      const last = attempts.at(-1)!
      expect(attempts.length > 2 ? last.price === cap : last.price <= cap).toBe(true)
      outbids(Fees.cancellingFees(last, after, cap, percent), last)
    }),
    { seed: 6, numRuns: 300 },
  )
})

it("pays more only where that may help", () => {
  const waiting = { fees: { price: 202n, tip: 2n }, isFirst: false, passedOver: true, underpriced: false }
  expect(Fees.shouldRaise(waiting, feeData)).toBe(false)
  expect(Fees.shouldRaise({ ...waiting, isFirst: true }, feeData)).toBe(true)
  expect(Fees.shouldRaise({ ...waiting, isFirst: true, passedOver: false }, feeData)).toBe(false)
  expect(Fees.shouldRaise(waiting, { ...feeData, baseFee: 201n })).toBe(true)
})

it("plans nonces and gas", () => {
  expect([nextNonce([], 5), nextNonce([5, 6], 3), nextNonce([5, 6], 9)]).toEqual([5, 7, 9])
  expect([hasGap([6], 5, 5), hasGap([6], 5, 6), hasGap([5, 6], 5, 5), hasGap([4], 5, 5)]).toEqual([
    true,
    false,
    false,
    false,
  ])
  expect([21_000n, 100_000n, 900_000n].map((gas) => Fees.gasFor(gas, feeData, 20))).toEqual([
    21_000n,
    120_000n,
    1_000_000n,
  ])
})

it.each([
  ["max fee per gas less than block base fee", false, "underpriced"],
  ["transaction underpriced: tip needed 25000000000", false, "underpriced"],
  ["intrinsic gas too low", true, "invalid"],
  ["tx fee (1.20 ether) exceeds the configured cap (1.00 ether)", false, "invalid"],
  ["tx fee (1.20 ether) exceeds the configured cap (1.00 ether)", true, "transient"],
  ["txpool is full", false, "transient"],
  ["nonce too high", false, "transient"],
])("reads the refusal %j (raised: %s) as %s", (detail, isRaised, kind) => {
  expect(refusalOf({ reason: "unknown", detail }, isRaised)).toBe(kind)
})

it("finds a revert's reason wherever a node puts it", () => {
  const bytes = viem.encodeErrorResult({ abi: viem.parseAbi(["error Error(string)"]), args: ["no"] })
  for (const data of [bytes, `Reverted ${bytes}`, { data: bytes }, { originalError: { data: bytes } }, undefined]) {
    const detail = data ? "reverted" : "execution reverted: no"
    const error = new RpcError({ reason: "execution-reverted", method: "eth_call", endpoint: "a", detail, data })
    expect(revertFromRpc(viem, error)).toMatchObject({ revert: { _tag: "Reason", reason: "no" } })
  }
  expect(decodeRevert(viem, bytes.slice(0, 40) as viem.Hex)).toEqual({ _tag: "Unknown" })
})

it("keeps the stored form of format 1", () => {
  const outcome = '{"winner":"empty","hash":"0x0b","blockNumber":9,"blockHash":"0x0c"}'
  const withdrawal = '{"reason":"cancelled","detail":"why"}'
  const entries = [
    {
      key: "n:0000000000000005",
      value: `{"nonce":5,"key":"k","to":"0x01","data":"0x","value":"9007199254740993","extra":{"a":[1]},"cap":"7","since":3,"offer":{"price":"2","tip":"1","gas":"21000","raw":"0x02"},"hashes":[{"hash":"0x0b","empty":true}],"withdrawal":${withdrawal},"outcome":${outcome}}`,
    },
    { key: "k:old", value: `{"key":"old","nonce":1,"outcome":${outcome},"withdrawal":${withdrawal},"at":1000}` },
  ]
  const { transactions, keyRecords } = Either.getOrThrow(Format.readEntries("record", entries))
  expect(transactions[0]?.value).toBe(9_007_199_254_740_993n)
  const parsed = (all: typeof entries) => all.map(({ key, value }) => [key, JSON.parse(value)])
  expect(parsed([...transactions.map(Format.transactionEntry), ...keyRecords.map(Format.keyRecordEntry)])).toEqual(
    parsed(entries),
  )
})
