/** Assigns nonces. One fiber takes sends and cancellations from a mailbox, signs them, and stores many in a commit. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Chain from "../chain/forkChoice.js"
import * as Deadline from "../shared/deadline.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { CANCELLED, cancelling, costOf, type EmptyTxCost, signed } from "./attempts.js"
import type { TransactionError } from "./error.js"
import type { Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import { insufficientBalance, type Prepared } from "./prepare.js"
import { failure, type State, type TrackedTx, takenNonces } from "./state.js"

/** The next nonce: after all of ours, and after all that the node knows of. */
export const nextNonce = (ours: Iterable<number>, nodeCount: number): number => {
  let next = nodeCount
  for (const nonce of ours) next = Math.max(next, nonce + 1)
  return next
}

/** Whether the next nonce to be mined is one that nobody holds, while some of ours wait behind it. */
export const hasGap = (ours: ReadonlyArray<number>, mined: number, pending: number): boolean =>
  pending <= mined && !ours.includes(mined) && ours.some((nonce) => nonce > mined)

/** What a caller asks for. */
export type Message =
  | { readonly _tag: "Send"; readonly prepared: Prepared }
  | { readonly _tag: "Cancel"; readonly tx: TrackedTx; readonly quote: EmptyTxCost }

/** A message and its reply, which is the transaction's nonce. */
interface Envelope {
  readonly message: Message
  readonly reply: Deferred.Deferred<number, TransactionError>
}

/** The messages that wait for the fiber. One that its caller removes from here is certainly not carried out. */
export type Mailbox = Set<Envelope>

const MAX_BATCH = 64
const UNKNOWN = "it may be stored, and will then be sent. Send again with the same key to find out."

/** Hands a message to the transactor, and waits until its effect is stored. */
export const post = (
  state: State,
  mailbox: Mailbox,
  message: Message,
  left: Deadline.Deadline,
): Effect.Effect<number, TransactionError> =>
  Effect.flatMap(Deferred.make<number, TransactionError>(), (reply) => {
    const envelope = { message, reply }
    const giveUp = (why: string): TransactionError =>
      mailbox.delete(envelope)
        ? failure(state, "not-running", `${why}. Nothing was sent.`)
        : failure(state, "outcome-unknown", `${why}, and ${UNKNOWN}`)
    const closed = Effect.flatMap(
      Watch.until([state.changes], () => state.phase === "closed"),
      () => giveUp("the transactor has stopped"),
    )
    const answer = Effect.raceFirst(Deferred.await(reply), closed)
    return Effect.sync(() => {
      mailbox.add(envelope)
      Watch.notify(state.changes)
    }).pipe(
      Effect.zipRight(Deadline.within(left, answer, () => giveUp("the transactor did not answer in time"))),
      Effect.ensuring(Effect.sync(() => mailbox.delete(envelope))),
    )
  })

/** The transactions of the commit that is being planned, by nonce. */
type Batch = Map<number, Transaction>

const draft = (state: State, batch: Batch, prepared: Prepared): Either.Either<Transaction, TransactionError> => {
  const { request, offer, balance, mined, pending } = prepared
  const { key, to, data, value, extra, cap } = request
  const nonce = nextNonce([...takenNonces(state), ...batch.keys()], pending)
  if (request.nonce !== undefined && request.nonce !== nonce) {
    const detail = `the account's next nonce is ${nonce}. Send in order, and from nowhere else.`
    return Either.left(failure(state, "unexpected-nonce", detail, request.nonce))
  }
  const ours = [...state.transactions.values()].map(({ stored }) => stored).filter((one) => !batch.has(one.nonce))
  const ahead = [...ours, ...batch.values()].filter((one) => one.nonce >= mined)
  if (ahead.filter((one) => one.outcome === undefined).length >= state.settings.maxPending) {
    const detail = `${state.settings.maxPending} are unmined already. Wait for them, or raise "maxPending".`
    return Either.left(failure(state, "too-many-pending", detail))
  }
  const [cost, promised] = [costOf({ value, offer }), ahead.reduce((sum, one) => sum + costOf(one), 0n)]
  if (cost + promised > balance) {
    const others = promised > 0n ? `, beside ${promised} for its unmined transactions` : ""
    return Either.left(insufficientBalance(state, balance, `up to ${cost} for value and gas${others}`))
  }
  const since = Chain.height(state.tracker.view())
  return Either.right({ nonce, key, to, data, value, extra, cap, since, offer, hashes: [] })
}

const plan = (
  state: State,
  persistence: Persistence,
  batch: Batch,
  message: Message,
): Effect.Effect<number, TransactionError> =>
  Effect.gen(function* () {
    const add = (next: Transaction) =>
      Effect.map(signed(state, persistence.chainId, next), (one) => {
        batch.set(one.nonce, one)
        return one.nonce
      })
    if (message._tag === "Cancel") {
      const stored = batch.get(message.tx.stored.nonce) ?? message.tx.stored
      if (stored.outcome !== undefined || stored.withdrawal !== undefined) return stored.nonce
      return yield* add(cancelling(state, stored, CANCELLED, message.quote))
    }
    const { key } = message.prepared.request
    const first =
      key === undefined
        ? undefined
        : (state.byKey.get(key)?.stored ??
          state.keyRecords.get(key) ??
          [...batch.values()].find((one) => one.key === key))
    if (first !== undefined) return first.nonce
    return yield* Effect.tap(Effect.flatMap(draft(state, batch, message.prepared), add), state.meter.count("accepted"))
  })

/** Serves the mailbox for ever. */
export const run = (state: State, persistence: Persistence, mailbox: Mailbox): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    yield* Watch.until([state.changes], () => mailbox.size > 0)
    const taken = new Map<Envelope, Exit.Exit<number, TransactionError> | undefined>()
    const planAll = Effect.gen(function* () {
      const batch: Batch = new Map()
      for (const envelope of mailbox) {
        mailbox.delete(envelope)
        taken.set(envelope, undefined)
        taken.set(envelope, Exit.fromEither(yield* Effect.either(plan(state, persistence, batch, envelope.message))))
        if (taken.size === MAX_BATCH) break
      }
      return { put: [...batch.values()] }
    })
    yield* Effect.onExit(persistence.change(planAll), (exit) =>
      Effect.sync(() => {
        const unknown = Exit.fail(failure(state, "outcome-unknown", `the transactor stopped, and ${UNKNOWN}`))
        for (const [{ reply }, answer] of taken) Deferred.unsafeDone(reply, (Exit.isSuccess(exit) && answer) || unknown)
      }),
    )
  }).pipe(Effect.forever)
