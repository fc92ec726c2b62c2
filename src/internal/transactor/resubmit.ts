/** Gets unmined transactions moving: sends them again, raises their fees, and fills nonces that would block them. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { cancelling, contentOf, estimateEmptyTx, signed } from "./attempts.js"
import type { TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Transaction } from "./format.js"
import { hasGap } from "./nonces.js"
import type { Persistence } from "./persistence.js"
import { reportProblem, type State, type TrackedTx, unmined } from "./state.js"

type Resubmission = Effect.Effect<void, WriteError | Reads.ReadFailure | TransactionError>

/** A refusal counts only when it repeats, as a load balancer may reach a better backend next time. */
const REFUSALS_TO_BELIEVE = 3

/** Signs and stores new attempts, except for transactions that have changed since those were drafted. */
const replace = (state: State, persistence: Persistence, drafts: ReadonlyMap<Transaction, Transaction>): Resubmission =>
  Effect.gen(function* () {
    const current = () => [...drafts].filter(([old]) => state.transactions.get(old.nonce)?.stored === old)
    const sign = Effect.suspend(() => Effect.forEach(current(), ([, next]) => signed(state, persistence.chainId, next)))
    yield* persistence.change(Effect.map(sign, (put) => ({ put })))
  })

/** Cancels the transactions that no node will take, so that they do not block later nonces. */
export const rejectInvalid = (state: State, persistence: Persistence): Resubmission =>
  Effect.gen(function* () {
    for (const tx of unmined(state)) {
      const { stored, refusal } = tx
      if (refusal?.kind !== "invalid" || refusal.times < REFUSALS_TO_BELIEVE || stored.withdrawal !== undefined)
        continue
      const withdrawal = { reason: "rejected", detail: `no node takes it. ${refusal.detail}` } as const
      yield* replace(
        state,
        persistence,
        new Map([[stored, cancelling(state, stored, withdrawal, yield* estimateEmptyTx(state))]]),
      )
      yield* Effect.logWarning(`Transaction ${stored.nonce} gives way to an empty one, as ${withdrawal.detail}`)
    }
  })

/** Has each transaction that is unmined after `resendAfter` broadcast again, with a fee bump where that may help. */
export const resend = (state: State, persistence: Persistence, mined: number): Resubmission =>
  Effect.gen(function* () {
    const { settings, tracker, signer } = state
    const [now, height] = [yield* Clock.currentTimeMillis, Chain.height(tracker.view())]
    const open = unmined(state).filter(({ stored }) => stored.nonce >= mined)
    const isDue = ({ waiting, refusal }: TrackedTx): boolean =>
      (waiting !== undefined && now - waiting.at >= settings.resendAfter) ||
      (refusal?.kind === "underpriced" && refusal.times >= REFUSALS_TO_BELIEVE)
    if (open.some(isDue)) {
      const [feeData, balance] = yield* Effect.all([state.feeData, Reads.balance(tracker.pool, signer.address)])
      // Those that are queued behind an underpriced one would each be refused in turn.
      const isStale = ({ waiting, stored }: TrackedTx): boolean =>
        !waiting && Fees.isBelowGoingRate(stored.offer, feeData)
      const due = open.filter((tx) => isDue(tx) || isStale(tx))
      const drafts = new Map<Transaction, Transaction>()
      for (const tx of due) {
        const { stored, refusal, waiting, delivered } = tx
        const { offer, nonce } = stored
        const passedOver = delivered === offer && height > (waiting?.height ?? height)
        const overdue = {
          fees: offer,
          isFirst: nonce === mined,
          passedOver,
          underpriced: refusal?.kind === "underpriced",
        }
        const shouldRaise = refusal?.kind !== "used" && Fees.shouldRaise(overdue, feeData)
        const affordable = (balance - contentOf(state, stored).value) / offer.gas
        const fees =
          shouldRaise && Fees.raisedFees(offer, feeData, Fees.min(stored.cap, affordable), settings.raisePercent)
        if (fees) drafts.set(stored, { ...stored, offer: { ...fees, gas: offer.gas } })
        const limit = affordable < stored.cap ? "the balance allows. Fund the account" : `"feeCap" allows`
        tx.stuck =
          fees === undefined
            ? `Transaction ${nonce} waits at ${offer.price} wei per gas, all that ${limit}.`
            : undefined
      }
      const signing = yield* Effect.either(replace(state, persistence, drafts))
      for (const tx of due) {
        tx.delivered = tx.waiting = undefined
        if (tx.refusal?.kind === "underpriced") tx.refusal = { ...tx.refusal, times: 0 }
      }
      Watch.notify(state.changes)
      yield* signing
      yield* Effect.forEach(drafts, () => state.meter.count("raised"), { discard: true })
    }
    yield* reportProblem(state, "fees", open[0]?.stuck)
  })

/** Whether ours wait behind a nonce that nobody holds, as when a transaction from outside was dropped. */
export const findGap = (state: State, mined: number): Effect.Effect<boolean, Reads.ReadFailure> => {
  const ours = [...state.transactions.keys()]
  return hasGap(ours, mined, mined)
    ? Effect.map(Reads.transactionCount(state.tracker.pool, state.signer.address, { block: "pending" }), (pending) =>
        hasGap(ours, mined, pending),
      )
    : Effect.succeed(false)
}

/** Uses a nonce for an empty transaction. */
export const fillGap = (state: State, persistence: Persistence, nonce: number): Resubmission =>
  Effect.gen(function* () {
    const { feeData, gas } = yield* estimateEmptyTx(state)
    const { feeType: type, feeCap: cap } = state.settings
    const offer = { ...Fees.firstFees(feeData, { type, cap }), gas }
    const since = Chain.height(state.tracker.view())
    const empty = { nonce, to: state.signer.address, data: "0x", value: 0n, cap, since, offer, hashes: [] } as const
    yield* persistence.change(Effect.map(signed(state, persistence.chainId, empty), (one) => ({ put: [one] })))
    yield* Effect.logWarning(`No node has a transaction with nonce ${nonce}. An empty one fills the gap.`)
  })
