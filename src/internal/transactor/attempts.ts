/** Builds and signs attempts: the versions of a transaction that share its nonce. Nothing here sends. */
import * as Effect from "effect/Effect"
import type { TransactionSerializable } from "viem"
import { amount } from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import type { WriteError } from "../store/ownedRecord.js"
import { BLOB_BYTES, sidecarsOf, versionedHashes } from "./blobs.js"
import type { TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Cancellation, Transaction } from "./format.js"
import { toRpc } from "./lists.js"
import type { Persistence } from "./persistence.js"
import { chainIdOf, feeDataOf, type State } from "./state.js"

/** What an attempt is built from. */
type Draft = Omit<Transaction, "cap" | "since" | "hashes">

/** What an attempt does. */
type Content = Pick<Transaction, "to" | "data" | "value" | "accessList" | "authorizationList"> & {
  readonly blobVersionedHashes?: ReadonlyArray<Hex> | undefined
}

/** The content of the newest attempt, without the lists that it lacks. A cancellation sends nothing, to the account itself. */
export const contentOf = (state: State, draft: Draft): Content => {
  const { withdrawal, to, data, value, accessList, authorizationList } = draft
  const sidecars = sidecarsOf(draft)
  const blobs = sidecars.length > 0 && { blobVersionedHashes: versionedHashes(state.viem, sidecars) }
  return withdrawal === undefined
    ? { to, data, value, ...blobs, ...(accessList && { accessList }), ...(authorizationList && { authorizationList }) }
    : { to: state.signer.address, data: "0x", value: 0n, ...blobs }
}

/** Content as the fields of a JSON-RPC call. */
export const rpcFields = ({ authorizationList, ...rest }: Partial<Content>): object =>
  authorizationList === undefined ? rest : { ...rest, authorizationList: authorizationList.map(toRpc) }

/** The fee fields of a transaction. */
export const feeFields = ({
  price,
  tip,
}: Fees.Fees): { gasPrice: bigint } | { maxFeePerGas: bigint; maxPriorityFeePerGas: bigint } =>
  tip === undefined ? { gasPrice: price } : { maxFeePerGas: price, maxPriorityFeePerGas: tip }

/** The most that a transaction's blobs cost at the price of its newest attempt. */
export const blobCostOf = (draft: Pick<Transaction, "offer" | "withdrawal" | "blobs">): bigint =>
  BigInt(sidecarsOf(draft).length * BLOB_BYTES) * (draft.offer.blobPrice ?? 0n)

/** The most that a transaction can take from the account. */
export const costOf = (draft: Pick<Transaction, "value" | "offer" | "l1Fee" | "withdrawal" | "blobs">): bigint =>
  draft.value + draft.offer.gas * draft.offer.price + (draft.l1Fee ?? 0n) + blobCostOf(draft)

/** Gives a sweep the value that its newest attempt's gas leaves. */
const withSweptValue = (draft: Transaction): Transaction =>
  draft.sweep === undefined || draft.withdrawal !== undefined
    ? draft
    : { ...draft, value: Fees.max(0n, draft.sweep - draft.offer.gas * draft.offer.price) }

/** The newest attempt as viem signs it. */
const unsigned = (state: State, chainId: number, draft: Draft): TransactionSerializable => {
  const { to = null, ...content } = contentOf(state, draft)
  const { gas, tip, blobPrice } = draft.offer
  const common = { ...content, ...feeFields(draft.offer), to, chainId, nonce: draft.nonce, gas }
  const typed =
    blobPrice !== undefined
      ? { type: "eip4844", maxFeePerBlobGas: blobPrice }
      : {
          type: content.authorizationList
            ? "eip7702"
            : tip !== undefined
              ? "eip1559"
              : content.accessList
                ? "eip2930"
                : "legacy",
        }
  // The checks of a request have matched its fields to one type.
  return { ...common, ...typed } as TransactionSerializable
}

/** What to keep aside for an OP chain's fees. A sweep leaves nothing else to pay a rise from, so it keeps double. */
export const l1FeeOf = (state: State, draft: Draft, isSweep: boolean): Effect.Effect<bigint, RpcError> =>
  chainIdOf(state).pipe(
    Effect.flatMap((chainId) => state.l1Fee(unsigned(state, chainId, draft))),
    Effect.map((fee) => (isSweep ? 2n * fee : fee)),
  )

/** Signs the newest attempt and records its hash, unless the node signs for the account. */
export const signed = (
  state: State,
  chainId: number,
  given: Transaction,
): Effect.Effect<Transaction, TransactionError> => {
  const draft = withSweptValue(given)
  const { offer } = draft
  if (state.signer.sign === undefined) return Effect.succeed(draft)
  const bytes = offer.raw !== undefined ? Effect.succeed(offer.raw) : state.signer.sign(unsigned(state, chainId, draft))
  return Effect.map(bytes, (raw) => {
    const version = { hash: state.viem.keccak256(raw), empty: draft.withdrawal !== undefined }
    const others = draft.hashes.filter(({ hash }) => hash !== version.hash)
    return { ...draft, offer: { ...offer, raw }, hashes: [...others, version] }
  })
}

/** How many signatures one part of a transactor asks for at a time. */
export const SIGNING_AT_ONCE = 32

/**
 * Signs new attempts and stores them, except for transactions that have changed since those were drafted. The store is
 * free for others while the signer works. If a signature fails, the rest are stored first. Gives how many were stored.
 */
export const replace = (
  state: State,
  persistence: Persistence,
  drafts: ReadonlyMap<Transaction, Transaction>,
): Effect.Effect<number, WriteError | TransactionError> =>
  Effect.gen(function* () {
    const [failures, pairs] = yield* Effect.partition(
      drafts,
      ([old, draft]) => Effect.map(signed(state, persistence.chainId, draft), (next) => ({ old, next })),
      { concurrency: SIGNING_AT_ONCE },
    )
    let put: ReadonlyArray<Transaction> = []
    const plan = Effect.sync(() => {
      put = pairs.filter(({ old }) => state.transactions.get(old.nonce)?.stored === old).map(({ next }) => next)
      return { put }
    })
    if (pairs.length > 0) yield* persistence.change(plan)
    return yield* failures[0] ?? Effect.succeed(put.length)
  })

/** Asks a node at the head how much gas a transaction of the account needs. */
export const estimateGas = ({ synced, signer }: State, content: Partial<Content>): Effect.Effect<bigint, RpcError> =>
  synced.call({ method: "eth_estimateGas", params: [{ from: signer.address, ...rpcFields(content) }], decode: amount })

/** What an empty transaction costs now. On some rollups, and for an account with code, its gas is more than 21,000. */
export interface EmptyTxCost {
  readonly feeData: Fees.FeeData
  readonly gas: bigint
}

/** Asks what an empty transaction costs. */
export const estimateEmptyTx = (state: State): Effect.Effect<EmptyTxCost, RpcError> =>
  Effect.gen(function* () {
    const { address } = state.signer
    const feeData = yield* feeDataOf(state)
    const estimate = yield* Effect.catchIf(
      estimateGas(state, { to: address }),
      ({ reason }) => reason === "execution-reverted",
      () => Effect.succeed(21_000n),
    )
    return { feeData, gas: Fees.gasFor(estimate, feeData, state.settings.gasMarginPercent) }
  })

/** The cancellation that `handle.cancel` asks for. */
export const CANCELLED: Cancellation = { reason: "cancelled", detail: "it was cancelled." }

/** The cancellation at a transaction's deadline. */
export const EXPIRED: Cancellation = { reason: "cancelled", detail: `it was not mined within "cancelAfter".` }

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
 * Neither has a deadline any more.
 */
export const reopened = (mined: Transaction): Transaction => {
  const stored = { ...mined, deadline: undefined }
  const { outcome, withdrawal, displaced } = stored
  const undone = stored.undone || (outcome?.winner === "wanted" && outcome.reverted !== true) || undefined
  return outcome?.winner === "wanted" && displaced !== undefined && withdrawal?.reason !== "replaced"
    ? withSweptValue({
        ...stored,
        ...displaced,
        withdrawal: undefined,
        displaced: undefined,
        outcome: undefined,
        undone,
      })
    : { ...stored, outcome: undefined, undone }
}
