/** Makes new versions of a transaction. Nothing here stores or sends. */
import * as Effect from "effect/Effect"
import { amount } from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import type { TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Cancellation, Transaction } from "./format.js"
import type { State } from "./state.js"

/** What the newest version of a transaction does. */
export const contentOf = (
  state: State,
  { withdrawal, to, data, value }: Transaction,
): { readonly to: Hex | undefined; readonly data: Hex; readonly value: bigint } =>
  withdrawal === undefined ? { to, data, value } : { to: state.signer.address, data: "0x", value: 0n }

/** The fee fields of a transaction. */
export const feeFields = ({
  price,
  tip,
}: Fees.Fees): { gasPrice: bigint } | { maxFeePerGas: bigint; maxPriorityFeePerGas: bigint } =>
  tip === undefined ? { gasPrice: price } : { maxFeePerGas: price, maxPriorityFeePerGas: tip }

/** The most that a transaction can take from the account. */
export const costOf = ({ value, offer }: Pick<Transaction, "value" | "offer">): bigint =>
  value + offer.gas * offer.price

/** Signs the offer of a transaction, unless the node will. */
export const signed = (
  state: State,
  chainId: number,
  draft: Transaction,
): Effect.Effect<Transaction, TransactionError> => {
  const { nonce, offer } = draft
  if (state.signer.sign === undefined) return Effect.succeed(draft)
  const { to = null, ...content } = contentOf(state, draft)
  const common = { ...content, to, chainId, nonce, gas: offer.gas }
  const fees = feeFields(offer)
  return Effect.map(
    state.signer.sign(
      "gasPrice" in fees ? { ...common, ...fees, type: "legacy" } : { ...common, ...fees, type: "eip1559" },
    ),
    (raw) => ({
      ...draft,
      offer: { ...offer, raw },
      hashes: [...draft.hashes, { hash: state.viem.keccak256(raw), empty: draft.withdrawal !== undefined }],
    }),
  )
}

/** What an empty transaction costs now. On some rollups, and for an account with code, its gas is more than 21,000. */
export interface EmptyTxCost {
  readonly feeData: Fees.FeeData
  readonly gas: bigint
}

/** Asks what an empty transaction costs. */
export const estimateEmptyTx = (state: State): Effect.Effect<EmptyTxCost, RpcError> =>
  Effect.gen(function* () {
    const { address } = state.signer
    const feeData = yield* state.feeData
    const estimate = yield* Effect.catchIf(
      state.tracker.pool.call({ method: "eth_estimateGas", params: [{ from: address, to: address }], decode: amount }),
      ({ reason }) => reason === "execution-reverted",
      () => Effect.succeed(21_000n),
    )
    return { feeData, gas: Fees.gasFor(estimate, feeData, state.settings.gasMarginPercent) }
  })

/** The withdrawal that a caller asks for. */
export const CANCELLED: Cancellation = { reason: "cancelled", detail: "it was cancelled." }

/** The unsigned version that gives a transaction's nonce to an empty one. */
export const cancelling = (
  state: State,
  stored: Transaction,
  withdrawal: Cancellation,
  quote: EmptyTxCost,
): Transaction => {
  const { feeCap, raisePercent, feeType } = state.settings
  // No node holds a rejected transaction, so there is nothing to outbid, and its fees may be what was wrong.
  const fees =
    withdrawal.reason === "rejected"
      ? Fees.firstFees(quote.feeData, { type: feeType, price: undefined, tip: undefined, cap: feeCap })
      : Fees.cancellingFees(stored.offer, quote.feeData, Fees.max(feeCap, stored.cap), raisePercent)
  const displaced = { offer: stored.offer, cap: stored.cap }
  return { ...stored, withdrawal, displaced, cap: Fees.max(feeCap, stored.cap), offer: { ...fees, gas: quote.gas } }
}

/**
 * A transaction whose outcome a reorg has undone. One that had beaten its empty rival may have been reported as mined,
 * so it is the one to send again. One that was reported as replaced stays withdrawn.
 */
export const reopened = (stored: Transaction): Transaction => {
  const { outcome, withdrawal, displaced } = stored
  return outcome?.winner === "wanted" && displaced !== undefined && withdrawal?.reason !== "replaced"
    ? { ...stored, ...displaced, withdrawal: undefined, displaced: undefined, outcome: undefined }
    : { ...stored, outcome: undefined }
}
