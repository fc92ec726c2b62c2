/** Builds and signs attempts: the versions of a transaction that share its nonce. Nothing here stores or sends. */
import * as Effect from "effect/Effect"
import { amount } from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import type { TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Cancellation, Transaction } from "./format.js"
import type { State } from "./state.js"

/** The recipient, data and value of the newest attempt. A cancellation sends nothing, to the account itself. */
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

/** Signs the newest attempt and records its hash, unless the node signs for the account. */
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

/** The cancellation that `handle.cancel` asks for. */
export const CANCELLED: Cancellation = { reason: "cancelled", detail: "it was cancelled." }

/** Drafts the empty attempt that cancels a transaction by using up its nonce. */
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
      ? Fees.firstFees(quote.feeData, { type: feeType, cap: feeCap })
      : Fees.cancellingFees(stored.offer, quote.feeData, Fees.max(feeCap, stored.cap), raisePercent)
  const displaced = { offer: stored.offer, cap: stored.cap }
  return { ...stored, withdrawal, displaced, cap: Fees.max(feeCap, stored.cap), offer: { ...fees, gas: quote.gas } }
}

/**
 * Makes a transaction pending again after a reorg. One that was mined despite a cancellation may have been reported as
 * mined, so it is sent again and the cancellation is dropped. One that was reported as replaced stays cancelled.
 */
export const reopened = (stored: Transaction): Transaction => {
  const { outcome, withdrawal, displaced } = stored
  return outcome?.winner === "wanted" && displaced !== undefined && withdrawal?.reason !== "replaced"
    ? { ...stored, ...displaced, withdrawal: undefined, displaced: undefined, outcome: undefined }
    : { ...stored, outcome: undefined }
}
