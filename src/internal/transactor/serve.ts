/** The calls that reach a transactor. Each is bounded, as a whole, by its `timeout`. */

import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Watch from "../shared/watch.js"
import { AfterCommit } from "../store/transaction.js"
import * as Deadline from "../tx/deadline.js"
import type { TransactionError } from "../tx/error.js"
import * as Admit from "./admit.js"
import * as Core from "./core.js"
import { type Desk, type Flight, failure, hashOf, inTime, problemOf, takenNonces, unmined } from "./desk.js"
import type { Memo } from "./format.js"
import * as Handle from "./handle.js"
import * as Options from "./options.js"
import { checkUnlocked, prepare } from "./prepare.js"
import { type Service, type Status, TypeId } from "./service.js"

const REPORTED = 20

const statusOf = (desk: Desk): Status => {
  const open = unmined(desk)
  return {
    _tag: "Transactor",
    name: desk.name,
    address: desk.signer.address,
    nextNonce: desk.nodeCount === undefined ? undefined : Core.nextNonce(takenNonces(desk), desk.nodeCount),
    pending: open.length,
    mined: desk.flights.size - open.length,
    oldest: open.slice(0, REPORTED).map((flight) => {
      const { nonce, key, offer } = flight.stored
      return { nonce, key, hash: hashOf(flight.stored), feePerGas: offer.price, problem: problemOf(flight) }
    }),
  }
}

const running = (desk: Desk, left: Deadline.Deadline): Effect.Effect<void, TransactionError> => {
  const started = Watch.until([desk.changes], () => desk.phase !== "starting")
  return Effect.flatMap(
    Deadline.within(left, started, () => Effect.void),
    () => {
      if (desk.phase === "running") return Effect.void
      const why = desk.phase === "closed" ? "has stopped" : "is not running, or cannot reach the chain or the store"
      return failure(desk, "not-running", `the transactor ${why}. Nothing was sent.`)
    },
  )
}

/**
 * A rollback cannot take a payment back. On SQLite, the open transaction also keeps the transactor from the store: the
 * send would time out, be stored after the rollback, and be made once more by each retry.
 */
const outsideTransaction = (desk: Desk): Effect.Effect<void, TransactionError> =>
  Effect.flatMap(Effect.serviceOption(AfterCommit), (open) =>
    Option.isNone(open)
      ? Effect.void
      : failure(
          desk,
          "in-store-transaction",
          "no rollback could take it back. From a transactional handler, enqueue a Task that sends it.",
        ),
  )

/** The service of a transactor. */
export const serve = (desk: Desk, mailbox: Admit.Mailbox): Service => {
  const { settings, signer } = desk
  let isSignedFor = signer.sign !== undefined

  const recall = (id: string | number | undefined): Flight | Memo | undefined => {
    if (id === undefined) return undefined
    return typeof id === "number" ? desk.flights.get(id) : (desk.keyed.get(id) ?? desk.memos.get(id))
  }

  const accept = (wanted: Options.Wanted, left: Deadline.Deadline) =>
    Effect.gen(function* () {
      if (!isSignedFor) yield* inTime(desk, left, checkUnlocked(desk))
      isSignedFor = true
      const prepared = yield* inTime(desk, left, prepare(desk, wanted))
      const nonce = yield* Admit.post(desk, mailbox, { _tag: "Send", prepared }, left)
      const subject = recall(wanted.key ?? nonce)
      if (subject === undefined) return yield* failure(desk, "outcome-unknown", "it is no longer on record.", nonce)
      if ("stored" in subject && signer.sign === undefined) {
        const answered = () => hashOf(subject.stored) !== undefined || unmined(desk).some((one) => one.refusal)
        yield* Deadline.within(left, Watch.until([desk.changes], answered), () => Effect.void)
      }
      return subject
    })

  const sendIf: Service["sendIf"] = (request, check) =>
    Effect.gen(function* () {
      const wanted = yield* Options.wanted(request, settings, signer.sign !== undefined)
      yield* outsideTransaction(desk)
      const left = yield* Deadline.after(settings.timeout)
      yield* running(desk, left)
      if (check !== undefined) yield* inTime(desk, left, check(recall(wanted.key) !== undefined))
      // A rival with the same key may be what made the estimate revert.
      const subject =
        recall(wanted.key) ??
        (yield* Effect.catchAll(accept(wanted, left), (error) => {
          const first = recall(wanted.key)
          return first === undefined ? Effect.fail(error) : Effect.succeed(first)
        }))
      const handle = Handle.make(desk, mailbox, subject, wanted.confirmations)
      yield* Effect.annotateCurrentSpan({ nonce: handle.nonce, hash: handle.hash })
      return handle
    }).pipe(Effect.withSpan("Transactor.send", { attributes: { account: signer.address }, captureStackTrace: false }))

  return {
    [TypeId]: TypeId,
    address: signer.address,
    chainId: desk.tracker.pool.chainId,
    send: (request) => sendIf<never>(request),
    sendIf,
    find: (id) =>
      Effect.gen(function* () {
        yield* running(desk, yield* Deadline.after(settings.timeout))
        const found = Option.fromNullable(recall(id))
        return Option.map(found, (one) => Handle.make(desk, mailbox, one, settings.confirmations))
      }),
    status: Effect.sync(() => statusOf(desk)),
  }
}
