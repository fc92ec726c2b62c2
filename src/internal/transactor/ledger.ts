/** Keeps a transactor's state equal in memory and in the store, by compare-and-set. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import * as Watch from "../shared/watch.js"
import { commitOnce, type Patience, retryOutage } from "../store/outage.js"
import { type Commit, ConflictError, type StoreError } from "../store/service.js"
import { type Desk, showHealth, unmined } from "./desk.js"
import * as Format from "./format.js"

/** One commit. */
export interface Change {
  readonly put?: ReadonlyArray<Format.Transaction>
  /** Transactions that no reorg can reach any more. */
  readonly drop?: ReadonlyArray<Format.Transaction>
  readonly remember?: ReadonlyArray<Format.Memo>
  readonly forget?: ReadonlyArray<string>
}

/** How writing fails, for good. */
export type LedgerError = StoreError | ConflictError

/** The record of one account. */
export interface Ledger {
  readonly chainId: number
  /** Plans a change while no other is under way, stores it, and only then applies it. It waits out an outage. */
  readonly change: <E>(plan: Effect.Effect<Change, E>) => Effect.Effect<void, E | LedgerError>
  /** Finishes a commit that was interrupted, and fails if another process has taken the record. */
  readonly confirm: Effect.Effect<void, LedgerError>
}

/** The end of an outage counts as health, so what else is wrong is shown again after it. */
const patienceOf =
  (desk: Desk): Patience =>
  (attempt) =>
    Effect.tap(retryOutage(attempt), () => (desk.troubles.size > 0 ? showHealth(desk) : Effect.void))

const apply = (desk: Desk, { put = [], drop = [], remember = [], forget = [] }: Change): void => {
  for (const stored of put) {
    const flight = Object.assign(desk.flights.get(stored.nonce) ?? {}, { stored })
    desk.flights.set(stored.nonce, flight)
    if (stored.key !== undefined) desk.keyed.set(stored.key, flight)
  }
  for (const { nonce, key, outcome } of drop) {
    if (outcome && nonce > (desk.settled?.nonce ?? -1)) desk.settled = { nonce, blockNumber: outcome.blockNumber }
    desk.flights.delete(nonce)
    if (key !== undefined) desk.keyed.delete(key)
  }
  for (const key of forget) desk.memos.delete(key)
  for (const memo of remember) desk.memos.set(memo.key, memo)
  Watch.notify(desk.changes)
}

/** Takes an account's record over, and loads it. Whoever wrote it before is stopped. */
export const open = (desk: Desk, chainId: number): Effect.Effect<Ledger, LedgerError> =>
  Effect.gen(function* () {
    const { store } = desk
    const persisting = patienceOf(desk)
    const name = Format.recordName(chainId, desk.signer.address)
    const value = Format.headOf((yield* Random.nextIntBetween(0, Number.MAX_SAFE_INTEGER)).toString(36))
    const read = Effect.map(persisting(store.read(name)), Option.getOrUndefined)

    const write = (commit: Omit<Commit, "name" | "value">) => commitOnce(store, { ...commit, name, value }, persisting)

    const claim = Effect.gen(function* () {
      const stored = yield* read
      if (stored !== undefined) yield* Format.checkHead(name, stored.value)
      yield* write({ version: stored?.version ?? 0 })
      return (stored?.version ?? 0) + 1
    })
    let version = yield* Effect.retry(claim, { times: 20, while: (error) => error instanceof ConflictError })
    const { transactions, memos } = yield* Format.readEntries(name, yield* persisting(store.entries(name)))
    apply(desk, { put: transactions, remember: memos.sort((a, b) => a.at - b.at) })
    yield* desk.meter.pending(unmined(desk).length)

    let unfinished: Change | undefined
    const finish = Effect.gen(function* () {
      const change = unfinished
      if (change === undefined) return
      const { put = [], drop = [], remember = [], forget = [] } = change
      const rows = {
        put: [...put.map(Format.transactionEntry), ...remember.map(Format.memoEntry)],
        remove: [...drop.map(({ nonce }) => Format.nonceKey(nonce)), ...forget.map(Format.memoKey)],
      }
      if (rows.put.length + rows.remove.length > 0) {
        yield* write({ version, ...rows })
        version++
      }
      unfinished = undefined
      apply(desk, change)
      yield* desk.meter.pending(unmined(desk).length)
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
      confirm: alone(
        Effect.gen(function* () {
          yield* finish
          const stored = yield* read
          if (stored?.version !== version) return yield* new ConflictError({ record: name, expected: version })
        }),
      ),
    }
  })
