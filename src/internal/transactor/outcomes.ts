/** Finds out what became of each nonce, and whether that still holds. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Block, TransactionReceipt } from "viem"
import { canonicalHash } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import * as Header from "../chain/header.js"
import * as Reads from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import * as Watch from "../shared/watch.js"
import type { TransactionError } from "../tx/error.js"
import { type Desk, type Flight, unmined } from "./desk.js"
import type { Outcome, Transaction, Withdrawal } from "./format.js"
import type { Ledger, LedgerError } from "./ledger.js"
import { CANCELLED, quoteEmpty, reopened, signed, withdrawn } from "./offers.js"

const BLOCKS_PER_SEARCH = 64

const REPLACED = "a transaction from outside took its nonce. Send from this account only through its transactor."

/** Why a transaction lost its nonce. An empty one may win after `reopened` has taken its withdrawal back. */
export const whyLost = ({ outcome, withdrawal }: Pick<Transaction, "outcome" | "withdrawal">): Withdrawal =>
  outcome?.winner === "empty" ? (withdrawal ?? CANCELLED) : { reason: "replaced", detail: REPLACED }

/** Takes back the outcomes whose blocks have left the chain, so that those transactions are sent again. */
export const verify = (desk: Desk, ledger: Ledger): Effect.Effect<void, LedgerError | RpcError | TransactionError> =>
  Effect.gen(function* () {
    const view = desk.tracker.view()
    const { epoch } = view
    if (desk.verified === epoch) return
    const fork = desk.verified === undefined ? Chain.UNKNOWN_FORK : Chain.forkSince(view, desk.verified)
    if (desk.settled !== undefined && fork < desk.settled.blockNumber) desk.settled = undefined
    const flights = [...desk.flights.values()].filter(({ stored }) => (stored.outcome?.blockNumber ?? fork) > fork)
    const heights = new Set(flights.flatMap(({ stored }) => stored.outcome?.blockNumber ?? []))
    const hashAt = (height: number) =>
      Effect.map(canonicalHash(desk.tracker, height), (hash) => [height, hash] as const)
    const hashes = new Map(yield* Effect.forEach(heights, hashAt, { concurrency: 16 }))
    const undone = flights.filter(
      ({ stored: { outcome } }) => outcome && hashes.get(outcome.blockNumber) !== outcome.blockHash,
    )
    // One that was reported as lost must not come back to life: its caller may have sent it anew.
    const mustWithdraw = ({ stored }: Flight): boolean => stored.outcome?.winner !== "wanted" && !stored.withdrawal
    const quote = undone.some(mustWithdraw) ? yield* quoteEmpty(desk) : undefined
    const reopen = (flight: Flight): Effect.Effect<Transaction, TransactionError> => {
      const stored = reopened(flight.stored)
      return quote === undefined || !mustWithdraw(flight)
        ? Effect.succeed(stored)
        : signed(desk, ledger.chainId, withdrawn(desk, stored, whyLost(flight.stored), quote))
    }
    yield* ledger.change(Effect.map(Effect.forEach(undone, reopen), (put) => ({ put })))
    for (const flight of unmined(desk)) {
      flight.delivered = flight.receipt = flight.refusal = flight.missingSince = flight.searched = undefined
    }
    for (const flight of undone) {
      flight.waiting = flight.stuck = undefined
      yield* desk.meter.count("reorged")
    }
    if (undone.length > 0) yield* Effect.logInfo(`A reorg undid ${undone.length} transactions. Sending them again.`)
    desk.verified = epoch
    Watch.notify(desk.changes)
  })

/** "none" is what every node that was asked says. "unsure" is a failure, or a receipt that is not on our branch. */
type Found = { readonly outcome: Outcome; readonly receipt: TransactionReceipt } | "none" | "unsure"

const look = (desk: Desk, versions: Transaction["hashes"], everywhere: boolean): Effect.Effect<Found> =>
  Effect.gen(function* () {
    const { pool } = desk.tracker
    let found: Found = "none"
    for (const { hash, empty } of [...versions].reverse()) {
      const call = Reads.receiptCall(desk.viem, hash)
      const asks =
        everywhere && pool.ranked().length > 1
          ? pool.ranked().map((endpoint) => Effect.map(endpoint.call(call), ({ value }) => value))
          : [pool.call(call)]
      for (const ask of asks) {
        const answer = Option.getOrUndefined(yield* Effect.option(ask))
        if (answer !== undefined && Option.isNone(answer)) continue
        found = "unsure"
        if (answer === undefined) continue
        const [blockNumber, blockHash] = [Number(answer.value.blockNumber), answer.value.blockHash]
        if ((yield* canonicalHash(desk.tracker, blockNumber)) !== blockHash) continue
        return { outcome: { winner: empty ? "empty" : "wanted", hash, blockNumber, blockHash }, receipt: answer.value }
      }
    }
    return found
  })

/**
 * The account's transactions with a nonce at a height, or undefined if no endpoint shows them. A node that lacks a block
 * may lag or have pruned it, so a height counts as empty only where the hashes prove that the chain skipped it.
 */
const transactionsAt = (
  desk: Desk,
  height: number,
  nonce: number,
): Effect.Effect<Block<bigint, true>["transactions"] | undefined> =>
  Effect.gen(function* () {
    const call = Reads.sentByCall(desk.viem, height, desk.signer.address, nonce)
    for (const endpoint of desk.tracker.pool.ranked()) {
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
const search = (desk: Desk, flight: Flight): Effect.Effect<Found> =>
  Effect.gen(function* () {
    const { tracker, signer } = desk
    const { nonce, to, data, value, extra, since, withdrawal } = flight.stored
    const head = Chain.height(tracker.view())
    const from = flight.searched === undefined ? Math.max(0, since - 8) : flight.searched + 1
    for (let number = from; number <= head; number++) {
      if (number === from + BLOCKS_PER_SEARCH) return "unsure"
      const transactions = yield* transactionsAt(desk, number, nonce)
      if (transactions === undefined) return "unsure"
      const mined = transactions.find((one) => one.nonce === nonce)
      if (mined !== undefined) {
        const target = mined.to?.toLowerCase()
        // A private transaction holds the hash of its data.
        const isWanted = target === to && mined.value === value && (extra !== undefined || mined.input === data)
        const isEmpty = withdrawal !== undefined && target === signer.address && mined.input === "0x"
        if (!isWanted && !isEmpty) return "none"
        const found = yield* look(desk, [{ hash: mined.hash, empty: !isWanted }], true)
        return found === "none" ? "unsure" : found
      }
      flight.searched = number
    }
    return "none"
  })

const resolve = (desk: Desk, flight: Flight, mined: number): Effect.Effect<Outcome | undefined> =>
  Effect.gen(function* () {
    const { nonce, hashes, offer } = flight.stored
    let found = yield* look(desk, hashes, flight.missingSince !== undefined)
    const now = yield* Clock.currentTimeMillis
    const since = flight.missingSince ?? now
    const isMissing = (): boolean => found === "none" && nonce < mined
    const isOverdue = isMissing() && now - since >= desk.settings.replacedAfter
    if (isOverdue || (found === "none" && offer.raw === undefined)) found = yield* search(desk, flight)
    if (typeof found === "object") {
      flight.receipt = found.receipt
      return found.outcome
    }
    // Doubt starts the period of grace anew. Once that is over, the search may take as many rounds as it needs.
    flight.missingSince = isMissing() || isOverdue ? since : now
    const head = desk.tracker.view().headers.at(-1)
    return isOverdue && isMissing() && head !== undefined
      ? { winner: "foreign", blockNumber: head.number, blockHash: head.hash }
      : undefined
  })

/** Looks for the receipts of the nonces that are used, `mined` being the account's count of transactions. */
export const collect = (desk: Desk, ledger: Ledger, mined: number): Effect.Effect<void, LedgerError> =>
  Effect.gen(function* () {
    const isUsed = ({ stored, refusal }: Flight): boolean => stored.nonce < mined || refusal?.kind === "used"
    for (const flight of unmined(desk)) if (!isUsed(flight)) flight.missingSince = undefined
    const all = yield* Effect.forEach(
      unmined(desk).filter(isUsed),
      (flight) => Effect.map(resolve(desk, flight, mined), (outcome) => (outcome ? [{ flight, outcome }] : [])),
      { concurrency: 16 },
    )
    const ended = all.flat()
    if (ended.length === 0) return
    for (const { flight, outcome } of ended) {
      const { receipt, stored } = flight
      const ours = receipt?.status === "reverted" ? "reverted" : "mined"
      yield* desk.meter.count(({ wanted: ours, empty: "cancelled", foreign: "replaced" } as const)[outcome.winner])
      if (outcome.winner === "foreign") yield* Effect.logWarning(`Transaction ${stored.nonce} is lost: ${REPLACED}`)
      else yield* desk.meter.paid((receipt?.gasUsed ?? 0n) * (receipt?.effectiveGasPrice ?? stored.offer.price))
    }
    yield* ledger.change(
      Effect.sync(() => ({ put: ended.map(({ flight, outcome }) => ({ ...flight.stored, outcome })) })),
    )
  })

/** Drops what no reorg can reach, and the keys that have expired. */
export const prune = (desk: Desk, ledger: Ledger): Effect.Effect<void, LedgerError> =>
  Effect.gen(function* () {
    const [view, at] = [desk.tracker.view(), yield* Clock.currentTimeMillis]
    const settled = desk.verified === view.epoch ? Chain.settledHeight(view, desk.tracker) : -1
    const drop = [...desk.flights.values()]
      .map(({ stored }) => stored)
      .filter(({ outcome }) => outcome !== undefined && outcome.blockNumber <= settled)
    const remember = drop.flatMap(({ key, nonce, outcome, withdrawal }) =>
      key === undefined || outcome === undefined ? [] : [{ key, nonce, outcome, withdrawal, at }],
    )
    const forget: Array<string> = []
    for (const memo of desk.memos.values()) {
      if (at - memo.at < desk.settings.keepDone) break
      forget.push(memo.key)
    }
    if (drop.length + forget.length > 0) yield* ledger.change(Effect.succeed({ drop, remember, forget }))
  })
