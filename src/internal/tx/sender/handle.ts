/** A caller's view of one transaction. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { TransactionReceipt } from "viem"
import * as Chain from "../../chain/core.js"
import { type Hex, toQuantity } from "../../log.js"
import { RpcError } from "../../rpc/error.js"
import * as Watch from "../../watch.js"
import * as Deadline from "../deadline.js"
import { RevertError } from "../error.js"
import * as Reads from "../reads.js"
import * as Revert from "../revert.js"
import { type Mailbox, post } from "./admit.js"
import { type Desk, type Flight, failure, hashOf, inTime, problemOf } from "./desk.js"
import type { Memo, Outcome } from "./format.js"
import { quoteEmpty } from "./offers.js"
import { REPLACED } from "./outcomes.js"
import type { Handle, TransactionStatus } from "./service.js"

const fetchReceipt = (desk: Desk, hash: Hex): Effect.Effect<TransactionReceipt, RpcError> => {
  const call = Reads.receiptCall(desk.viem, hash)
  const { pool } = desk.tracker
  const detail = `no endpoint has the receipt of ${hash}, which is mined`
  const missing = new RpcError({ reason: "history-pruned", method: call.method, endpoint: "the pool", detail })
  const elsewhere = () =>
    Effect.map(Effect.allSuccesses(pool.ranked().map((endpoint) => endpoint.call(call))), (replies) =>
      Option.firstSomeOf(replies.map(({ value }) => value)),
    )
  return pool
    .call(call)
    .pipe(
      Effect.filterOrElse(Option.isSome, elsewhere),
      Effect.flatMap(Option.match({ onNone: () => Effect.fail(missing), onSome: Effect.succeed })),
    )
}

/** A receipt holds no reason, so the transaction is run again on the state after its block, and then before it. */
const explain = (desk: Desk, receipt: TransactionReceipt): Effect.Effect<RevertError> =>
  Effect.gen(function* () {
    const { pool } = desk.tracker
    const {
      from,
      to,
      input: data,
      value,
      gas,
    } = yield* Effect.flatten(Reads.transaction(pool, receipt.transactionHash))
    const number = Number(receipt.blockNumber)
    for (const block of [number, number - 1]) {
      const params = [{ from, to: to ?? undefined, data, value, gas }, toQuantity(block)]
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

/** The handle of a transaction that is watched, or of one that only its key recalls. */
export const make = (desk: Desk, mailbox: Mailbox, subject: Flight | Memo, confirmations: number): Handle => {
  const { tracker } = desk
  const flight = "stored" in subject ? subject : undefined
  const record = () => ("stored" in subject ? subject.stored : subject)
  const hash = () => ("stored" in subject ? hashOf(subject.stored) : subject.outcome.hash)
  const { nonce } = record()

  /** The outcome, unless a reorg has come since it was checked. */
  const standing = (): Outcome | undefined =>
    desk.verified === tracker.view().epoch || desk.flights.get(nonce) !== subject ? record().outcome : undefined
  const depthOf = (outcome: Outcome): number => Chain.height(tracker.view()) - outcome.blockNumber + 1
  const receiptOf = (outcome: Outcome): Effect.Effect<TransactionReceipt, RpcError> =>
    flight?.receipt?.blockHash === outcome.blockHash
      ? Effect.succeed(flight.receipt)
      : fetchReceipt(desk, outcome.hash as Hex)

  const status: Effect.Effect<TransactionStatus, RpcError> = Effect.gen(function* () {
    const outcome = standing()
    if (outcome === undefined) return { _tag: "Pending", hash: hash(), problem: flight && problemOf(flight) } as const
    if (outcome.winner === "foreign") return { _tag: "Replaced" } as const
    if (outcome.winner === "empty") return { _tag: "Cancelled", hash: outcome.hash as Hex } as const
    const depth = Math.max(1, depthOf(outcome))
    const receipt = yield* receiptOf(outcome)
    if (depth < confirmations) return { _tag: "Mined", receipt, confirmations: depth } as const
    return { _tag: "Confirmed", receipt, confirmations: depth } as const
  })

  const wait = Effect.gen(function* () {
    const outcome = yield* Watch.until([desk.changes, tracker.changes], () => {
      const now = standing()
      return now !== undefined && depthOf(now) >= confirmations ? now : desk.phase === "closed" && "closed"
    })
    if (outcome === "closed") {
      const detail = "its transactor has stopped. It stays in the store, and the next one sees it through."
      return yield* failure(desk, "outcome-unknown", detail, nonce)
    }
    if (outcome.winner !== "wanted") {
      const why =
        (outcome.winner === "empty" && record().withdrawal) || ({ reason: "replaced", detail: REPLACED } as const)
      return yield* failure(desk, why.reason, why.detail, nonce)
    }
    const receipt = yield* receiptOf(outcome)
    return receipt.status === "reverted" ? yield* Effect.flatMap(explain(desk, receipt), Effect.fail) : receipt
  })

  const cancel = Effect.gen(function* () {
    if (flight !== undefined && record().outcome === undefined && record().withdrawal === undefined) {
      const left = yield* Deadline.after(desk.settings.timeout)
      const quote = yield* inTime(desk, left, quoteEmpty(desk))
      yield* post(desk, mailbox, { _tag: "Cancel", flight, quote }, left)
    }
    return record().withdrawal !== undefined && (record().outcome?.winner ?? "empty") === "empty"
  })

  return { nonce, hash: hash(), status, await: wait, cancel }
}
