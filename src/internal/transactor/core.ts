/** The nonce and fee plan. Pure. */

/** What a transaction offers per gas. Without a tip it is a legacy one. */
export interface Fees {
  /** `maxFeePerGas`, or `gasPrice`. */
  readonly price: bigint
  readonly tip?: bigint | undefined
}

/** What gas costs now. */
export interface Market {
  /** Undefined on a chain without EIP-1559. */
  readonly baseFee: bigint | undefined
  readonly tip: bigint
  readonly gasPrice: bigint
  readonly gasLimit: bigint
}

/** What the caller said about fees. */
export interface Wishes {
  readonly type: "auto" | "eip1559" | "legacy"
  readonly price: bigint | undefined
  readonly tip: bigint | undefined
  readonly cap: bigint
}

/** The lesser of two amounts. */
export const min = (a: bigint, b: bigint): bigint => (a < b ? a : b)

/** The greater of two amounts. */
export const max = (a: bigint, b: bigint): bigint => (a > b ? a : b)

/** Nodes take a replacement only if it offers this many percent more. */
const REPLACEMENT_PERCENT = 10

/** An amount and some percent, rounded up, and always more than before. */
const plus = (amount: bigint, percent: number): bigint =>
  max(amount + 1n, (amount * BigInt(100 + percent) + 99n) / 100n)

/** Twice the base fee outlasts five full blocks. */
const roomy = (market: Market, tip: bigint): bigint => 2n * (market.baseFee ?? 0n) + tip

/** The first offer of a transaction. */
export const firstFees = (market: Market, wishes: Wishes): Fees => {
  if (wishes.type === "legacy" || (wishes.type === "auto" && market.baseFee === undefined)) {
    return { price: min(wishes.price ?? market.gasPrice, wishes.cap) }
  }
  const tip = wishes.tip ?? market.tip
  const price = min(wishes.price ?? roomy(market, tip), wishes.cap)
  return { price, tip: min(tip, price) }
}

/** The offer that replaces another, or undefined if the cap leaves no room for one that nodes would take. */
export const raisedFees = (last: Fees, market: Market, cap: bigint, percent: number): Fees | undefined => {
  if (plus(last.price, REPLACEMENT_PERCENT) > cap) return undefined
  const tip = last.tip === undefined ? undefined : max(plus(last.tip, percent), market.tip)
  const wanted = max(plus(last.price, percent), tip === undefined ? market.gasPrice : roomy(market, tip))
  // A price just under the cap could never be raised to it.
  const price = plus(wanted, REPLACEMENT_PERCENT) > cap ? cap : wanted
  return tip === undefined ? { price } : { price, tip: min(tip, price) }
}

/** The offer that cancels another. It passes the cap by one step if it must, or nothing at the cap could be cancelled. */
export const cancellingFees = (last: Fees, market: Market, cap: bigint, percent: number): Fees =>
  raisedFees(last, market, max(cap, plus(last.price, REPLACEMENT_PERCENT)), percent) as Fees

/** Whether an offer is less than what is being paid. */
export const isBelowMarket = ({ price, tip }: Fees, market: Market): boolean =>
  tip === undefined ? price < market.gasPrice : tip < market.tip || price < (market.baseFee ?? 0n) + market.tip

/** An unmined transaction whose time is up. */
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
export const shouldRaise = (overdue: Overdue, market: Market): boolean =>
  overdue.underpriced || isBelowMarket(overdue.fees, market) || (overdue.isFirst && overdue.passedOver)

/** The gas limit for an estimate. A plain transfer needs no margin, and no margin passes the limit of a block. */
export const gasFor = (estimate: bigint, market: Market, marginPercent: number): bigint =>
  estimate === 21_000n ? estimate : max(estimate, min((estimate * BigInt(100 + marginPercent)) / 100n, market.gasLimit))

/** The gas that a transaction costs before any code runs. Some chains ask more. */
export const intrinsicGas = ({ to, data }: { readonly to: string | undefined; readonly data: string }): bigint => {
  let gas = to === undefined ? 53_000 : 21_000
  for (let at = 2; at < data.length; at += 2) gas += data.startsWith("00", at) ? 4 : 16
  return BigInt(gas)
}

/** The next nonce: after all of ours, and after all that the node knows of. */
export const nextNonce = (ours: Iterable<number>, nodeCount: number): number => {
  let next = nodeCount
  for (const nonce of ours) next = Math.max(next, nonce + 1)
  return next
}

/** Whether the next nonce to be mined is one that nobody holds, while some of ours wait behind it. */
export const hasGap = (ours: ReadonlyArray<number>, mined: number, pending: number): boolean =>
  pending <= mined && !ours.includes(mined) && ours.some((nonce) => nonce > mined)

/** What a node's refusal of a transaction means. */
export type Refusal =
  /** The node has it, or has another with its nonce. */
  | "held"
  /** Its nonce is mined. */
  | "used"
  | "underpriced"
  /** No node will ever take it. */
  | "invalid"
  /** It may be taken later, or may have been. */
  | "passing"

const UNDERPRICED =
  /underpriced|less than (the )?block base ?fee|(fee|price|tip)( cap)? (is )?(too low|below)|feetoolow/i
const INVALID =
  /intrinsic gas|floor data gas|exceeds (the )?block gas limit|gas limit (is )?too high|oversized data|init ?code size|type not supported/i

/** Reads a refusal. `isRaised` says that a cheaper version of the transaction exists, which may yet be mined. */
export const refusalOf = (error: { readonly reason: string; readonly detail: string }, isRaised: boolean): Refusal => {
  if (error.reason === "already-known" || error.reason === "replacement-underpriced") return "held"
  if (error.reason === "nonce-too-low") return "used"
  if (error.reason === "insufficient-funds") return "passing"
  if (UNDERPRICED.test(error.detail)) return "underpriced"
  return INVALID.test(error.detail) || (!isRaised && /exceeds the configured cap/i.test(error.detail))
    ? "invalid"
    : "passing"
}
