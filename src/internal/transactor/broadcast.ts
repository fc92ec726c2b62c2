/** Hands stored transactions to the nodes, strictly in the order of their nonces. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Chain from "../chain/forkChoice.js"
import { pause } from "../chain/tracker.js"
import type { Call } from "../rpc/types.js"
import { type Hex, readHex, toQuantity } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import * as Core from "./core.js"
import { type Desk, type Flight, note, unmined } from "./desk.js"
import type { Transaction } from "./format.js"
import type { Ledger, LedgerError } from "./ledger.js"
import { contentOf, feeFields } from "./offers.js"

const QUIET_FAILURES = 3

const callOf = (desk: Desk, stored: Transaction): Call<Hex> => {
  const { offer, nonce, extra, withdrawal } = stored
  const decode = (result: unknown) => Either.fromNullable(readHex(result, 66), () => "the result is not a hash")
  if (offer.raw !== undefined) return { method: "eth_sendRawTransaction", params: [offer.raw], decode }
  const own = { from: desk.signer.address, nonce: toQuantity(nonce), gas: offer.gas, ...feeFields(offer) }
  const fields = { ...(withdrawal === undefined && extra), ...contentOf(desk, stored), ...own }
  return { method: "eth_sendTransaction", params: [fields], decode }
}

type Refused = { readonly kind: Core.Refusal; readonly detail: string }

/** Asks the endpoints in turn, from the `turn`th on, until one has the transaction. It is invalid only if all say so. */
const offerAround = (desk: Desk, stored: Transaction, turn: number): Effect.Effect<Hex, Refused> =>
  Effect.gen(function* () {
    const { pool } = desk.tracker
    const up = yield* Watch.until([pool.changes], () => pool.ranked().length > 0 && pool.ranked())
    const refusals: Array<Refused> = []
    for (const endpoint of [...up.slice(turn % up.length), ...up.slice(0, turn % up.length)]) {
      const answer = yield* Effect.either(endpoint.call(callOf(desk, stored)))
      if (Either.isRight(answer)) return answer.right.value
      const refused = { kind: Core.refusalOf(answer.left, stored.hashes.length > 1), detail: answer.left.message }
      if (refused.kind === "held" || refused.kind === "used") return yield* Effect.fail(refused)
      refusals.push(refused)
    }
    const first = (kind: Core.Refusal) => refusals.find((one) => one.kind === kind)
    return yield* Effect.fail(first("underpriced") ?? first("passing") ?? (refusals[0] as Refused))
  })

/** Broadcasts for ever. A transaction that no node takes holds back those after it, which could not be mined anyway. */
export const run = (desk: Desk, ledger: Ledger): Effect.Effect<never, LedgerError> =>
  Effect.gen(function* () {
    const next = (): Flight | undefined => unmined(desk).find(({ stored, delivered }) => delivered !== stored.offer)
    // A repeat goes to another endpoint, in case the first takes transactions and passes none on.
    const turns = new WeakMap<Flight, number>()
    let failures = 0
    while (true) {
      if (next() === undefined) yield* note(desk, "broadcast", undefined)
      const flight = yield* Watch.until([desk.changes], next)
      const { stored } = flight
      const turn = turns.get(flight) ?? 0
      turns.set(flight, turn + 1)
      const answer = yield* Effect.either(offerAround(desk, stored, turn))
      yield* desk.meter.count("broadcast")
      if (Either.isRight(answer) && stored.offer.raw === undefined) {
        const version = { hash: answer.right, empty: stored.withdrawal !== undefined }
        const isNews = (): boolean =>
          desk.flights.has(stored.nonce) && !flight.stored.hashes.some(({ hash }) => hash === version.hash)
        yield* ledger.change(
          Effect.sync(() => ({
            put: isNews() ? [{ ...flight.stored, hashes: [...flight.stored.hashes, version] }] : [],
          })),
        )
      }
      const refused = Either.isLeft(answer) ? answer.left : undefined
      const isDelivered = refused === undefined || refused.kind === "held" || refused.kind === "used"
      if (flight.stored.offer === stored.offer) {
        const times = flight.refusal?.kind === refused?.kind ? (flight.refusal?.times ?? 0) + 1 : 1
        flight.refusal = refused && { ...refused, times }
        flight.waiting ??= { at: yield* Clock.currentTimeMillis, height: Chain.height(desk.tracker.view()) }
        if (isDelivered) flight.delivered = stored.offer
      }
      Watch.notify(desk.changes)
      failures = isDelivered ? 0 : failures + 1
      const trouble =
        failures < QUIET_FAILURES ? undefined : `No node takes transaction ${stored.nonce}. ${refused?.detail}`
      yield* note(desk, "broadcast", trouble)
      if (isDelivered) continue
      const moved = Watch.until([desk.changes], () => next()?.stored.offer !== stored.offer)
      yield* Effect.timeoutOption(moved, yield* pause(failures + 1))
    }
  })
