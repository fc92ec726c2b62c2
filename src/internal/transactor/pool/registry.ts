/**
 * What a pool stores beside its accounts' own records. Its record is `pool:<chain id>:<name>`. The entry `k:<key>` says
 * which account an idempotency key went to, and `a:<account>` that an account may have open transactions. Both are
 * written before the account signs, so they may say too much, and never too little.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Hex } from "../../shared/hex.js"
import { quote } from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import { retryOutage } from "../../store/outage.js"
import { claim, type WriteError } from "../../store/ownedRecord.js"
import { type Entry, type Service as Store, StoreError } from "../../store/service.js"
import * as Format from "../format.js"

const Address = Schema.String.pipe(Schema.filter((text): text is Hex => /^0x[0-9a-f]{40}$/.test(text)))
const AssignmentText = Schema.parseJson(Schema.Struct({ account: Address, at: Schema.Number }))

/** The account that a key went to, and when, in milliseconds since 1970. */
export type Assignment = typeof AssignmentText.Type

/** The claimed record of a pool. Writes land in the order in which they are made, also if the caller stops waiting. */
export interface Registry {
  readonly assignmentOf: (key: string) => Effect.Effect<Assignment | undefined, StoreError>
  readonly assignments: Effect.Effect<ReadonlyArray<readonly [key: string, Assignment]>, StoreError>
  /** Stores a key's account, or forgets the key. */
  readonly assign: (key: string, assignment: Assignment | undefined) => Effect.Effect<void>
  /** The accounts that may have open transactions. */
  readonly marked: Effect.Effect<ReadonlyArray<Hex>, StoreError>
  readonly mark: (account: Hex, isOpen: boolean) => Effect.Effect<void>
  /** What an account's own record holds: everything, or its open transactions and the record of one key. */
  readonly recordOf: (account: Hex, key?: string) => Effect.Effect<AccountRecord, StoreError>
  /** Commits the writes, many at a time, until another process claims the record. It may be run again. */
  readonly run: Effect.Effect<never, WriteError>
}

/** The format of a pool's own record. */
const FORMAT = 1

type AccountRecord = Effect.Effect.Success<ReturnType<typeof Format.readEntries>>

/** The writes of one commit. An entry without a value is removed. */
interface Batch {
  readonly values: Map<string, string | undefined>
  readonly stored: Deferred.Deferred<void>
}

/** Claims a pool's record. `checkEvery` is how soon an idle pool notices that another process has claimed it in turn. */
export const open = (
  store: Store,
  chainId: number,
  pool: string,
  checkEvery: number,
): Effect.Effect<Registry, WriteError> =>
  Effect.gen(function* () {
    const name = `pool:${chainId}:${pool}`
    const record = yield* claim(store, name, (stored, writer) =>
      Effect.as(
        stored === undefined ? Effect.void : Format.checkHead(name, stored, FORMAT),
        Format.headOf(writer, FORMAT),
      ),
    )

    const entries = (of: string, prefix: string): Effect.Effect<ReadonlyArray<Entry>, StoreError> =>
      Effect.map(retryOutage(store.entries(of, prefix)), (all) => all.filter(({ key }) => key.startsWith(prefix)))
    const decode = (text: string): Effect.Effect<Assignment, StoreError> =>
      Effect.mapError(
        Schema.decodeEither(AssignmentText)(text),
        () => new StoreError({ reason: "corrupt", detail: `the keys in ${quote(name)} cannot be read` }),
      )

    const changes = Watch.make()
    const newBatch = (): Batch => ({ values: new Map(), stored: Deferred.unsafeMake(FiberId.none) })
    let next = newBatch()
    let committing: Batch | undefined

    const write = (key: string, value: string | undefined): Effect.Effect<void> =>
      Effect.suspend(() => {
        const { values, stored } = next
        values.set(key, value)
        Watch.notify(changes)
        return Deferred.await(stored)
      })

    const commit = Effect.gen(function* () {
      if (committing === undefined) {
        yield* Watch.atMost(checkEvery, [changes], () => next.values.size > 0)
        if (next.values.size === 0) return yield* record.checkOwner
        committing = next
        next = newBatch()
      }
      const { values, stored } = committing
      yield* record.commit({
        value: record.value(),
        durable: true,
        put: [...values].flatMap(([key, value]) => (value === undefined ? [] : [{ key, value }])),
        remove: [...values].flatMap(([key, value]) => (value === undefined ? [key] : [])),
      })
      committing = undefined
      Deferred.unsafeDone(stored, Effect.void)
    })

    return {
      assignmentOf: (key) =>
        Effect.flatMap(retryOutage(store.entry(name, `k:${key}`)), (text) =>
          Option.isSome(text) ? decode(text.value) : Effect.succeed(undefined),
        ),
      assignments: Effect.flatMap(entries(name, "k:"), (all) =>
        Effect.forEach(all, ({ key, value }) => Effect.map(decode(value), (one) => [key.slice(2), one] as const)),
      ),
      assign: (key, assignment) => write(`k:${key}`, assignment && Schema.encodeSync(AssignmentText)(assignment)),
      marked: Effect.map(entries(name, "a:"), (all) => all.map(({ key }) => key.slice(2) as Hex)),
      mark: (account, isOpen) => write(`a:${account}`, isOpen ? "" : undefined),
      recordOf: (account, key) =>
        Effect.gen(function* () {
          const own = Format.recordName(chainId, account)
          if (key === undefined) return yield* Format.readEntries(own, yield* entries(own, ""))
          // A key moves from a transaction to its own entry, so it is looked for in that order.
          const transactions = yield* entries(own, "n:")
          const settled = Format.keyRecordKey(key)
          const values = Option.toArray(yield* retryOutage(store.entry(own, settled)))
          return yield* Format.readEntries(own, [...transactions, ...values.map((value) => ({ key: settled, value }))])
        }),
      run: Effect.zipRight(record.recover, Effect.forever(commit)),
    }
  })
