/** Fees and gas limits. The rules are pure; only `cachedFeeData`, at the end, asks a node. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { amount } from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { Pool } from "../rpc/types.js"
import { readAmount } from "../shared/hex.js"
import type { Transaction } from "./format.js"
import type { Minimum } from "./refusal.js"
import { sharedRead } from "./sharedRead.js"

/** What a transaction offers per gas. Without a tip it is a legacy one. */
export interface Fees {
  /** `maxFeePerGas`, or `gasPrice`. */
  readonly price: bigint
  readonly tip?: bigint | undefined
  /** `maxFeePerBlobGas`, if it carries blobs. */
  readonly blobPrice?: bigint | undefined
}

/** What gas costs now. */
export interface FeeData {
  /** Undefined on a chain without EIP-1559. */
  readonly baseFee: bigint | undefined
  readonly tip: bigint
  readonly gasPrice: bigint
  readonly gasLimit: bigint
  /** It is read only for transactions with blobs. */
  readonly blobBaseFee?: bigint | undefined
}

/** The caller's fee settings. A price or tip that is left out comes from the fee data. */
export interface FeeOverrides {
  readonly type: "auto" | "eip1559" | "legacy"
  readonly price?: bigint | undefined
  readonly tip?: bigint | undefined
  readonly cap: bigint
}

/** The lesser of two amounts. */
export const min = (a: bigint, b: bigint): bigint => (a < b ? a : b)

/** The greater of two amounts. */
export const max = (a: bigint, b: bigint): bigint => (a > b ? a : b)

/** Nodes take a replacement only if it offers this many percent more, in each of its fees. */
const stepOf = ({ blobPrice }: Fees): number => (blobPrice === undefined ? 10 : 100)

/** An amount and some percent, rounded up, and always more than before. */
const plus = (amount: bigint, percent: number): bigint =>
  max(amount + 1n, (amount * BigInt(100 + percent) + 99n) / 100n)

/** Twice the base fee outlasts five full blocks. */
const withHeadroom = (feeData: FeeData, tip: bigint): bigint => 2n * (feeData.baseFee ?? 0n) + tip

/** The blob base fee can be a few wei and climb far above that, and each raise of a blob transaction doubles all its fees. */
const LEAST_BLOB_PRICE = 1_000_000_000n

/** The price per blob gas to offer now. */
export const blobPriceOf = ({ blobBaseFee = 0n }: FeeData, cap: bigint): bigint =>
  min(max(2n * blobBaseFee, LEAST_BLOB_PRICE), cap)

/** The fees of a transaction's first attempt. */
export const firstFees = (feeData: FeeData, overrides: FeeOverrides): Fees => {
  if (overrides.type === "legacy" || (overrides.type === "auto" && feeData.baseFee === undefined)) {
    return { price: min(overrides.price ?? feeData.gasPrice, overrides.cap) }
  }
  const tip = overrides.tip ?? feeData.tip
  const price = min(overrides.price ?? withHeadroom(feeData, tip), overrides.cap)
  return { price, tip: min(tip, price) }
}

/** The fees of a replacement, or undefined if the cap leaves no room for a bump that nodes would take. */
export const raisedFees = (
  last: Fees,
  feeData: FeeData,
  cap: bigint,
  leastPercent: number,
  blobCap: bigint = cap,
): Fees | undefined => {
  const step = stepOf(last)
  const percent = Math.max(leastPercent, step)
  const blobs =
    last.blobPrice === undefined
      ? undefined
      : { blobPrice: max(plus(last.blobPrice, step), blobPriceOf(feeData, blobCap)) }
  if (plus(last.price, step) > cap || (blobs !== undefined && blobs.blobPrice > blobCap)) return undefined
  const tip = last.tip === undefined ? undefined : max(plus(last.tip, percent), feeData.tip)
  const target = max(plus(last.price, percent), tip === undefined ? feeData.gasPrice : withHeadroom(feeData, tip))
  // A price just under the cap could never be raised to it.
  const price = plus(target, step) > cap ? cap : target
  return tip === undefined ? { price } : { price, tip: min(tip, price), ...blobs }
}

/** The fees of a cancellation. They may pass the cap by one bump, or nothing at the cap could be cancelled. */
export const cancellingFees = (last: Fees, feeData: FeeData, cap: bigint, percent: number): Fees =>
  raisedFees(
    last,
    feeData,
    max(cap, plus(last.price, stepOf(last))),
    percent,
    max(cap, plus(last.blobPrice ?? 0n, stepOf(last))),
  ) as Fees

/** Whether fees are lower than what the node suggests at present. */
export const isBelowGoingRate = ({ price, tip, blobPrice }: Fees, feeData: FeeData): boolean =>
  (blobPrice !== undefined && blobPrice < (feeData.blobBaseFee ?? 0n)) ||
  (tip === undefined ? price < feeData.gasPrice : tip < feeData.tip || price < (feeData.baseFee ?? 0n) + feeData.tip)

/** Whether nodes take one attempt in place of another. */
export const outbids = (price: bigint, last: Fees): boolean => price >= plus(last.price, stepOf(last))

/** Fee data that suggests no less than a node has said that it takes. */
export const withMinimum = (feeData: FeeData, { of, amount }: Minimum): FeeData => {
  const baseFee = feeData.baseFee ?? 0n
  const gasPrice = max(feeData.gasPrice, of === "tip" ? baseFee + amount : amount)
  if (of !== "feeCap") return { ...feeData, gasPrice, tip: max(feeData.tip, of === "tip" ? amount : amount - baseFee) }
  // A first price is twice the base fee.
  return { ...feeData, gasPrice, baseFee: feeData.baseFee && max(baseFee, (amount + 1n) / 2n) }
}

/** How many times the going rate a transaction would pay if it were mined now, rounded down. */
export const timesGoingRate = ({ price, tip }: Fees, { baseFee = 0n, ...going }: FeeData): bigint =>
  (tip === undefined ? price : min(price, baseFee + tip)) / max(1n, max(going.gasPrice, baseFee + going.tip))

/** A transaction that is still unmined after `resendAfter`. */
interface Overdue {
  readonly fees: Fees
  /** No lower nonce is unmined. */
  readonly isFirst: boolean
  /** A node took it, and a block has since been mined without it. */
  readonly passedOver: boolean
  /** The node refuses it as too cheap. */
  readonly underpriced: boolean
}

/** Whether paying more may help. One that only waits its turn, or for a halted chain, is left as it is. */
export const shouldRaise = (overdue: Overdue, feeData: FeeData): boolean =>
  overdue.underpriced || isBelowGoingRate(overdue.fees, feeData) || (overdue.isFirst && overdue.passedOver)

/** EIP-7825's limit on one transaction. An estimate above it shows that the chain has none. */
const MAX_TRANSACTION_GAS = 2n ** 24n

/** The gas limit for an estimate. A plain transfer needs no margin, and no margin passes a limit that the estimate keeps. */
export const gasFor = (estimate: bigint, feeData: FeeData, marginPercent: number): bigint => {
  const limit = estimate <= MAX_TRANSACTION_GAS ? min(MAX_TRANSACTION_GAS, feeData.gasLimit) : feeData.gasLimit
  return estimate === 21_000n ? estimate : max(estimate, min((estimate * BigInt(100 + marginPercent)) / 100n, limit))
}

/** The gas that a transaction costs before any code runs. Some chains ask more. */
export const intrinsicGas = ({
  to,
  data,
  accessList = [],
  authorizationList = [],
}: Pick<Transaction, "to" | "data" | "accessList" | "authorizationList">): bigint => {
  let gas = (to === undefined ? 53_000 : 21_000) + 25_000 * authorizationList.length
  for (const { storageKeys } of accessList) gas += 2400 + 1900 * storageKeys.length
  for (let at = 2; at < data.length; at += 2) gas += data.startsWith("00", at) ? 4 : 16
  return BigInt(gas)
}

const FRESH_MILLIS = 1000

const field = (block: Readonly<Record<string, unknown>>, name: string): Either.Either<bigint, string> =>
  Either.fromNullable(readAmount(block[name]), () => `a block's ${name} is malformed`)

const readBlock = (block: unknown): Either.Either<Pick<FeeData, "baseFee" | "gasLimit">, string> =>
  isRecord(block)
    ? Either.all({
        baseFee: (block.baseFeePerGas ?? "") === "" ? Either.right(undefined) : field(block, "baseFeePerGas"),
        gasLimit: field(block, "gasLimit"),
      })
    : Either.left("there is no latest block")

const fetchFeeData = (pool: Pool): Effect.Effect<FeeData, RpcError> =>
  Effect.gen(function* () {
    const [block, gasPrice] = yield* Effect.all(
      [
        pool.call({ method: "eth_getBlockByNumber", params: ["latest", false], decode: readBlock }),
        pool.call({ method: "eth_gasPrice", params: [], decode: amount }),
      ],
      { concurrency: 2 },
    )
    const rest = gasPrice - (block.baseFee ?? 0n)
    if (block.baseFee === undefined) return { ...block, gasPrice, tip: gasPrice }
    const tip = yield* Effect.catchIf(
      pool.call({ method: "eth_maxPriorityFeePerGas", params: [], decode: amount }),
      ({ reason }) => reason === "method-unsupported" || reason === "unknown",
      () => Effect.succeed(rest > 0n ? rest : 0n),
    )
    return { ...block, gasPrice, tip }
  })

/** Fetches fee data, and keeps it for a second. Concurrent callers share one answer, or one failure. */
export const cachedFeeData = (pool: Pool): Effect.Effect<Effect.Effect<FeeData, RpcError>> =>
  Effect.map(sharedRead(fetchFeeData(pool)), (read) => read(FRESH_MILLIS))
