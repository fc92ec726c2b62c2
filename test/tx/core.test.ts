import { expect, it } from "@effect/vitest"
import { Either, FastCheck as fc } from "effect"
import * as viem from "viem"
import { RpcError } from "../../src/internal/rpc/error.js"
import * as Core from "../../src/internal/transactor/core.js"
import * as Format from "../../src/internal/transactor/format.js"
import * as Revert from "../../src/internal/tx/revert.js"

const market = { baseFee: 100n, tip: 2n, gasPrice: 102n, gasLimit: 1_000_000n }
const wishes = { type: "auto", price: undefined, tip: undefined, cap: 1000n } as const

it("the first offer follows the market, the caller and the cap", () => {
  expect(Core.firstFees(market, wishes)).toEqual({ price: 202n, tip: 2n })
  expect(Core.firstFees({ ...market, baseFee: undefined }, wishes)).toEqual({ price: 102n })
  expect(Core.firstFees(market, { ...wishes, tip: 50n })).toEqual({ price: 250n, tip: 50n })
  expect(Core.firstFees(market, { ...wishes, cap: 1n })).toEqual({ price: 1n, tip: 1n })
})

it("each raise is one that nodes take, and raises end at the cap", () => {
  const wei = fc.bigInt({ min: 0n, max: 10n ** 12n })
  const markets = fc.record({ baseFee: fc.option(wei, { nil: undefined }), tip: wei, gasPrice: wei, gasLimit: wei })
  const outbids = (next: Core.Fees, last: Core.Fees) => {
    expect(next.price * 10n >= last.price * 11n && next.price > last.price).toBe(true)
    if (last.tip !== undefined) expect(next.tip! * 10n >= last.tip * 11n && next.tip! <= next.price).toBe(true)
  }
  fc.assert(
    fc.property(markets, markets, wei, fc.integer({ min: 10, max: 200 }), (before, after, cap, percent) => {
      const offers = [Core.firstFees(before, { ...wishes, cap })]
      for (let last = offers[0]; last; last = Core.raisedFees(last, after, cap, percent)) offers.push(last)
      for (let at = 2; at < offers.length; at++) outbids(offers[at]!, offers[at - 1]!)
      const last = offers.at(-1)!
      expect(offers.length > 2 ? last.price === cap : last.price <= cap).toBe(true)
      outbids(Core.cancellingFees(last, after, cap, percent), last)
    }),
    { seed: 6, numRuns: 300 },
  )
})

it("pays more only where that may help", () => {
  const waiting = { fees: { price: 202n, tip: 2n }, isFirst: false, passedOver: true, underpriced: false }
  expect(Core.shouldRaise(waiting, market)).toBe(false)
  expect(Core.shouldRaise({ ...waiting, isFirst: true }, market)).toBe(true)
  expect(Core.shouldRaise({ ...waiting, isFirst: true, passedOver: false }, market)).toBe(false)
  expect(Core.shouldRaise(waiting, { ...market, baseFee: 201n })).toBe(true)
})

it("plans nonces and gas", () => {
  expect([Core.nextNonce([], 5), Core.nextNonce([5, 6], 3), Core.nextNonce([5, 6], 9)]).toEqual([5, 7, 9])
  expect([Core.hasGap([6], 5, 5), Core.hasGap([6], 5, 6), Core.hasGap([5, 6], 5, 5), Core.hasGap([4], 5, 5)]).toEqual([
    true,
    false,
    false,
    false,
  ])
  expect([21_000n, 100_000n, 900_000n].map((gas) => Core.gasFor(gas, market, 20))).toEqual([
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
  ["tx fee (1.20 ether) exceeds the configured cap (1.00 ether)", true, "passing"],
  ["txpool is full", false, "passing"],
  ["nonce too high", false, "passing"],
])("reads the refusal %j (raised: %s) as %s", (detail, isRaised, kind) => {
  expect(Core.refusalOf({ reason: "unknown", detail }, isRaised)).toBe(kind)
})

it("finds a revert's reason wherever a node puts it", () => {
  const bytes = viem.encodeErrorResult({ abi: viem.parseAbi(["error Error(string)"]), args: ["no"] })
  for (const data of [bytes, `Reverted ${bytes}`, { data: bytes }, { originalError: { data: bytes } }, undefined]) {
    const detail = data ? "reverted" : "execution reverted: no"
    const error = new RpcError({ reason: "execution-reverted", method: "eth_call", endpoint: "a", detail, data })
    expect(Revert.fromRpc(viem, error)).toMatchObject({ revert: { _tag: "Reason", reason: "no" } })
  }
  expect(Revert.decode(viem, bytes.slice(0, 40) as viem.Hex)).toEqual({ _tag: "Unknown" })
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
  const { transactions, memos } = Either.getOrThrow(Format.readEntries("record", entries))
  expect(transactions[0]?.value).toBe(9_007_199_254_740_993n)
  const parsed = (all: typeof entries) => all.map(({ key, value }) => [key, JSON.parse(value)])
  expect(parsed([...transactions.map(Format.transactionEntry), ...memos.map(Format.memoEntry)])).toEqual(
    parsed(entries),
  )
})
