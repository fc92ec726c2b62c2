/** Follows the chain: finds the receipt for each nonce, undoes outcomes after a reorg, and prunes settled ones. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import type { Block, TransactionReceipt } from "viem"
import { canonicalHash } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import * as Header from "../chain/header.js"
import * as Reads from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { CANCELLED, cancelling, estimateEmptyTx, reopened, SIGNING_AT_ONCE, signed } from "./attempts.js"
import type { TransactionError } from "./error.js"
import type { Cancellation, Outcome, Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import * as Resubmit from "./resubmit.js"
import { reportProblem, type State, type TrackedTx, unmined } from "./state.js"

const BLOCKS_PER_SEARCH = 64

const REPLACED = "a transaction from outside took its nonce. Send from this account only through its transactor."

/** Why a transaction lost its nonce. An empty attempt may be mined after `reopened` has dropped its cancellation. */
export const whyLost = ({ outcome, withdrawal }: Pick<Transaction, "outcome" | "withdrawal">): Cancellation =>
  outcome?.winner === "empty" ? (withdrawal ?? CANCELLED) : { reason: "replaced", detail: REPLACED }

/** Whether an outcome is known to be no success. */
export const hasFailed = ({ winner, reverted }: Outcome): boolean => winner !== "wanted" || reverted === true

/** Takes back the outcomes whose blocks have left the chain, so that those transactions are sent again. */
const verify = (
  state: State,
  persistence: Persistence,
): Effect.Effect<void, WriteError | RpcError | TransactionError> =>
  Effect.gen(function* () {
    const view = state.tracker.view()
    const { epoch } = view
    if (state.verified === epoch) return
    const fork = state.verified === undefined ? Chain.UNKNOWN_FORK : Chain.forkSince(view, state.verified)
    if (state.settled !== undefined && fork < state.settled.blockNumber) state.settled = undefined
    const transactions = [...state.transactions.values()].filter(
      ({ stored }) => (stored.outcome?.blockNumber ?? fork) > fork,
    )
    const heights = new Set(transactions.flatMap(({ stored }) => stored.outcome?.blockNumber ?? []))
    const hashAt = (height: number) =>
      Effect.map(canonicalHash(state.tracker, height), (hash) => [height, hash] as const)
    const hashes = new Map(yield* Effect.forEach(heights, hashAt, { concurrency: 16 }))
    const undone = transactions.filter(
      ({ stored: { outcome } }) => outcome && hashes.get(outcome.blockNumber) !== outcome.blockHash,
    )
    // One that was reported as lost is cancelled, not sent again: its caller may have sent a new one.
    const mustCancel = ({ stored }: TrackedTx): boolean => stored.outcome?.winner !== "wanted" && !stored.withdrawal
    const quote = undone.some(mustCancel) ? yield* estimateEmptyTx(state) : undefined
    const reopen = (tx: TrackedTx): Effect.Effect<Transaction, TransactionError> => {
      const stored = reopened(tx.stored)
      return quote === undefined || !mustCancel(tx)
        ? Effect.succeed(stored)
        : signed(state, persistence.chainId, cancelling(state, stored, whyLost(tx.stored), quote))
    }
    const put = yield* Effect.forEach(undone, reopen, { concurrency: SIGNING_AT_ONCE })
    yield* persistence.change(Effect.succeed({ put }))
    for (const tx of unmined(state)) {
      tx.delivered = tx.receipt = tx.refusal = tx.missingSince = tx.searched = undefined
    }
    for (const tx of undone) {
      tx.waiting = tx.stuck = tx.heldUntil = undefined
      yield* state.meter.count("reorged")
    }
    if (undone.length > 0) yield* Effect.logInfo(`A reorg undid ${undone.length} transactions. Sending them again.`)
    state.verified = epoch
    Watch.notify(state.changes)
  })

/** "none": every node that was asked has no receipt. "unsure": a call failed, or the receipt is of another branch. */
type Found = { readonly outcome: Outcome; readonly receipt: TransactionReceipt } | "none" | "unsure"

const findReceipt = (state: State, versions: Transaction["hashes"], everywhere: boolean): Effect.Effect<Found> =>
  Effect.gen(function* () {
    const { pool } = state.tracker
    let found: Found = "none"
    for (const { hash, empty } of [...versions].reverse()) {
      const call = Reads.receiptCall(state.viem, hash)
      const asks =
        everywhere && pool.ranked().length > 1
          ? pool.ranked().map((endpoint) => Effect.map(endpoint.call(call), ({ value }) => value))
          : [state.synced.call(call)]
      for (const ask of asks) {
        const answer = Option.getOrUndefined(yield* Effect.option(ask))
        if (answer !== undefined && Option.isNone(answer)) continue
        found = "unsure"
        if (answer === undefined) continue
        const [blockNumber, blockHash] = [Number(answer.value.blockNumber), answer.value.blockHash]
        if ((yield* canonicalHash(state.tracker, blockNumber)) !== blockHash) continue
        const [winner, reverted] = [empty ? "empty" : "wanted", answer.value.status === "reverted"] as const
        return { outcome: { winner, hash, blockNumber, blockHash, reverted }, receipt: answer.value }
      }
    }
    return found
  })

/**
 * The account's transactions with a nonce at a height, or undefined if no endpoint shows them. A node that lacks a block
 * may lag or have pruned it, so a height counts as empty only where the hashes prove that the chain skipped it.
 */
const transactionsAt = (
  state: State,
  height: number,
  nonce: number,
): Effect.Effect<Block<bigint, true>["transactions"] | undefined> =>
  Effect.gen(function* () {
    const call = Reads.sentByCall(state.viem, height, state.signer.address, nonce)
    for (const endpoint of state.tracker.pool.ranked()) {
      const sent = Option.getOrUndefined(yield* Effect.option(endpoint.call(call)))?.value
      if (sent === undefined) continue
      if (Option.isSome(sent)) return sent.value
      const below = yield* Effect.option(Header.atOrBelow(endpoint, height))
      if (Option.exists(below, ({ number }) => number < height)) return []
    }
    return undefined
  })

/**
 * Looks in the blocks for what took a nonce. That finds a transaction whose hash a signing node never told, one that a
 * wallet has sped up, and one whose receipt the nodes deny.
 */
const searchBlocks = (state: State, tx: TrackedTx): Effect.Effect<Found> =>
  Effect.gen(function* () {
    const { tracker, signer } = state
    const { nonce, to, data, value, extra, since, withdrawal, sweep } = tx.stored
    const head = Chain.height(tracker.view())
    const from = tx.searched === undefined ? Math.max(0, since - 8) : tx.searched + 1
    for (let number = from; number <= head; number++) {
      if (number === from + BLOCKS_PER_SEARCH) return "unsure"
      const transactions = yield* transactionsAt(state, number, nonce)
      if (transactions === undefined) return "unsure"
      const mined = transactions.find((one) => one.nonce === nonce)
      if (mined !== undefined) {
        const target = mined.to?.toLowerCase()
        // Each attempt of a sweep has another value. A private transaction holds the hash of its data.
        const hasValue = sweep === undefined ? mined.value === value : mined.value > 0n
        const isWanted = target === to && hasValue && (extra !== undefined || mined.input === data)
        const isEmpty = withdrawal !== undefined && target === signer.address && mined.input === "0x"
        if (!isWanted && !isEmpty) return "none"
        const found = yield* findReceipt(state, [{ hash: mined.hash, empty: !isWanted }], true)
        return found === "none" ? "unsure" : found
      }
      tx.searched = number
    }
    return "none"
  })

const resolve = (state: State, tx: TrackedTx, mined: number): Effect.Effect<Outcome | undefined> =>
  Effect.gen(function* () {
    const { nonce, hashes, offer } = tx.stored
    let found = yield* findReceipt(state, hashes, tx.missingSince !== undefined)
    const now = yield* Clock.currentTimeMillis
    const since = tx.missingSince ?? now
    const isMissing = (): boolean => found === "none" && nonce < mined
    const isOverdue = isMissing() && now - since >= state.settings.replacedAfter
    if (isOverdue || (found === "none" && offer.raw === undefined)) found = yield* searchBlocks(state, tx)
    if (typeof found === "object") {
      tx.receipt = found.receipt
      return found.outcome
    }
    // An unsure answer restarts the `replacedAfter` wait, unless that is over: a block search may need many rounds.
    tx.missingSince = isMissing() || isOverdue ? since : now
    const head = state.tracker.view().headers.at(-1)
    return isOverdue && isMissing() && head !== undefined
      ? { winner: "foreign", blockNumber: head.number, blockHash: head.hash }
      : undefined
  })

/** Looks for the receipts of the nonces that are used, `mined` being the account's count of transactions. */
const collect = (state: State, persistence: Persistence, mined: number): Effect.Effect<void, WriteError> =>
  Effect.gen(function* () {
    const isUsed = ({ stored, refusal }: TrackedTx): boolean => stored.nonce < mined || refusal?.kind === "used"
    for (const tx of unmined(state)) if (!isUsed(tx)) tx.missingSince = undefined
    const all = yield* Effect.forEach(
      unmined(state).filter(isUsed),
      (tx) => Effect.map(resolve(state, tx, mined), (outcome) => (outcome ? [{ tx, outcome }] : [])),
      { concurrency: 16 },
    )
    const ended = all.flat()
    if (ended.length === 0) return
    for (const { tx, outcome } of ended) {
      const { receipt, stored } = tx
      const ours = receipt?.status === "reverted" ? "reverted" : "mined"
      yield* state.meter.count(({ wanted: ours, empty: "cancelled", foreign: "replaced" } as const)[outcome.winner])
      if (outcome.winner === "foreign") yield* Effect.logWarning(`Transaction ${stored.nonce} is lost: ${REPLACED}`)
      else yield* state.meter.paid((receipt?.gasUsed ?? 0n) * (receipt?.effectiveGasPrice ?? stored.offer.price))
    }
    const withOutcome = ({ tx: { stored }, outcome }: (typeof ended)[number]): Transaction =>
      hasFailed(outcome) ? { ...stored, outcome } : { ...stored, outcome, undone: undefined }
    yield* persistence.change(Effect.sync(() => ({ put: ended.map(withOutcome) })))
  })

/** Drops what no reorg can reach, and the keys that have expired. */
const prune = (state: State, persistence: Persistence): Effect.Effect<void, WriteError> =>
  Effect.gen(function* () {
    const [view, at] = [state.tracker.view(), yield* Clock.currentTimeMillis]
    const settled = state.verified === view.epoch ? Chain.surelySettledHeight(view, state.tracker) : -1
    const drop = [...state.transactions.values()]
      .map(({ stored }) => stored)
      .filter(({ outcome, undone }) => outcome !== undefined && outcome.blockNumber <= settled && !undone)
    const remember = drop.flatMap(({ key, nonce, outcome, withdrawal }) =>
      key === undefined || outcome === undefined ? [] : [{ key, nonce, outcome, withdrawal, at }],
    )
    const forget: Array<string> = []
    for (const keyRecord of state.keyRecords.values()) {
      if (at - keyRecord.at < state.settings.keepDone) break
      forget.push(keyRecord.key)
    }
    if (drop.length + forget.length > 0) yield* persistence.change(Effect.succeed({ drop, remember, forget }))
  })

const follow = (
  state: State,
  persistence: Persistence,
  counts: Queue.Enqueue<number>,
): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    const { tracker, settings, signer } = state
    const headHash = () => tracker.view().headers.at(-1)?.hash

    const round = Effect.gen(function* () {
      yield* verify(state, persistence)
      if (unmined(state).length > 0 || state.nodeCount === undefined) {
        state.nodeCount = yield* Reads.transactionCount(state.synced, signer.address)
        yield* collect(state, persistence, state.nodeCount)
      }
      yield* Queue.offer(counts, state.nodeCount)
    })

    const skip = (error: Error): Effect.Effect<void> => {
      // Time in which no node answered is no evidence that a transaction is lost.
      for (const tx of state.transactions.values()) tx.missingSince = undefined
      return reportProblem(state, "follow", error.message)
    }

    while (true) {
      const seen = yield* Watch.until([tracker.changes], headHash)
      yield* Effect.catchTags(Effect.zipRight(round, reportProblem(state, "follow", undefined)), {
        RpcError: skip,
        OptionError: Effect.die,
        TransactionError: (error) => reportProblem(state, "follow", error.message),
      })
      yield* prune(state, persistence)
      yield* Effect.timeoutOption(
        Watch.until([tracker.changes], () => headHash() !== seen),
        settings.pollInterval,
      )
    }
  })

/** At each block, checks outcomes and has what is overdue resubmitted. If a node fails, the next round tries again. */
export const run = (state: State, persistence: Persistence): Effect.Effect<unknown, WriteError> =>
  Effect.flatMap(Queue.sliding<number>(1), (counts) =>
    Effect.all([follow(state, persistence, counts), Resubmit.run(state, persistence, counts)], { concurrency: 2 }),
  )
