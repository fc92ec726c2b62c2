/** Keeps a transactor's state equal in memory and in the store, by compare-and-set. */
import * as Effect from "effect/Effect"
import * as Watch from "../shared/watch.js"
import { retryOutage } from "../store/outage.js"
import { claim, type WriteError } from "../store/ownedRecord.js"
import type { Service as Store } from "../store/service.js"
import * as Format from "./format.js"
import { noncesOf, type State, showHealth, unmined } from "./state.js"

/** One commit. */
export interface Change {
  readonly put?: ReadonlyArray<Format.Transaction>
  /** Transactions that no reorg can reach any more. */
  readonly drop?: ReadonlyArray<Format.Transaction>
  readonly remember?: ReadonlyArray<Format.IdempotencyRecord>
  readonly forget?: ReadonlyArray<string>
}

/** The record of one account. */
export interface Persistence {
  readonly chainId: number
  /** Plans a change while no other is under way, stores it, and only then applies it. It waits out an outage. */
  readonly change: <E>(plan: Effect.Effect<Change, E>) => Effect.Effect<void, E | WriteError>
  /** Finishes a commit that was interrupted, and fails if another process has taken the record. */
  readonly confirm: Effect.Effect<void, WriteError>
}

const apply = (state: State, { put = [], drop = [], remember = [], forget = [] }: Change): void => {
  for (const stored of put) {
    const tx = Object.assign(state.transactions.get(stored.nonce) ?? {}, { stored })
    state.transactions.set(stored.nonce, tx)
    if (stored.key !== undefined) state.byKey.set(stored.key, tx)
  }
  for (const stored of drop) {
    const [{ nonce, key, outcome }, last] = [stored, Math.max(...noncesOf(stored))]
    if (outcome && last > (state.settled?.nonce ?? -1))
      state.settled = { nonce: last, blockNumber: outcome.blockNumber }
    state.transactions.delete(nonce)
    if (key !== undefined) state.byKey.delete(key)
  }
  for (const key of forget) state.keyRecords.delete(key)
  for (const keyRecord of remember) state.keyRecords.set(keyRecord.key, keyRecord)
  Watch.notify(state.changes)
}

/** Claims an account's record and loads it. A process that owned it before fails at its next write or check. */
export const open = (state: State, chainId: number): Effect.Effect<Persistence, WriteError> =>
  Effect.gen(function* () {
    // A transaction that a power cut took from the store, and not from the nodes, would be paid again.
    const store: Store = { ...state.store, commit: (commit) => state.store.commit({ ...commit, durable: true }) }
    const name = Format.recordName(chainId, state.signer.address)
    // The end of a store outage marks the transactor as healthy, so its other problems must be shown again.
    const showProblems = Effect.suspend(() => (state.problems.size > 0 ? showHealth(state) : Effect.void))
    let owner = ""
    const record = yield* claim(store, name, (stored, writer) =>
      Effect.gen(function* () {
        owner = writer
        return Format.headOf(writer, stored === undefined ? 1 : (yield* Format.checkHead(name, stored)).format)
      }),
    )
    const { transactions, keyRecords } = yield* Format.readEntries(name, yield* retryOutage(store.entries(name)))
    apply(state, { put: transactions, remember: keyRecords.sort((a, b) => a.at - b.at) })
    yield* state.meter.pending(unmined(state).length)

    // A change whose commit was interrupted may have landed, so it is committed again before the next is planned.
    let unfinished: Change | undefined
    const finish = Effect.gen(function* () {
      const change = unfinished
      if (change === undefined) return
      const { put = [], drop = [], remember = [], forget = [] } = change
      const rows = {
        put: [...put.map(Format.transactionEntry), ...remember.map(Format.keyRecordEntry)],
        remove: [...drop.map(({ nonce }) => Format.nonceKey(nonce)), ...forget.map(Format.keyRecordKey)],
      }
      if (rows.put.length + rows.remove.length > 0) {
        const changed = new Set([...put, ...drop].map(({ nonce }) => nonce))
        const kept = [...state.transactions.values()].flatMap(({ stored }) => (changed.has(stored.nonce) ? [] : stored))
        yield* record.commit({ value: Format.headOf(owner, Format.formatOf([...kept, ...put])), ...rows })
        yield* showProblems
      }
      unfinished = undefined
      apply(state, change)
      yield* state.meter.pending(unmined(state).length)
    })

    const alone = Effect.unsafeMakeSemaphore(1).withPermits(1)
    return {
      chainId,
      change: (plan) =>
        alone(
          Effect.gen(function* () {
            yield* finish
            unfinished = yield* plan
            yield* finish
          }),
        ),
      confirm: alone(Effect.all([finish, record.checkOwner, showProblems], { discard: true })),
    }
  })
