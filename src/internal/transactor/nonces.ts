/** Assigns nonces. One fiber takes sends from a mailbox, has many signed at once, and stores them in order. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Chain from "../chain/forkChoice.js"
import * as Deadline from "../shared/deadline.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { CANCELLED, cancelling, costOf, type EmptyTxCost, replace, SIGNING_AT_ONCE, signed } from "./attempts.js"
import type { TransactionError } from "./error.js"
import { max } from "./fees.js"
import type { Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import { insufficientBalance, type Prepared } from "./prepare.js"
import { failure, noncesOf, type State, type TrackedTx, takenNonces } from "./state.js"

/** The next nonce: after all of ours, and after all that the node knows of. */
export const nextNonce = (ours: Iterable<number>, nodeCount: number): number => {
  let next = nodeCount
  for (const nonce of ours) next = Math.max(next, nonce + 1)
  return next
}

/** The lowest nonce from `from` on that is not ours, if one of ours waits behind it. */
export const firstGap = (ours: ReadonlySet<number>, from: number): number | undefined => {
  let nonce = from
  while (ours.has(nonce)) nonce++
  return [...ours].some((one) => one > nonce) ? nonce : undefined
}

/** What a caller asks for. */
export type Message =
  | { readonly _tag: "Send"; readonly prepared: Prepared }
  | { readonly _tag: "Cancel"; readonly tx: TrackedTx; readonly quote: EmptyTxCost }

/** A message and its reply, which is the transaction's nonce. */
interface Envelope {
  readonly message: Message
  readonly reply: Deferred.Deferred<number, TransactionError>
}

/** The messages that are not being stored yet. One that its caller removes from here is certainly not carried out. */
export type Mailbox = Set<Envelope>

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
    const withdraw = (): boolean => {
      const wasWaiting = mailbox.delete(envelope)
      if (wasWaiting) Watch.notify(state.changes)
      return wasWaiting
    }
    const giveUp = (why: string): TransactionError =>
      withdraw()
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
      Effect.zipRight(Deadline.within(left, answer, () => giveUp("the signer or the store did not answer in time"))),
      Effect.ensuring(Effect.sync(withdraw)),
    )
  })

const draft = (
  state: State,
  drafts: ReadonlyArray<Transaction>,
  prepared: Prepared,
): Either.Either<Transaction, TransactionError> => {
  const { request, offer, balance, mined, pending, blobs, alsoUses, deadline } = prepared
  const { key, to, data, extra, cap, accessList, authorizationList } = request
  const l1Fee = prepared.l1Fee || undefined
  const nonce = nextNonce([...takenNonces(state), ...drafts.flatMap(noncesOf)], pending)
  if (request.nonce !== undefined && request.nonce !== nonce) {
    const detail = `the account's next nonce is ${nonce}. Send in order, and from nowhere else.`
    return Either.left(failure(state, "unexpected-nonce", detail, request.nonce))
  }
  if (alsoUses?.some((one, at) => one !== nonce + 1 + at)) {
    const detail = `the sender's own authorization needs the nonce after the transaction's, ${nonce + 1}, and has ${alsoUses.join(", ")}. Sign it with that.`
    return Either.left(failure(state, "unexpected-nonce", detail, nonce))
  }
  const ours = [...state.transactions.values()].map(({ stored }) => stored)
  const ahead = [...ours, ...drafts].filter((one) => one.nonce >= mined)
  if (ahead.filter((one) => one.outcome === undefined).length >= state.settings.maxPending) {
    const detail = `${state.settings.maxPending} are unmined already. Wait for them, or raise "maxPending".`
    return Either.left(failure(state, "too-many-pending", detail))
  }
  const [fees, promised] = [
    costOf({ value: 0n, offer, l1Fee, blobs }),
    ahead.reduce((sum, one) => sum + costOf(one), 0n),
  ]
  const value = request.value === "all" ? max(1n, balance - promised - fees) : request.value
  const sweep = request.value === "all" ? value + offer.gas * offer.price : undefined
  const cost = value + fees
  if (cost + promised > balance) {
    const others = promised > 0n ? `, beside ${promised} for its unmined transactions` : ""
    const own = sweep === undefined ? `up to ${cost} for value and gas` : `more than the ${fees} that a sweep may cost`
    const rollup = l1Fee === undefined ? "" : `, ${l1Fee} of it for the L1 fee`
    return Either.left(insufficientBalance(state, balance, own + rollup + others))
  }
  const since = Chain.height(state.tracker.view())
  const estimated = request.gas === undefined || undefined
  const content = { to, data, value, extra, accessList, authorizationList, alsoUses, blobs }
  const handling = { cap, since, estimated, l1Fee, sweep, deadline, private: request.private || undefined }
  return Either.right({ nonce, key, ...content, ...handling, offer, hashes: [] })
}

/** Stores what some envelopes ask for. Their callers can no longer withdraw them, and are told if the commit breaks off. */
const carryOut = <A, E>(
  state: State,
  mailbox: Mailbox,
  envelopes: ReadonlyArray<Envelope>,
  commit: Effect.Effect<A, E>,
): Effect.Effect<A, E> => {
  for (const envelope of envelopes) mailbox.delete(envelope)
  return Effect.onError(commit, () =>
    Effect.forEach(envelopes, ({ reply }) =>
      Deferred.fail(reply, failure(state, "outcome-unknown", `the transactor stopped, and ${UNKNOWN}`)),
    ),
  )
}

/** A send that has a nonce for now, and is with the signer. */
interface Signing {
  readonly envelope: Envelope
  readonly draft: Transaction
  readonly since: number
  fiber?: Fiber.Fiber<void>
  result?: Either.Either<Transaction, TransactionError>
}

/**
 * Serves sends for ever. They are signed at once, on consecutive nonces, and stored in that order. If one drops out,
 * those behind it are signed again with lower nonces: their first signatures are neither stored nor sent.
 */
const serveSends = (state: State, persistence: Persistence, mailbox: Mailbox): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    let line: Array<Signing> = []
    const headTimeout = state.settings.timeout / 4

    /** A send whose key is in the line waits to see what becomes of that one. */
    const next = (): readonly [Envelope, Prepared] | undefined => {
      if (line.length >= SIGNING_AT_ONCE) return undefined
      for (const envelope of mailbox) {
        if (envelope.message._tag !== "Send") continue
        const { key } = envelope.message.prepared.request
        const isInLine = line.some((one) => one.envelope === envelope || (key !== undefined && one.draft.key === key))
        if (!isInLine) return [envelope, envelope.message.prepared]
      }
      return undefined
    }

    const answer = (envelope: Envelope, result: Either.Either<number, TransactionError>): void => {
      mailbox.delete(envelope)
      Deferred.unsafeDone(envelope.reply, Exit.fromEither(result))
    }

    const assignNonce = (envelope: Envelope, prepared: Prepared): Effect.Effect<void> =>
      Effect.gen(function* () {
        const { key } = prepared.request
        const first = key === undefined ? undefined : (state.byKey.get(key)?.stored ?? state.keyRecords.get(key))
        if (first !== undefined && first !== prepared.supersedes) return answer(envelope, Either.right(first.nonce))
        const drafted = draft(
          state,
          line.map((one) => one.draft),
          prepared,
        )
        if (Either.isLeft(drafted)) return answer(envelope, Either.left(drafted.left))
        const signing: Signing = { envelope, draft: drafted.right, since: yield* Clock.currentTimeMillis }
        line.push(signing)
        signing.fiber = yield* Effect.fork(
          Effect.map(Effect.either(signed(state, persistence.chainId, signing.draft)), (result) => {
            signing.result = result
            Watch.notify(state.changes)
          }),
        )
      })

    const hasDroppedOut = ({ envelope, result }: Signing): boolean => !mailbox.has(envelope) || result?._tag === "Left"

    const cutAt = (at: number): Effect.Effect<void> => {
      const behind = line.slice(at)
      line = line.slice(0, at)
      return Fiber.interruptAll(behind.flatMap(({ fiber }) => fiber ?? []))
    }

    const store = (ready: ReadonlyArray<Signing>): Effect.Effect<void, WriteError> => {
      const put = ready.flatMap(({ result }) => (result?._tag === "Right" ? [result.right] : []))
      const forget = put.flatMap(({ key }) => (key !== undefined && state.keyRecords.has(key) ? [key] : []))
      const envelopes = ready.map(({ envelope }) => envelope)
      return Effect.zipRight(
        carryOut(state, mailbox, envelopes, persistence.change(Effect.succeed({ put, forget }))),
        Effect.forEach(
          ready,
          ({ envelope, draft }) =>
            Effect.zipRight(state.meter.count("accepted"), Deferred.succeed(envelope.reply, draft.nonce)),
          { discard: true },
        ),
      )
    }

    const isOvertaken = (): boolean => line.some(({ result }) => result !== undefined)
    const hasWork = (): boolean => line[0]?.result !== undefined || line.some(hasDroppedOut) || next() !== undefined

    while (true) {
      yield* Watch.until([state.changes], () => hasWork() || isOvertaken())
      const [head] = line
      if (head !== undefined && !hasWork()) {
        yield* Watch.atMost(
          Math.max(0, head.since + headTimeout - (yield* Clock.currentTimeMillis)),
          [state.changes],
          hasWork,
        )
        // A signature that hangs while later ones are done goes to the back of the line.
        if (!hasWork() && mailbox.delete(head.envelope)) {
          mailbox.add(head.envelope)
          yield* cutAt(0)
        }
      }
      for (let out = line.find(hasDroppedOut); out !== undefined; out = line.find(hasDroppedOut)) {
        if (out.result?._tag === "Left") answer(out.envelope, Either.left(out.result.left))
        yield* cutAt(line.indexOf(out))
      }
      const unsigned = line.findIndex(({ result }) => result === undefined)
      const ready = line.splice(0, unsigned < 0 ? line.length : unsigned)
      if (ready.length > 0) yield* store(ready)
      for (let send = next(); send !== undefined; send = next()) yield* assignNonce(...send)
    }
  })

/** Serves cancellations for ever, each in a fiber of its own. */
const serveCancels = (state: State, persistence: Persistence, mailbox: Mailbox): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    const waiting = () =>
      [...mailbox].flatMap((one) => (one.message._tag === "Cancel" ? [{ one, ...one.message }] : []))
    yield* Watch.until([state.changes], () => waiting().length > 0)
    const cancel = ({ one, tx, quote }: ReturnType<typeof waiting>[number]) => {
      // A raise may be stored while the cancellation is being signed, which must then outbid that.
      const outbid = Effect.gen(function* () {
        while (tx.stored.outcome === undefined && tx.stored.withdrawal === undefined) {
          yield* replace(state, persistence, new Map([[tx.stored, cancelling(state, tx.stored, CANCELLED, quote)]]))
        }
        yield* Deferred.succeed(one.reply, tx.stored.nonce)
      }).pipe(Effect.catchTag("TransactionError", (error) => Deferred.fail(one.reply, error)))
      return Effect.suspend(() => (mailbox.has(one) ? carryOut(state, mailbox, [one], outbid) : Effect.void))
    }
    yield* Effect.forEach(waiting(), cancel, { concurrency: SIGNING_AT_ONCE, discard: true })
  }).pipe(Effect.forever)

/** Serves the mailbox for ever. */
export const run = (state: State, persistence: Persistence, mailbox: Mailbox): Effect.Effect<unknown, WriteError> =>
  Effect.all([serveSends(state, persistence, mailbox), serveCancels(state, persistence, mailbox)], { concurrency: 2 })
