/** A caller's handle on one transaction: its status, its receipt, why it reverted, and its cancellation. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import type { TransactionReceipt } from "viem"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import { RpcError } from "../rpc/error.js"
import * as Deadline from "../shared/deadline.js"
import { type Hex, toQuantity } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import { estimateEmptyTx } from "./attempts.js"
import { hasFailed, whyLost } from "./confirmations.js"
import { RevertError, revertFromRpc } from "./error.js"
import type { IdempotencyRecord, Outcome } from "./format.js"
import { type Mailbox, post } from "./nonces.js"
import type { Confirmations } from "./options.js"
import type { Handle, TransactionStatus } from "./service.js"
import { failure, hashOf, inTime, problemOf, type State, type TrackedTx } from "./state.js"

/** The receipt of an outcome. One from any other block belongs to another branch, and does not count. */
const fetchReceipt = (
  { viem, tracker, synced }: State,
  { hash, blockNumber, blockHash }: Outcome,
): Effect.Effect<TransactionReceipt, RpcError> =>
  Effect.gen(function* () {
    const { pool } = tracker
    const call = Reads.receiptCall(viem, hash as Hex)
    const isOurs = (receipt: TransactionReceipt): boolean => receipt.blockHash === blockHash
    const first = yield* synced.call(call)
    if (Option.isSome(first) && isOurs(first.value)) return first.value
    const replies = yield* Effect.allSuccesses(pool.ranked().map((endpoint) => endpoint.call(call)))
    const receipts = replies.flatMap(({ value }) => Option.toArray(value))
    const ours = receipts.find(isOurs)
    if (ours !== undefined) return ours
    const mayPass = receipts.length > 0 || blockNumber > Chain.height(tracker.view()) - tracker.tipDepth
    return yield* new RpcError({
      reason: mayPass ? "block-not-available-yet" : "history-pruned",
      method: call.method,
      endpoint: "the pool",
      detail: `no endpoint has the receipt of ${hash}, which is mined in block ${blockNumber}`,
    })
  })

/** Whether a settled transaction reverted or lost its nonce. */
export const hasFailedForGood = (state: State, { outcome }: IdempotencyRecord): Effect.Effect<boolean, RpcError> =>
  outcome.winner === "wanted" && outcome.reverted === undefined
    ? Effect.map(fetchReceipt(state, outcome), ({ status }) => status === "reverted")
    : Effect.succeed(hasFailed(outcome))

/** A receipt holds no reason, so the transaction is run again on the state after its block, and then before it. */
const explain = (state: State, receipt: TransactionReceipt): Effect.Effect<RevertError> =>
  Effect.gen(function* () {
    const pool = state.synced
    const { from, to, input, value, gas } = yield* Effect.flatten(Reads.transaction(pool, receipt.transactionHash))
    const number = Number(receipt.blockNumber)
    for (const block of [number, number - 1]) {
      const params = [{ from, to: to ?? undefined, data: input, value, gas }, toQuantity(block)]
      const error = yield* Effect.match(pool.call({ method: "eth_call", params, decode: Reads.bytes }), {
        onFailure: (error) => revertFromRpc(state.viem, error),
        onSuccess: () => undefined,
      })
      if (error instanceof RevertError && (error.data !== "0x" || error.revert._tag !== "Unknown")) {
        return new RevertError({ revert: error.revert, data: error.data, receipt })
      }
    }
    return new RevertError({ revert: { _tag: receipt.gasUsed === gas ? "OutOfGas" : "Unknown" }, data: "0x", receipt })
  }).pipe(Effect.orElseSucceed(() => new RevertError({ revert: { _tag: "Unknown" }, data: "0x", receipt })))

/** The handle of a tracked transaction, or of a settled one that has only its idempotency record. */
export const make = (
  state: State,
  mailbox: Mailbox,
  subject: TrackedTx | IdempotencyRecord,
  confirmations: Confirmations,
): Handle => {
  const { tracker } = state
  const tx = "stored" in subject ? subject : undefined
  const record = () => ("stored" in subject ? subject.stored : subject)
  const hash = () => ("stored" in subject ? hashOf(subject.stored) : subject.outcome.hash)
  const { nonce } = record()

  const isWatched = (): boolean => state.transactions.get(nonce) === subject
  /** The outcome, unless a reorg has come since it was checked. */
  const standing = (): Outcome | undefined =>
    state.verified === tracker.view().epoch || !isWatched() ? record().outcome : undefined
  const depthOf = (outcome: Outcome): number => Chain.height(tracker.view()) - outcome.blockNumber + 1
  const tag = typeof confirmations === "string" ? confirmations : undefined
  const isConfirmed = (outcome: Outcome): boolean => {
    if (typeof confirmations === "number") return depthOf(outcome) >= confirmations
    const { finalized = -1, [confirmations]: tagged = -1 } = tracker.view()
    return outcome.blockNumber <= Math.max(tagged, finalized)
  }
  const receiptOf = (outcome: Outcome): Effect.Effect<TransactionReceipt, RpcError> =>
    tx?.receipt?.blockHash === outcome.blockHash ? Effect.succeed(tx.receipt) : fetchReceipt(state, outcome)

  const status: Effect.Effect<TransactionStatus, RpcError> = Effect.gen(function* () {
    if (tag !== undefined && standing() !== undefined) yield* state.finality.freshen
    const outcome = standing()
    if (outcome === undefined) return { _tag: "Pending", hash: hash(), problem: tx && problemOf(state, tx) } as const
    if (outcome.winner === "foreign") return { _tag: "Replaced" } as const
    if (outcome.winner === "empty") return { _tag: "Cancelled", hash: outcome.hash as Hex } as const
    const depth = Math.max(1, depthOf(outcome))
    const receipt = yield* receiptOf(outcome)
    if (confirmations !== 1 && !isConfirmed(outcome)) return { _tag: "Mined", receipt, confirmations: depth } as const
    return { _tag: "Confirmed", receipt, confirmations: depth } as const
  })

  const wait = Effect.gen(function* () {
    if (tag !== undefined) yield* state.finality.want(tag)
    const outcome = yield* Watch.until([state.changes, tracker.changes], () => {
      const now = standing()
      return now !== undefined && isConfirmed(now) ? now : state.phase === "closed" && "closed"
    })
    if (outcome === "closed") {
      const detail = "its transactor has stopped. It stays in the store, and the next one sees it through."
      return yield* failure(state, "outcome-unknown", detail, nonce)
    }
    if (outcome.winner !== "wanted") {
      const why = whyLost({ outcome, withdrawal: record().withdrawal })
      return yield* failure(state, why.reason, why.detail, nonce)
    }
    const receipt = yield* receiptOf(outcome)
    return receipt.status === "reverted" ? yield* Effect.flatMap(explain(state, receipt), Effect.fail) : receipt
  }).pipe(
    Effect.scoped,
    Effect.retry({
      // The nodes may have seen a reorg before we have.
      while: (error) =>
        error._tag === "RpcError" &&
        error.reason === "block-not-available-yet" &&
        isWatched() &&
        state.phase !== "closed",
      schedule: Schedule.spaced(state.settings.pollInterval),
    }),
  )

  const cancel = Effect.gen(function* () {
    if (tx !== undefined && record().outcome === undefined && record().withdrawal === undefined) {
      const left = yield* Deadline.after(state.settings.timeout)
      const quote = yield* inTime(state, left, estimateEmptyTx(state))
      yield* post(state, mailbox, { _tag: "Cancel", tx, quote }, left)
    }
    const { outcome, withdrawal } = record()
    return outcome === undefined ? withdrawal !== undefined : outcome.winner === "empty"
  })

  return { from: state.signer.address, nonce, hash: hash(), status, await: wait, cancel }
}
