/** A caller's view of one transaction. */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { TransactionReceipt } from "viem"
import * as Chain from "../chain/forkChoice.js"
import type { RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import * as Deadline from "../tx/deadline.js"
import { type Mailbox, post } from "./admit.js"
import { type Desk, type Flight, failure, hashOf, inTime, problemOf } from "./desk.js"
import type { Memo, Outcome } from "./format.js"
import { quoteEmpty } from "./offers.js"
import { whyLost } from "./outcomes.js"
import { explain, fetchReceipt } from "./receipts.js"
import type { Handle, TransactionStatus } from "./service.js"

/** The handle of a transaction that is watched, or of one that only its key recalls. */
export const make = (desk: Desk, mailbox: Mailbox, subject: Flight | Memo, confirmations: number): Handle => {
  const { tracker } = desk
  const flight = "stored" in subject ? subject : undefined
  const record = () => ("stored" in subject ? subject.stored : subject)
  const hash = () => ("stored" in subject ? hashOf(subject.stored) : subject.outcome.hash)
  const { nonce } = record()

  const isWatched = (): boolean => desk.flights.get(nonce) === subject
  /** The outcome, unless a reorg has come since it was checked. */
  const standing = (): Outcome | undefined =>
    desk.verified === tracker.view().epoch || !isWatched() ? record().outcome : undefined
  const depthOf = (outcome: Outcome): number => Chain.height(tracker.view()) - outcome.blockNumber + 1
  const receiptOf = (outcome: Outcome): Effect.Effect<TransactionReceipt, RpcError> =>
    flight?.receipt?.blockHash === outcome.blockHash ? Effect.succeed(flight.receipt) : fetchReceipt(desk, outcome)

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
      const why = whyLost({ outcome, withdrawal: record().withdrawal })
      return yield* failure(desk, why.reason, why.detail, nonce)
    }
    const receipt = yield* receiptOf(outcome)
    return receipt.status === "reverted" ? yield* Effect.flatMap(explain(desk, receipt), Effect.fail) : receipt
  }).pipe(
    Effect.retry({
      // The nodes may have seen a reorg before we have.
      while: (error) =>
        error._tag === "RpcError" &&
        error.reason === "block-not-available-yet" &&
        isWatched() &&
        desk.phase !== "closed",
      schedule: Schedule.spaced(desk.settings.pollInterval),
    }),
  )

  const cancel = Effect.gen(function* () {
    if (flight !== undefined && record().outcome === undefined && record().withdrawal === undefined) {
      const left = yield* Deadline.after(desk.settings.timeout)
      const quote = yield* inTime(desk, left, quoteEmpty(desk))
      yield* post(desk, mailbox, { _tag: "Cancel", flight, quote }, left)
    }
    const { outcome, withdrawal } = record()
    return outcome === undefined ? withdrawal !== undefined : outcome.winner === "empty"
  })

  return { nonce, hash: hash(), status, await: wait, cancel }
}
