/** The receipt of a mined transaction, and why it reverted. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { TransactionReceipt } from "viem"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import { RpcError } from "../rpc/error.js"
import { type Hex, toQuantity } from "../shared/hex.js"
import { RevertError } from "../tx/error.js"
import * as Revert from "../tx/revert.js"
import type { Desk } from "./desk.js"
import type { Outcome } from "./format.js"

/** The receipt of an outcome. One from any other block belongs to another branch, and does not count. */
export const fetchReceipt = (
  { viem, tracker }: Desk,
  { hash, blockNumber, blockHash }: Outcome,
): Effect.Effect<TransactionReceipt, RpcError> =>
  Effect.gen(function* () {
    const { pool } = tracker
    const call = Reads.receiptCall(viem, hash as Hex)
    const isOurs = (receipt: TransactionReceipt): boolean => receipt.blockHash === blockHash
    const first = yield* pool.call(call)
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

/** A receipt holds no reason, so the transaction is run again on the state after its block, and then before it. */
export const explain = (desk: Desk, receipt: TransactionReceipt): Effect.Effect<RevertError> =>
  Effect.gen(function* () {
    const { pool } = desk.tracker
    const { from, to, input, value, gas } = yield* Effect.flatten(Reads.transaction(pool, receipt.transactionHash))
    const number = Number(receipt.blockNumber)
    for (const block of [number, number - 1]) {
      const params = [{ from, to: to ?? undefined, data: input, value, gas }, toQuantity(block)]
      const error = yield* Effect.match(pool.call({ method: "eth_call", params, decode: Reads.bytes }), {
        onFailure: (error) => Revert.fromRpc(desk.viem, error),
        onSuccess: () => undefined,
      })
      if (error instanceof RevertError && (error.data !== "0x" || error.revert._tag !== "Unknown")) {
        return new RevertError({ revert: error.revert, data: error.data, receipt })
      }
    }
    return new RevertError({ revert: { _tag: receipt.gasUsed === gas ? "OutOfGas" : "Unknown" }, data: "0x", receipt })
  }).pipe(Effect.orElseSucceed(() => new RevertError({ revert: { _tag: "Unknown" }, data: "0x", receipt })))
