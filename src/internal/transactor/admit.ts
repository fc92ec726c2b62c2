/** The transactor's mailbox: hands out nonces and stores what is signed, many sends to a commit. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Chain from "../chain/forkChoice.js"
import * as Watch from "../shared/watch.js"
import * as Deadline from "../tx/deadline.js"
import type { TransactionError } from "../tx/error.js"
import * as Core from "./core.js"
import { type Desk, type Flight, failure, takenNonces } from "./desk.js"
import type { Transaction } from "./format.js"
import type { Ledger, LedgerError } from "./ledger.js"
import { CANCELLED, costOf, type Quote, signed, withdrawn } from "./offers.js"
import { type Prepared, tooPoor } from "./prepare.js"

/** What a caller asks for. */
export type Message =
  | { readonly _tag: "Send"; readonly prepared: Prepared }
  | { readonly _tag: "Cancel"; readonly flight: Flight; readonly quote: Quote }

/** A message and its reply, which is the transaction's nonce. */
interface Order {
  readonly message: Message
  readonly reply: Deferred.Deferred<number, TransactionError>
}

/** The orders that are not taken up yet. One that is removed from here is certainly not carried out. */
export type Mailbox = Set<Order>

const MAX_BATCH = 64
const UNKNOWN = "it may be stored, and will then be sent. Send again with the same key to find out."

/** Hands a message to the transactor, and waits until its effect is stored. */
export const post = (
  desk: Desk,
  mailbox: Mailbox,
  message: Message,
  left: Deadline.Deadline,
): Effect.Effect<number, TransactionError> =>
  Effect.flatMap(Deferred.make<number, TransactionError>(), (reply) => {
    const order = { message, reply }
    const giveUp = (why: string): TransactionError =>
      mailbox.delete(order)
        ? failure(desk, "not-running", `${why}. Nothing was sent.`)
        : failure(desk, "outcome-unknown", `${why}, and ${UNKNOWN}`)
    const closed = Effect.flatMap(
      Watch.until([desk.changes], () => desk.phase === "closed"),
      () => giveUp("the transactor has stopped"),
    )
    const answer = Effect.raceFirst(Deferred.await(reply), closed)
    return Effect.sync(() => {
      mailbox.add(order)
      Watch.notify(desk.changes)
    }).pipe(
      Effect.zipRight(Deadline.within(left, answer, () => giveUp("the transactor did not answer in time"))),
      Effect.ensuring(Effect.sync(() => mailbox.delete(order))),
    )
  })

/** The transactions of the commit that is being planned, by nonce. */
type Batch = Map<number, Transaction>

const draft = (desk: Desk, batch: Batch, prepared: Prepared): Either.Either<Transaction, TransactionError> => {
  const { wanted, offer, balance, mined, pending } = prepared
  const { key, to, data, value, extra, cap } = wanted
  const nonce = Core.nextNonce([...takenNonces(desk), ...batch.keys()], pending)
  if (wanted.nonce !== undefined && wanted.nonce !== nonce) {
    const detail = `the account's next nonce is ${nonce}. Send in order, and from nowhere else.`
    return Either.left(failure(desk, "unexpected-nonce", detail, wanted.nonce))
  }
  const ours = [...desk.flights.values()].map(({ stored }) => stored).filter((one) => !batch.has(one.nonce))
  const ahead = [...ours, ...batch.values()].filter((one) => one.nonce >= mined)
  if (ahead.filter((one) => one.outcome === undefined).length >= desk.settings.maxPending) {
    const detail = `${desk.settings.maxPending} are unmined already. Wait for them, or raise "maxPending".`
    return Either.left(failure(desk, "too-many-pending", detail))
  }
  const [cost, promised] = [costOf({ value, offer }), ahead.reduce((sum, one) => sum + costOf(one), 0n)]
  if (cost + promised > balance) {
    const others = promised > 0n ? `, beside ${promised} for its unmined transactions` : ""
    return Either.left(tooPoor(desk, balance, `up to ${cost} for value and gas${others}`))
  }
  const since = Chain.height(desk.tracker.view())
  return Either.right({ nonce, key, to, data, value, extra, cap, since, offer, hashes: [] })
}

const plan = (desk: Desk, ledger: Ledger, batch: Batch, message: Message): Effect.Effect<number, TransactionError> =>
  Effect.gen(function* () {
    const add = (next: Transaction) =>
      Effect.map(signed(desk, ledger.chainId, next), (one) => {
        batch.set(one.nonce, one)
        return one.nonce
      })
    if (message._tag === "Cancel") {
      const stored = batch.get(message.flight.stored.nonce) ?? message.flight.stored
      if (stored.outcome !== undefined || stored.withdrawal !== undefined) return stored.nonce
      return yield* add(withdrawn(desk, stored, CANCELLED, message.quote))
    }
    const { key } = message.prepared.wanted
    const first =
      key === undefined
        ? undefined
        : (desk.keyed.get(key)?.stored ?? desk.memos.get(key) ?? [...batch.values()].find((one) => one.key === key))
    if (first !== undefined) return first.nonce
    return yield* Effect.tap(Effect.flatMap(draft(desk, batch, message.prepared), add), desk.meter.count("accepted"))
  })

/** Serves the mailbox for ever. */
export const run = (desk: Desk, ledger: Ledger, mailbox: Mailbox): Effect.Effect<never, LedgerError> =>
  Effect.gen(function* () {
    yield* Watch.until([desk.changes], () => mailbox.size > 0)
    const taken = new Map<Order, Exit.Exit<number, TransactionError> | undefined>()
    const planAll = Effect.gen(function* () {
      const batch: Batch = new Map()
      for (const order of mailbox) {
        mailbox.delete(order)
        taken.set(order, undefined)
        taken.set(order, Exit.fromEither(yield* Effect.either(plan(desk, ledger, batch, order.message))))
        if (taken.size === MAX_BATCH) break
      }
      return { put: [...batch.values()] }
    })
    yield* Effect.onExit(ledger.change(planAll), (exit) =>
      Effect.sync(() => {
        const unknown = Exit.fail(failure(desk, "outcome-unknown", `the transactor stopped, and ${UNKNOWN}`))
        for (const [{ reply }, answer] of taken) Deferred.unsafeDone(reply, (Exit.isSuccess(exit) && answer) || unknown)
      }),
    )
  }).pipe(Effect.forever)
