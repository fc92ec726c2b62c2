/** Hands stored transactions to the nodes, strictly in the order of their nonces. */

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Chain from "../chain/forkChoice.js"
import type { Call } from "../rpc/types.js"
import { type Hex, readHex, toQuantity } from "../shared/hex.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { contentOf, feeFields } from "./attempts.js"
import type { Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import { type Refusal, reportProblem, type State, type TrackedTx, unmined } from "./state.js"

const QUIET_FAILURES = 3

const UNDERPRICED =
  /underpriced|less than (the )?block base ?fee|(fee|price|tip)( cap)? (is )?(too low|below)|feetoolow/i
const INVALID =
  /intrinsic gas|floor data gas|exceeds (the )?block gas limit|gas limit (is )?too high|oversized data|init ?code size|type not supported/i

/** Classifies a node's refusal. `isRaised` says that a cheaper attempt exists, which may yet be mined. */
export const refusalOf = (error: { readonly reason: string; readonly detail: string }, isRaised: boolean): Refusal => {
  if (error.reason === "already-known" || error.reason === "replacement-underpriced") return "held"
  if (error.reason === "nonce-too-low") return "used"
  if (error.reason === "insufficient-funds") return "transient"
  if (UNDERPRICED.test(error.detail)) return "underpriced"
  return INVALID.test(error.detail) || (!isRaised && /exceeds the configured cap/i.test(error.detail))
    ? "invalid"
    : "transient"
}

const callOf = (state: State, stored: Transaction): Call<Hex> => {
  const { offer, nonce, extra, withdrawal } = stored
  const decode = (result: unknown) => Either.fromNullable(readHex(result, 66), () => "the result is not a hash")
  if (offer.raw !== undefined) return { method: "eth_sendRawTransaction", params: [offer.raw], decode }
  const own = { from: state.signer.address, nonce: toQuantity(nonce), gas: offer.gas, ...feeFields(offer) }
  const fields = { ...(withdrawal === undefined && extra), ...contentOf(state, stored), ...own }
  return { method: "eth_sendTransaction", params: [fields], decode }
}

type Refused = { readonly kind: Refusal; readonly detail: string }

/** Tries each endpoint, from the `turn`th on, until one has the transaction. It is invalid only if all say so. */
const sendToAny = (state: State, stored: Transaction, turn: number): Effect.Effect<Hex, Refused> =>
  Effect.gen(function* () {
    const { pool } = state.tracker
    const up = yield* Watch.until([pool.changes], () => pool.ranked().length > 0 && pool.ranked())
    const refusals: Array<Refused> = []
    for (const endpoint of [...up.slice(turn % up.length), ...up.slice(0, turn % up.length)]) {
      const answer = yield* Effect.either(endpoint.call(callOf(state, stored)))
      if (Either.isRight(answer)) return answer.right.value
      const refused = { kind: refusalOf(answer.left, stored.hashes.length > 1), detail: answer.left.message }
      if (refused.kind === "held" || refused.kind === "used") return yield* Effect.fail(refused)
      refusals.push(refused)
    }
    const first = (kind: Refusal) => refusals.find((one) => one.kind === kind)
    return yield* Effect.fail(first("underpriced") ?? first("transient") ?? (refusals[0] as Refused))
  })

/** Broadcasts for ever. A transaction that no node takes holds back those after it, which could not be mined anyway. */
export const run = (state: State, persistence: Persistence): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    const next = (): TrackedTx | undefined => unmined(state).find(({ stored, delivered }) => delivered !== stored.offer)
    // A repeat goes to another endpoint, in case the first takes transactions and passes none on.
    const turns = new WeakMap<TrackedTx, number>()
    let failures = 0
    while (true) {
      if (next() === undefined) yield* reportProblem(state, "broadcast", undefined)
      const tx = yield* Watch.until([state.changes], next)
      const { stored } = tx
      const turn = turns.get(tx) ?? 0
      turns.set(tx, turn + 1)
      const answer = yield* Effect.either(sendToAny(state, stored, turn))
      yield* state.meter.count("broadcast")
      if (Either.isRight(answer) && stored.offer.raw === undefined) {
        const version = { hash: answer.right, empty: stored.withdrawal !== undefined }
        const isNews = (): boolean =>
          state.transactions.has(stored.nonce) && !tx.stored.hashes.some(({ hash }) => hash === version.hash)
        yield* persistence.change(
          Effect.sync(() => ({
            put: isNews() ? [{ ...tx.stored, hashes: [...tx.stored.hashes, version] }] : [],
          })),
        )
      }
      const refused = Either.isLeft(answer) ? answer.left : undefined
      const isDelivered = refused === undefined || refused.kind === "held" || refused.kind === "used"
      if (tx.stored.offer === stored.offer) {
        const times = tx.refusal?.kind === refused?.kind ? (tx.refusal?.times ?? 0) + 1 : 1
        tx.refusal = refused && { ...refused, times }
        tx.waiting ??= { at: yield* Clock.currentTimeMillis, height: Chain.height(state.tracker.view()) }
        if (isDelivered) tx.delivered = stored.offer
      }
      Watch.notify(state.changes)
      failures = isDelivered ? 0 : failures + 1
      const problem =
        failures < QUIET_FAILURES ? undefined : `No node takes transaction ${stored.nonce}. ${refused?.detail}`
      yield* reportProblem(state, "broadcast", problem)
      if (isDelivered) continue
      const moved = Watch.until([state.changes], () => next()?.stored.offer !== stored.offer)
      yield* Effect.timeoutOption(moved, yield* Retry.delayAfter(Retry.rpc, failures + 1))
    }
  })
