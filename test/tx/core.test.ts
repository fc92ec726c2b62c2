import { expect, it } from "@effect/vitest"
import { Either, FastCheck as fc } from "effect"
import * as viem from "viem"
import { classify } from "../../src/internal/rpc/classify.js"
import { RpcError } from "../../src/internal/rpc/error.js"
import { decodeRevert, revertFromRpc } from "../../src/internal/transactor/error.js"
import * as Fees from "../../src/internal/transactor/fees.js"
import * as Format from "../../src/internal/transactor/format.js"
import { firstGap, nextNonce } from "../../src/internal/transactor/nonces.js"
import * as Refusal from "../../src/internal/transactor/refusal.js"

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
  const gaps = [[6], [5, 7], [5, 6], [4]].map((ours) => firstGap(new Set(ours), 5))
  expect(gaps).toEqual([5, 6, undefined, undefined])
  const roomy = { ...feeData, gasLimit: 60_000_000n }
  expect([15_000_000n, 20_000_000n].map((gas) => Fees.gasFor(gas, roomy, 20))).toEqual([2n ** 24n, 24_000_000n])
  expect([21_000n, 100_000n, 900_000n].map((gas) => Fees.gasFor(gas, feeData, 20))).toEqual([
    21_000n,
    120_000n,
    1_000_000n,
  ])
})

const said = (message: string, method = "eth_sendRawTransaction") =>
  new RpcError({ ...classify(method, { code: -32000, message }), method, endpoint: "a" })

it.each(
  Object.entries({
    underpriced: [
      "max fee per gas less than block base fee",
      "transaction underpriced: tip needed 25000000000",
      "FeeTooLow, MaxFeePerGas too low",
      "Gas price below configured minimum gas price",
    ],
    overpriced: ["tx fee (1.20 ether) exceeds the configured cap (1.00 ether)", "Transaction fee cap exceeded"],
    "low-gas": ["intrinsic gas too low", "INVALID: IntrinsicGas", "Gas limit too low"],
    invalid: [
      "exceeds block gas limit",
      "Transaction gas limit cap exceeded",
      "Transaction size exceeds the maximum allowed size",
      "transaction invalid, TxGasLimitCapExceeded",
      "gas limit reached",
      "MaxTxSizeExceeded",
      "RLPTooLong",
      "transaction too large",
      "exceeds max transaction gas limit",
      "gas limit '9' exceeds max gas per sec limit '8'",
    ],
    early: ["nonce too high", "in-flight transaction limit reached for delegated accounts"],
    transient: ["txpool is full", "insufficient funds for gas", "request timed out"],
    unknown: ["sender is on a list"],
  }).flatMap(([kind, all]) => all.map((words) => [words, kind])),
)("reads the refusal %j as %s", (words, kind) => expect(Refusal.ofError(said(words)).kind).toBe(kind))

it("reads the amounts that a refusal states", () => {
  const offer = { price: 50n, gas: 1000n }
  const minimum = (words: string) => Refusal.statedMinimum(said(words).message, offer)
  expect(minimum("gas tip cap 1, minimum needed 30")).toEqual({ of: "tip", amount: 30n })
  expect(minimum("less than block base fee: address 0x12, maxFeePerGas: 50, baseFee: 70")).toEqual({
    of: "feeCap",
    amount: 70n,
  })
  expect(minimum("gas price too low, at least 1.5 gwei")).toEqual({ of: "gasPrice", amount: 1_500_000_000n })
  expect([minimum("provided fee < minimum global fee (50000 < 90000)"), minimum("underpriced")]).toEqual([
    undefined,
    undefined,
  ])
  expect(Refusal.statedCeiling("exceeds the configured cap (0.50 ether)", offer)).toBe(5n * 10n ** 14n)
  expect(Refusal.statedCeiling("exceeds the configured cap (7000 wei)", offer)).toBe(7n)
  expect(Refusal.statedCeiling("exceeds the configured cap (0.00 ether)", offer)).toBeUndefined()
})

it.each([
  ["invalid opcode: INVALID", "Unknown"],
  ["invalid jump destination", "Unknown"],
  ["EVM error: InvalidFEOpcode", "Unknown"],
  ["stack underflow (0 <=> 2)", "Unknown"],
  ["out of gas", "OutOfGas"],
  ["EVM error: OutOfFunds", undefined],
])("takes %j from an estimate for the revert %s", (words, tag) => {
  const error = revertFromRpc(viem, said(words, "eth_estimateGas"))
  expect("revert" in error ? error.revert._tag : undefined).toBe(tag)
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
