/** Gets unmined transactions moving: sends them again, mends their fees and gas, cancels late ones, and fills gaps. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import { isTransient, type RpcError } from "../rpc/error.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import {
  blobCostOf,
  cancelling,
  contentOf,
  costOf,
  EXPIRED,
  estimateEmptyTx,
  estimateGas,
  l1FeeOf,
  replace,
  signed,
} from "./attempts.js"
import type { TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Attempt, Transaction } from "./format.js"
import { firstGap, nextNonce } from "./nonces.js"
import type { Persistence } from "./persistence.js"
import { pendingCount } from "./prepare.js"
import { isDelivered, type Refusal, statedCeiling, statedMinimum } from "./refusal.js"
import {
  feeDataFor,
  feeDataOf,
  isExpired,
  noncesOf,
  reportProblem,
  type State,
  type TrackedTx,
  unmined,
} from "./state.js"

type Resubmission<A = void> = Effect.Effect<A, WriteError | Reads.ReadFailure | TransactionError>

/** A refusal counts only when it repeats, as a load balancer may reach a better backend next time. */
const REFUSALS_TO_BELIEVE = 3
/** From this multiple of the going rate on, a raised fee is shown as a problem. */
const DEAR = 3n

const believed = ({ refusal }: TrackedTx): TrackedTx["refusal"] =>
  refusal !== undefined && refusal.times >= REFUSALS_TO_BELIEVE ? refusal : undefined

/** The gas that a transaction needs now, or what it has if that is enough or was the caller's choice. */
const gasNow = (state: State, stored: Transaction, feeData: Fees.FeeData): Effect.Effect<bigint, RpcError> => {
  const { gas } = stored.offer
  if (!stored.estimated && stored.withdrawal === undefined) return Effect.succeed(gas)
  return estimateGas(state, contentOf(state, stored)).pipe(
    Effect.map((estimate) => (estimate > gas ? Fees.gasFor(estimate, feeData, state.settings.gasMarginPercent) : gas)),
    Effect.catchIf(
      (error) => !isTransient(error),
      () => Effect.succeed(gas),
    ),
  )
}

/** An attempt within the nodes' own cap on fees. It is the last one that a node took, if none between could replace that. */
const lowered = (tx: TrackedTx, { detail }: Refusal, feeData: Fees.FeeData): Attempt | undefined => {
  const { offer, cap, hashes, withdrawal } = tx.stored
  const taken = tx.taken?.withdrawal === withdrawal ? tx.taken?.offer : undefined
  const stated = statedCeiling(detail, offer)
  const guess = taken !== undefined && taken.price < offer.price ? taken.price : (offer.price * 3n) / 4n
  const price = stated !== undefined && stated < offer.price ? stated : guess
  const fees = { price, tip: offer.tip && Fees.min(offer.tip, price) }
  // A first attempt is lowered only to a price that can be mined, and never from one that the caller fixed.
  const isFirst = taken === undefined && hashes.length <= 1 && withdrawal === undefined
  if (isFirst && (price !== stated || cap === offer.price || Fees.isBelowGoingRate(fees, feeData))) return undefined
  tx.ceiling = price
  return taken !== undefined && taken.price <= price && !Fees.outbids(price, taken)
    ? taken
    : { ...fees, blobPrice: offer.blobPrice, gas: offer.gas }
}

/** The highest price per blob gas. A cancellation is not bound by a price that the caller fixed. */
const blobCapOf = ({ blobs, withdrawal, cap }: Transaction): bigint =>
  blobs === undefined || withdrawal !== undefined ? cap : blobs.cap

/** The attempt that answers a refusal, if there is one. */
const remedy = (state: State, tx: TrackedTx, refusal: Refusal): Effect.Effect<Attempt | undefined, RpcError> =>
  Effect.gen(function* () {
    const { stored, taken } = tx
    if (refusal.kind === "invalid") return undefined
    const feeData = yield* feeDataOf(state)
    if (refusal.kind === "overpriced") return lowered(tx, refusal, feeData)
    const gas = yield* gasNow(state, stored, feeData)
    if (gas === stored.offer.gas) return undefined
    const { price, tip, blobPrice } = stored.offer
    const raised =
      taken && Fees.raisedFees(stored.offer, feeData, stored.cap, state.settings.raisePercent, blobCapOf(stored))
    return { price, tip, blobPrice, ...raised, gas }
  })

/**
 * Whether a refusal with no remedy is final. One in unknown words is, once it has lasted for `replacedAfter`, if no node
 * ever took the transaction and a later one, which the nodes do not object to, waits behind it.
 */
const isFinal = (state: State, tx: TrackedTx, { kind, since }: NonNullable<TrackedTx["refusal"]>, now: number) => {
  const isHeldUp = ({ stored, delivered, refusal }: TrackedTx): boolean =>
    stored.nonce > tx.stored.nonce && (delivered !== undefined || refusal?.kind === "early")
  if (tx.stored.withdrawal !== undefined) return false
  if (kind !== "unknown") return true
  return tx.taken === undefined && now - since >= state.settings.replacedAfter && unmined(state).some(isHeldUp)
}

/** Signs anew what the nodes refuse for its gas or its price, and cancels what they will never take. */
const mendRefused = (state: State, persistence: Persistence): Resubmission =>
  Effect.gen(function* () {
    for (const tx of unmined(state)) {
      const [{ stored }, refusal] = [tx, believed(tx)]
      if (refusal === undefined || !["invalid", "low-gas", "overpriced", "unknown"].includes(refusal.kind)) continue
      const offer = yield* remedy(state, tx, refusal)
      if (offer !== undefined) {
        yield* replace(state, persistence, new Map([[stored, { ...stored, offer }]]))
      } else if (isFinal(state, tx, refusal, yield* Clock.currentTimeMillis)) {
        const withdrawal = { reason: "rejected", detail: `no node takes it. ${refusal.detail}` } as const
        const empty = cancelling(state, stored, withdrawal, yield* estimateEmptyTx(state))
        if ((yield* replace(state, persistence, new Map([[stored, empty]]))) === 0) continue
        yield* Effect.logWarning(`Transaction ${stored.nonce} gives way to an empty one, as ${withdrawal.detail}`)
      }
      if (tx.refusal?.kind === refusal.kind) tx.refusal = { ...tx.refusal, times: 0 }
    }
  })

/** Cancels the transactions that are past their deadline, and whose nonce is still free. */
const cancelExpired = (state: State, persistence: Persistence, mined: number): Resubmission =>
  Effect.gen(function* () {
    const now = yield* Clock.currentTimeMillis
    const expired = unmined(state).flatMap(({ stored }) =>
      stored.nonce >= mined && isExpired(stored, now) ? [stored] : [],
    )
    if (expired.length === 0) return
    const quote = yield* estimateEmptyTx(state)
    yield* replace(state, persistence, new Map(expired.map((one) => [one, cancelling(state, one, EXPIRED, quote)])))
  })

/** Keeps a minimum that a node has stated, unless it is more than the transaction may ever pay. */
const noteMinimum = (state: State, tx: TrackedTx, at: number): void => {
  const refusal = believed(tx)
  const minimum = refusal?.kind === "underpriced" ? statedMinimum(refusal.detail, tx.stored.offer) : undefined
  if (minimum !== undefined && minimum.amount <= tx.stored.cap) state.minimum = { ...minimum, at }
}

/** The most that a transaction may offer per gas, and what sets that. */
const limitOf = (tx: TrackedTx, affordable: bigint): readonly [bigint, string] => {
  const { stored, ceiling = stored.cap } = tx
  if (affordable < Fees.min(ceiling, stored.cap)) return [affordable, "the balance allows. Fund the account"]
  return ceiling < stored.cap ? [ceiling, "the nodes' own cap on fees allows"] : [stored.cap, `"feeCap" allows`]
}

/**
 * A smaller sweep, if the account cannot pay for one that is next in line: an earlier transaction's fee was raised, or
 * the L1 fee has risen.
 */
const shrunk = (state: State, stored: Transaction, balance: bigint): Resubmission<Transaction | undefined> =>
  Effect.gen(function* () {
    if (stored.sweep === undefined || stored.withdrawal !== undefined) return undefined
    const l1Fee = yield* l1FeeOf(state, stored, true)
    const sweep = balance - l1Fee
    if (stored.sweep + l1Fee / 2n <= balance || sweep <= stored.offer.gas * stored.offer.price) return undefined
    // The balance may be low because this very sweep has just been mined, in a block that may be gone again.
    const mined = yield* Reads.transactionCount(state.synced, state.signer.address)
    const isStillLow = mined === stored.nonce && (yield* Reads.balance(state.synced, state.signer.address)) <= balance
    return isStillLow ? { ...stored, sweep, l1Fee } : undefined
  })

/** The most that a transaction can spend on gas. A raise doubles the cost of blobs. A sweep pays out of its value. */
const gasBudget = (state: State, stored: Transaction, balance: bigint): bigint =>
  stored.sweep === undefined || stored.withdrawal !== undefined
    ? balance - contentOf(state, stored).value - (stored.l1Fee ?? 0n) - 2n * blobCostOf(stored)
    : Fees.min(stored.sweep, balance) - 1n

/** Has each transaction that is unmined after `resendAfter` broadcast again, with a fee bump where that may help. */
const resend = (state: State, persistence: Persistence, mined: number): Resubmission =>
  Effect.gen(function* () {
    const { settings, tracker, signer } = state
    const [now, height] = [yield* Clock.currentTimeMillis, Chain.height(tracker.view())]
    const open = unmined(state).filter(({ stored }) => stored.nonce >= mined)
    const isDue = (tx: TrackedTx): boolean =>
      (tx.waiting !== undefined && now - tx.waiting.at >= settings.resendAfter) || believed(tx)?.kind === "underpriced"
    if (open.some(isDue)) {
      for (const tx of open) noteMinimum(state, tx, now)
      const hasBlobs = open.some(({ stored }) => stored.offer.blobPrice !== undefined)
      const [feeData, balance] = yield* Effect.all([
        feeDataFor(state, hasBlobs),
        Reads.balance(state.synced, signer.address),
      ])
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
        tx.stuck = undefined
        const smaller = overdue.isFirst ? yield* shrunk(state, stored, balance) : undefined
        if (refusal?.kind === "used" || !(smaller || Fees.shouldRaise(overdue, feeData))) continue
        // A rollup may drop in silence what has too little gas. Only the first in line can be estimated rightly.
        const gas = overdue.isFirst && isDelivered(refusal) ? yield* gasNow(state, stored, feeData) : offer.gas
        const [limit, why] = limitOf(tx, gasBudget(state, smaller ?? stored, balance) / gas)
        const raise = Fees.raisedFees(offer, feeData, limit, settings.raisePercent, blobCapOf(stored))
        // The blob fee may have more than doubled.
        const isTooDear = raise?.blobPrice !== undefined && costOf({ ...stored, offer: { ...raise, gas } }) > balance
        const fees = isTooDear ? undefined : raise
        const times = fees === undefined ? 0n : Fees.timesGoingRate(fees, feeData)
        if (fees !== undefined) drafts.set(stored, { ...(smaller ?? stored), offer: { ...fees, gas } })
        else if (smaller !== undefined) drafts.set(stored, { ...smaller, offer: { ...offer, raw: undefined } })
        else if (offer.blobPrice !== undefined)
          tx.stuck = `Transaction ${nonce} has blobs, so a raise must double its fees, which its caps or the balance do not allow.`
        else tx.stuck = `Transaction ${nonce} waits at ${offer.price} wei per gas, all that ${why}.`
        if (times >= DEAR) {
          tx.stuck = `Transaction ${nonce} offers ${times} times the going rate and is not mined. Check that the endpoints pass transactions on. Its fee rises up to "feeCap".`
        }
      }
      const raised = yield* Effect.either(replace(state, persistence, drafts))
      for (const tx of due) {
        tx.delivered = tx.waiting = undefined
        if (tx.refusal?.kind === "underpriced") tx.refusal = { ...tx.refusal, times: 0 }
      }
      Watch.notify(state.changes)
      yield* Effect.replicateEffect(state.meter.count("raised"), yield* raised, { discard: true })
    }
    yield* reportProblem(state, "fees", open[0]?.stuck)
  })

/** Uses a nonce for an empty transaction. */
const fillGap = (state: State, persistence: Persistence, nonce: number): Resubmission =>
  Effect.gen(function* () {
    const { feeData, gas } = yield* estimateEmptyTx(state)
    const { feeType: type, feeCap: cap } = state.settings
    const offer = { ...Fees.firstFees(feeData, { type, cap }), gas }
    const since = Chain.height(state.tracker.view())
    const empty = { nonce, to: state.signer.address, data: "0x", value: 0n, cap, since, offer, hashes: [] } as const
    const put = [yield* signed(state, persistence.chainId, { ...empty, estimated: true })]
    yield* persistence.change(Effect.succeed({ put }))
    yield* Effect.logWarning(`No node has a transaction with nonce ${nonce}. An empty one fills the gap.`)
  })

/** Makes the step that looks after nonces below ours which are not ours, as when a transaction from outside was dropped. */
const watchGaps = (state: State, persistence: Persistence): ((mined: number) => Resubmission) => {
  let missingSince: number | undefined
  let outside: { readonly nonce: number; readonly since: number } | undefined
  return (mined) =>
    Effect.gen(function* () {
      const ours = new Set([...state.transactions.keys(), ...unmined(state).flatMap(({ stored }) => noncesOf(stored))])
      const now = yield* Clock.currentTimeMillis
      // A nonce below one that is mined is used, whatever a node counts.
      const used = [...state.transactions.values()].flatMap(({ stored }) => (stored.outcome ? [stored.nonce] : []))
      const gap = firstGap(ours, nextNonce([...used, state.settled?.nonce ?? -1], mined))
      outside = gap === undefined ? undefined : outside?.nonce === gap ? outside : { nonce: gap, since: now }
      // What a node counts as pending may be somebody's transaction, which an empty one would cancel.
      const pending = gap === undefined ? 0 : Math.max(gap, yield* pendingCount(state))
      const missing = gap === undefined ? undefined : firstGap(ours, pending)
      missingSince = missing === undefined ? undefined : (missingSince ?? now)
      const isOld = (since: number | undefined): boolean => now - (since ?? now) >= state.settings.replacedAfter
      const problem =
        missing !== undefined
          ? `Transactions wait behind a gap at nonce ${missing}, which is filled after "replacedAfter".`
          : isOld(outside?.since)
            ? `Transactions wait behind nonce ${gap}, which a node counts as pending and this transactor did not send. Send a transaction with that nonce from outside.`
            : undefined
      yield* reportProblem(state, "gap", problem)
      // Each waits for the node to count the one before, as the node may hold the next from outside.
      if (missing === pending && isOld(missingSince)) yield* fillGap(state, persistence, missing)
    })
}

/** Acts on each count of mined transactions that `counts` gives. It has its own fiber, so no receipt waits for a signer. */
export const run = (
  state: State,
  persistence: Persistence,
  counts: Effect.Effect<number>,
): Effect.Effect<never, WriteError> =>
  Effect.suspend(() => {
    const mendGaps = watchGaps(state, persistence)
    const report = (error: Error) => reportProblem(state, "resubmit", error.message)
    return Effect.flatMap(counts, (mined) =>
      Effect.all([
        cancelExpired(state, persistence, mined),
        mendRefused(state, persistence),
        resend(state, persistence, mined),
        mendGaps(mined),
      ]),
    ).pipe(
      Effect.zipRight(reportProblem(state, "resubmit", undefined)),
      Effect.catchTags({ RpcError: report, TransactionError: report, OptionError: Effect.die }),
      Effect.forever,
    )
  })
