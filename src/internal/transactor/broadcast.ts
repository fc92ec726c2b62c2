/** Hands stored transactions to the nodes, to all at once, lowest nonces first. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as Chain from "../chain/forkChoice.js"
import type { Call, Endpoint } from "../rpc/types.js"
import { type Hex, readHex, toQuantity } from "../shared/hex.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { contentOf, estimateGas, feeFields, rpcFields } from "./attempts.js"
import { sidecarsOf, withSidecars } from "./blobs.js"
import type { Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import * as Refusal from "./refusal.js"
import type { Receiver } from "./relays.js"
import { isExpired, reportProblem, type State, type TrackedTx, unmined } from "./state.js"

const QUIET_FAILURES = 3
/** How far past the lowest nonce that no node has taken the broadcasts go. Geth keeps this many for any account. */
const NONCES_IN_FLIGHT = 16
/** An endpoint with this many calls waiting gets no copy, unless it is the best. */
const MAX_BACKLOG = 256

const callOf = (state: State, stored: Transaction): Call<Hex> => {
  const { offer, nonce, extra, withdrawal } = stored
  const decode = (result: unknown) => Either.fromNullable(readHex(result, 66), () => "the result is not a hash")
  if (offer.raw !== undefined)
    return {
      method: "eth_sendRawTransaction",
      params: [withSidecars(state.viem, offer.raw, sidecarsOf(stored))],
      decode,
    }
  const own = { from: state.signer.address, nonce: toQuantity(nonce), gas: offer.gas, ...feeFields(offer) }
  const fields = { ...(withdrawal === undefined && extra), ...rpcFields(contentOf(state, stored)), ...own }
  return { method: "eth_sendTransaction", params: [fields], decode }
}

type Answer = Either.Either<Hex, Refusal.Refusal>

const ask = (endpoint: Receiver, call: Call<Hex>): Effect.Effect<Answer> =>
  Effect.either(Effect.mapBoth(endpoint.call(call), { onSuccess: ({ value }) => value, onFailure: Refusal.ofError }))

const endsSearch = (answer: Answer): boolean => Either.isRight(answer) || Refusal.isDelivered(answer.left)

const endpointsUp = ({ tracker: { pool } }: State): Effect.Effect<ReadonlyArray<Endpoint>> =>
  Watch.until([pool.changes], () => pool.ranked().length > 0 && pool.ranked())

/** Sends to all that are `asked` at once, and answers as soon as one of the `judges` among them has the transaction. */
const sendToEach = (
  asked: ReadonlyArray<Receiver>,
  judges: ReadonlyArray<Receiver>,
  call: Call<Hex>,
): Effect.Effect<Answer, never, Scope.Scope> =>
  Effect.gen(function* () {
    const verdict = yield* Deferred.make<Answer>()
    const refusals: Array<Refusal.Refusal> = []
    const hear = (answer: Answer): Effect.Effect<unknown> => {
      if (Either.isRight(answer) || endsSearch(answer)) return Deferred.succeed(verdict, answer)
      const isLast = refusals.push(answer.left) === judges.length
      return isLast ? Deferred.succeed(verdict, Either.left(Refusal.overall(refusals))) : Effect.void
    }
    for (const one of asked) {
      yield* Effect.forkScoped(judges.includes(one) ? Effect.flatMap(ask(one, call), hear) : ask(one, call))
    }
    return yield* verdict
  })

const NO_RELAYS: Refusal.Refusal = {
  kind: "transient",
  detail: `It is private, and the transactor has no "privateRelays". Give it some, or cancel the transaction.`,
}

/**
 * Sends signed bytes to every endpoint, or those of a private transaction to every relay. What a node that lags says
 * counts only if there is no other: it takes what the chain refuses, and may pass nothing on.
 *
 * A relay drops a transaction when it gets the cancellation, but never mines that. So the cancellation, which gives
 * nothing away, goes to the endpoints too, and only their answer counts.
 */
const sendToAll = (state: State, stored: Transaction, call: Call<Hex>): Effect.Effect<Answer, never, Scope.Scope> =>
  Effect.gen(function* () {
    const relays = stored.private ? state.relays : []
    if (stored.private && stored.withdrawal === undefined) {
      return relays.length === 0 ? Either.left(NO_RELAYS) : yield* sendToEach(relays, relays, call)
    }
    const up = yield* endpointsUp(state)
    // An endpoint may have come up since `up` was read. If it alone were at the head, nobody asked would give a verdict.
    const synced = state.synced.ranked().filter((one) => up.includes(one))
    const best = synced[0] ?? up[0]
    const asked = up.filter((one) => one === best || one.status().inFlight < MAX_BACKLOG)
    const judges = asked.filter((one) => synced.length === 0 || synced.includes(one))
    return yield* sendToEach([...relays, ...asked], judges, call)
  })

/** For an account that the nodes sign for: tries each endpoint, from the `turn`th on, until one has the transaction. */
const sendToAny = (state: State, call: Call<Hex>, turn: number): Effect.Effect<Answer> =>
  Effect.gen(function* () {
    const up = yield* endpointsUp(state)
    const refusals: Array<Refusal.Refusal> = []
    for (const endpoint of [...up.slice(turn % up.length), ...up.slice(0, turn % up.length)]) {
      const answer = yield* ask(endpoint, call)
      if (Either.isRight(answer) || endsSearch(answer)) return answer
      refusals.push(answer.left)
    }
    return Either.left(Refusal.overall(refusals))
  })

/**
 * A transaction that is past its deadline is kept from the nodes.
 *
 * After a reorg, what a transaction rests on, such as the request that it answers, may be mined again later than it.
 * So one that had succeeded is kept back while it would revert, for `replacedAfter` at most.
 */
const holdBack = (state: State, tx: TrackedTx): Effect.Effect<Refusal.Refusal | undefined> =>
  Effect.gen(function* () {
    const now = yield* Clock.currentTimeMillis
    if (isExpired(tx.stored, now))
      return { kind: "transient", detail: "It is past its deadline, and will be cancelled." }
    if (!tx.stored.undone || tx.stored.withdrawal !== undefined) return undefined
    tx.heldUntil ??= now + state.settings.replacedAfter
    if (now >= tx.heldUntil) return undefined
    const error = yield* Effect.match(estimateGas(state, contentOf(state, tx.stored)), {
      onSuccess: () => undefined,
      onFailure: (error) => error,
    })
    if (error?.reason !== "execution-reverted") return undefined
    return { kind: "transient", detail: `A reorg undid it, and it is kept back as it would revert: ${error.detail}` }
  })

/** Stores the hash that a node gave to what it signed. */
const noteHash = (state: State, persistence: Persistence, tx: TrackedTx, version: Transaction["hashes"][number]) =>
  persistence.change(
    Effect.sync(() => {
      const { nonce, hashes } = tx.stored
      const isNews = state.transactions.has(nonce) && !hashes.some(({ hash }) => hash === version.hash)
      return { put: isNews ? [{ ...tx.stored, hashes: [...hashes, version] }] : [] }
    }),
  )

const isDue = ({ stored, delivered }: TrackedTx): boolean => stored.outcome === undefined && delivered !== stored.offer

/**
 * The first of the unmined transactions that a node can hold together. It has no room for an account's blob and other
 * transactions at once, so a later one that came first would lock the earlier out. Nor does it look past the nonces that
 * the sender's own authorization uses up.
 */
const poolable = (open: ReadonlyArray<TrackedTx>): ReadonlyArray<TrackedTx> => {
  const hasBlobs = ({ stored }: TrackedTx): boolean => stored.offer.blobPrice !== undefined
  const end = open.findIndex((tx, at) => {
    const before = open[at - 1]
    return before !== undefined && (hasBlobs(before) !== hasBlobs(tx) || (before.stored.alsoUses?.length ?? 0) > 0)
  })
  return end < 0 ? open : open.slice(0, end)
}

/** Broadcasts for ever. A transaction that no node takes is tried again and again, and shown as a problem. */
export const run = (state: State, persistence: Persistence): Effect.Effect<unknown, WriteError> =>
  Effect.gen(function* () {
    const width = state.signer.sign === undefined ? 1 : NONCES_IN_FLIGHT
    const busy = new Set<TrackedTx>()
    // A repeat goes to another endpoint, in case the first takes transactions and passes none on.
    const turns = new WeakMap<TrackedTx, number>()
    const lowest = (): TrackedTx | undefined => unmined(state).find(isDue)

    const take = (): TrackedTx | undefined => {
      const due = poolable(unmined(state)).filter(isDue)
      const end = (due[0]?.stored.nonce ?? 0) + width
      return due.find((tx) => tx.stored.nonce < end && !busy.has(tx))
    }

    const send = (
      tx: TrackedTx,
      stored: Transaction,
    ): Effect.Effect<Refusal.Refusal | undefined, WriteError, Scope.Scope> =>
      Effect.gen(function* () {
        const [call, turn] = [callOf(state, stored), turns.get(tx) ?? 0]
        turns.set(tx, turn + 1)
        const answer = yield* stored.offer.raw === undefined
          ? sendToAny(state, call, turn)
          : sendToAll(state, stored, call)
        yield* state.meter.count("broadcast")
        if (Either.isLeft(answer)) return answer.left
        tx.taken = stored
        const version = { hash: answer.right, empty: stored.withdrawal !== undefined }
        if (stored.offer.raw === undefined) yield* noteHash(state, persistence, tx, version)
        return undefined
      })

    const deliver = (tx: TrackedTx): Effect.Effect<void, WriteError, Scope.Scope> =>
      Effect.gen(function* () {
        for (let failures = 1; isDue(tx); failures++) {
          const [{ stored }, wasLowest, epoch] = [tx, lowest() === tx, state.verified]
          const refused = (yield* holdBack(state, tx)) ?? (yield* send(tx, stored))
          // An answer from before a reorg or a new attempt says nothing of what the nodes have now.
          if (tx.stored.offer !== stored.offer || state.verified !== epoch) continue
          const now = yield* Clock.currentTimeMillis
          const last = tx.refusal?.kind === refused?.kind ? tx.refusal : undefined
          tx.refusal = refused && { ...refused, times: (last?.times ?? 0) + 1, since: last?.since ?? now }
          tx.waiting ??= { at: now, height: Chain.height(state.tracker.view()) }
          if (Refusal.isDelivered(refused)) tx.delivered = stored.offer
          Watch.notify(state.changes)
          if (!isDue(tx)) return
          if (failures >= QUIET_FAILURES && lowest() === tx) {
            yield* reportProblem(state, "broadcast", `No node has transaction ${stored.nonce}. ${refused?.detail}`)
          }
          const mayGoNow = () => tx.stored.offer !== stored.offer || !isDue(tx) || (!wasLowest && lowest() === tx)
          yield* Watch.atMost(yield* Retry.delayAfter(Retry.rpc, failures + 1), [state.changes], mayGoNow)
        }
      })

    const fibers = yield* FiberSet.make<void, WriteError>()
    const dispatch = Effect.gen(function* () {
      const tx = yield* Watch.until([state.changes], take)
      busy.add(tx)
      const leave = Effect.suspend(() => {
        busy.delete(tx)
        Watch.notify(state.changes)
        return lowest()?.refusal === undefined ? reportProblem(state, "broadcast", undefined) : Effect.void
      })
      yield* FiberSet.run(fibers, Effect.zipRight(deliver(tx), leave))
    })
    yield* Effect.raceFirst(FiberSet.join(fibers), Effect.forever(dispatch))
  }).pipe(Effect.scoped)
