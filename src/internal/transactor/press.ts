/** Gets unmined transactions moving: sends them again, raises their fees, and fills nonces that would block them. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import * as Watch from "../shared/watch.js"
import type { TransactionError } from "../tx/error.js"
import * as Core from "./core.js"
import { type Desk, type Flight, note, unmined } from "./desk.js"
import type { Transaction } from "./format.js"
import type { Ledger, LedgerError } from "./ledger.js"
import { contentOf, quoteEmpty, signed, withdrawn } from "./offers.js"

type Pressing = Effect.Effect<void, LedgerError | Reads.ReadFailure | TransactionError>

/** A refusal is believed the third time, as a load balancer may reach a better backend. */
const STRIKES = 3

/** Stores new versions, except of transactions that have changed since those were drafted. */
const replace = (desk: Desk, ledger: Ledger, drafts: ReadonlyMap<Transaction, Transaction>): Pressing =>
  Effect.gen(function* () {
    const current = () => [...drafts].filter(([old]) => desk.flights.get(old.nonce)?.stored === old)
    const sign = Effect.suspend(() => Effect.forEach(current(), ([, next]) => signed(desk, ledger.chainId, next)))
    yield* ledger.change(Effect.map(sign, (put) => ({ put })))
  })

/** Gives the nonces of transactions that no node will take to empty ones. */
export const rejectInvalid = (desk: Desk, ledger: Ledger): Pressing =>
  Effect.gen(function* () {
    for (const flight of unmined(desk)) {
      const { stored, refusal } = flight
      if (refusal?.kind !== "invalid" || refusal.times < STRIKES || stored.withdrawal !== undefined) continue
      const withdrawal = { reason: "rejected", detail: `no node takes it. ${refusal.detail}` } as const
      yield* replace(desk, ledger, new Map([[stored, withdrawn(desk, stored, withdrawal, yield* quoteEmpty(desk))]]))
      yield* Effect.logWarning(`Transaction ${stored.nonce} gives way to an empty one, as ${withdrawal.detail}`)
    }
  })

/** Has each transaction whose time is up sent again, with a higher fee where that may help. */
export const resend = (desk: Desk, ledger: Ledger, mined: number): Pressing =>
  Effect.gen(function* () {
    const { settings, tracker, signer } = desk
    const [now, height] = [yield* Clock.currentTimeMillis, Chain.height(tracker.view())]
    const open = unmined(desk).filter(({ stored }) => stored.nonce >= mined)
    const isDue = ({ waiting, refusal }: Flight): boolean =>
      (waiting !== undefined && now - waiting.at >= settings.resendAfter) ||
      (refusal?.kind === "underpriced" && refusal.times >= STRIKES)
    if (open.some(isDue)) {
      const [market, balance] = yield* Effect.all([desk.market, Reads.balance(tracker.pool, signer.address)])
      // Those that are queued behind an underpriced one would each be refused in turn.
      const isStale = ({ waiting, stored }: Flight): boolean => !waiting && Core.isBelowMarket(stored.offer, market)
      const due = open.filter((flight) => isDue(flight) || isStale(flight))
      const drafts = new Map<Transaction, Transaction>()
      for (const flight of due) {
        const { stored, refusal, waiting, delivered } = flight
        const { offer, nonce } = stored
        const passedOver = delivered === offer && height > (waiting?.height ?? height)
        const overdue = {
          fees: offer,
          isFirst: nonce === mined,
          passedOver,
          underpriced: refusal?.kind === "underpriced",
        }
        const shouldRaise = refusal?.kind !== "used" && Core.shouldRaise(overdue, market)
        const affordable = (balance - contentOf(desk, stored).value) / offer.gas
        const fees =
          shouldRaise && Core.raisedFees(offer, market, Core.min(stored.cap, affordable), settings.raisePercent)
        if (fees) drafts.set(stored, { ...stored, offer: { ...fees, gas: offer.gas } })
        const limit = affordable < stored.cap ? "the balance allows. Fund the account" : `"feeCap" allows`
        flight.stuck =
          fees === undefined
            ? `Transaction ${nonce} waits at ${offer.price} wei per gas, all that ${limit}.`
            : undefined
      }
      const signing = yield* Effect.either(replace(desk, ledger, drafts))
      for (const flight of due) {
        flight.delivered = flight.waiting = undefined
        if (flight.refusal?.kind === "underpriced") flight.refusal = { ...flight.refusal, times: 0 }
      }
      Watch.notify(desk.changes)
      yield* signing
      yield* Effect.forEach(drafts, () => desk.meter.count("raised"), { discard: true })
    }
    yield* note(desk, "fees", open[0]?.stuck)
  })

/** Whether ours wait behind a nonce that nobody holds, as when a transaction from outside was dropped. */
export const findGap = (desk: Desk, mined: number): Effect.Effect<boolean, Reads.ReadFailure> => {
  const ours = [...desk.flights.keys()]
  return Core.hasGap(ours, mined, mined)
    ? Effect.map(Reads.transactionCount(desk.tracker.pool, desk.signer.address, { block: "pending" }), (pending) =>
        Core.hasGap(ours, mined, pending),
      )
    : Effect.succeed(false)
}

/** Uses a nonce for an empty transaction. */
export const fillGap = (desk: Desk, ledger: Ledger, nonce: number): Pressing =>
  Effect.gen(function* () {
    const { market, gas } = yield* quoteEmpty(desk)
    const { feeType: type, feeCap: cap } = desk.settings
    const offer = { ...Core.firstFees(market, { type, cap, price: undefined, tip: undefined }), gas }
    const since = Chain.height(desk.tracker.view())
    const empty = { nonce, to: desk.signer.address, data: "0x", value: 0n, cap, since, offer, hashes: [] } as const
    yield* ledger.change(Effect.map(signed(desk, ledger.chainId, empty), (one) => ({ put: [one] })))
    yield* Effect.logWarning(`No node has a transaction with nonce ${nonce}. An empty one fills the gap.`)
  })
