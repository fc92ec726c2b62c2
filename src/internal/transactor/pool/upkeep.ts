/** A pool's work in the background: resuming accounts after a restart, and keeping the registry's keys in step. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Hex } from "../../shared/hex.js"
import type { StoreError } from "../../store/service.js"
import * as Supervision from "../../supervision/api.js"
import { holds } from "./route.js"
import { type Pool, withKey } from "./state.js"

const AT_ONCE = 64
const MINUTE = 60_000

/** Registers the keys that a hot account had before it joined the pool, so that they stay with it if it leaves. */
const adopt = (pool: Pool, account: Hex): Effect.Effect<void, StoreError> =>
  Effect.gen(function* () {
    const { registry } = pool
    const { transactions, keyRecords } = yield* registry.recordOf(account)
    const at = yield* Clock.currentTimeMillis
    const register = (key: string) =>
      Effect.flatMap(registry.assignmentOf(key), (known) =>
        known === undefined ? registry.assign(key, { account, at }) : Effect.void,
      )
    const keys = [...transactions, ...keyRecords].flatMap(({ key }) => key ?? [])
    yield* Effect.forEach(keys, (key) => withKey(pool, key, register(key)), { concurrency: AT_ONCE, discard: true })
    if (transactions.length > 0) yield* registry.mark(account, true)
  })

/** Wakes an account. It gives the problem if that fails while the account has a transaction that is not mined. */
const resumeOne = ({ members, registry }: Pool, account: Hex): Effect.Effect<string | undefined, StoreError> =>
  Effect.catchAll(
    members.use(registry, account, () => Effect.succeed(undefined)),
    ({ reason, detail }) =>
      Effect.map(registry.recordOf(account), ({ transactions }) =>
        reason !== "unknown-sender" || transactions.some(({ outcome }) => outcome === undefined)
          ? `The open transactions of ${account} wait, as ${detail}`
          : undefined,
      ),
  )

/** Wakes the accounts that may have open transactions, and keeps trying those whose signers cannot be found. */
export const resume = (pool: Pool): Effect.Effect<void, StoreError> =>
  Effect.gen(function* () {
    let waiting = yield* pool.registry.marked
    for (let round = 0; waiting.length > 0; round++) {
      const problems = yield* Effect.forEach(waiting, (account) => resumeOne(pool, account), { concurrency: AT_ONCE })
      waiting = waiting.filter((_, at) => problems[at] !== undefined)
      const problem = problems.find((one) => one !== undefined)
      if (problem === undefined) return yield* Supervision.healthy
      if (round === 0) yield* Effect.logWarning(problem)
      yield* Supervision.degraded(new Error(problem))
      yield* Effect.sleep(pool.settings.resendAfter)
    }
  })

/** Forgets a key that is older than `keepDone`, unless its account still has it. It wakes no account. */
const expire = (pool: Pool, key: string, before: number): Effect.Effect<void, StoreError> =>
  Effect.gen(function* () {
    const { registry, members } = pool
    const assigned = yield* registry.assignmentOf(key)
    if (assigned === undefined || assigned.at > before) return
    const { account } = assigned
    const isKept = members.active.has(account)
      ? Effect.orElseSucceed(holds(pool, account, key), () => true)
      : Effect.map(
          registry.recordOf(account, key),
          ({ transactions, keyRecords }) =>
            transactions.some((one) => one.key === key) || keyRecords.some(({ at }) => at > before),
        )
    if (!(yield* isKept)) yield* registry.assign(key, undefined)
  })

/** Adopts the hot accounts' keys, and then forgets expired ones: after a minute, and then every hour. */
export const keepKeys = (pool: Pool): Effect.Effect<never, StoreError> =>
  Effect.gen(function* () {
    yield* Effect.forEach(pool.settings.hot.keys(), (account) => adopt(pool, account), { discard: true })
    yield* Effect.sleep(MINUTE)
    const prune = Effect.gen(function* () {
      const before = (yield* Clock.currentTimeMillis) - pool.settings.keepDone
      const old = (yield* pool.registry.assignments).filter(([, { at }]) => at <= before)
      yield* Effect.forEach(old, ([key]) => withKey(pool, key, expire(pool, key, before)), { concurrency: AT_ONCE })
    })
    return yield* Effect.forever(Effect.zipRight(prune, Effect.sleep(60 * MINUTE)))
  })
