/**
 * Takes a send to its account. A key goes to another account only if the first one's transactor runs, lacks the key,
 * and has no send of it in doubt.
 *
 * That holds against a second process too. A pool claims its own record before any account's, and writes to it after the
 * account's claim and before the account signs. So a pool that has been taken over fails at one write or the other.
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type { Hex } from "../../shared/hex.js"
import { cite, refuse } from "../../shared/options.js"
import { TransactionError } from "../error.js"
import type { Handle, Request, SendFailure } from "../service.js"
import { best, type Candidate, frontOf } from "./choice.js"
import { holding, type Member } from "./members.js"
import type { Pool } from "./state.js"

/** One call of `send`. */
export interface Send<E> {
  /** Without its `from`. */
  readonly request: Request
  readonly check: ((isRepeat: boolean) => Effect.Effect<void, E>) | undefined
  /** The account that may be storing it at this moment. */
  storingAt: Hex | undefined
}

/** The refusals that speak of one account, so that another may take the send. */
const OF_THE_ACCOUNT: ReadonlySet<TransactionError["reason"]> = new Set([
  "insufficient-balance",
  "too-many-pending",
  "signing-failed",
  "unknown-sender",
])

const awake = (member: Member, handle: Handle): Handle => ({ ...handle, await: holding(member, handle.await) })

/** An account's transaction with a key or a nonce. */
export const findAt = (
  { members, registry }: Pool,
  address: Hex,
  id: string | number,
): Effect.Effect<Option.Option<Handle>, TransactionError> =>
  members.use(registry, address, (transactor, member) =>
    Effect.map(
      transactor.find(id),
      Option.map((handle) => awake(member, handle)),
    ),
  )

/** Whether an account has a key, or may yet store it. */
export const holds = (pool: Pool, address: Hex, key: string): Effect.Effect<boolean, TransactionError> =>
  pool.members.use(pool.registry, address, (transactor, { inDoubt }) =>
    inDoubt.has(key) ? Effect.succeed(true) : Effect.map(transactor.find(key), Option.isSome),
  )

/** The account that a key must stay with, if any. A hot account may have keys from before it joined the pool. */
export const holderOf = (pool: Pool, key: string, own: Hex): Effect.Effect<Hex | undefined, TransactionError> =>
  Effect.gen(function* () {
    const assigned = yield* Effect.mapError(
      pool.registry.assignmentOf(key),
      ({ message }) => new TransactionError({ reason: "not-running", account: own, detail: message }),
    )
    if (assigned !== undefined) {
      const isHeld = yield* Effect.mapError(holds(pool, assigned.account, key), (error) => {
        const detail = `the key ${cite(key)} went to this account, and no other may send it: ${error.detail}`
        return new TransactionError({ reason: error.reason, account: error.account, detail })
      })
      if (isHeld) return assigned.account
    }
    return Option.getOrUndefined(yield* Effect.findFirst(pool.settings.hot.keys(), (hot) => holds(pool, hot, key)))
  })

const sendAt = <E>(pool: Pool, address: Hex, send: Send<E>): Effect.Effect<Handle, SendFailure | E> =>
  pool.members.use(pool.registry, address, (transactor, member) => {
    const { registry } = pool
    const { key } = send.request
    let isNewDoubt = false
    const register = (isRepeat: boolean) =>
      Effect.gen(function* () {
        if (send.check !== undefined) yield* send.check(isRepeat)
        const at = yield* Clock.currentTimeMillis
        const mark = member.isMarked ? Effect.void : registry.mark(address, true)
        yield* key === undefined ? mark : Effect.zipRight(mark, registry.assign(key, { account: address, at }))
        member.isMarked = true
        send.storingAt = address
        isNewDoubt = key !== undefined && !member.inDoubt.has(key)
        member.inDoubt.add(key)
      })
    return Effect.flatMap(Effect.either(transactor.sendIf(send.request, register)), (answer) => {
      if (Either.isRight(answer)) {
        if (key !== undefined) member.inDoubt.delete(key)
        return Effect.succeed(awake(member, answer.right))
      }
      if (!(answer.left instanceof TransactionError && answer.left.reason === "outcome-unknown")) {
        send.storingAt = undefined
        if (isNewDoubt) member.inDoubt.delete(key)
      }
      return Effect.fail(answer.left)
    })
  })

const choose = (pool: Pool, tried: ReadonlySet<Hex>): Effect.Effect<Candidate | undefined> =>
  Effect.gen(function* () {
    const now = yield* Clock.currentTimeMillis
    const candidates: Array<Candidate> = []
    for (const [address, history] of pool.histories) {
      if (tried.has(address)) continue
      const member = pool.members.active.get(address)
      const status = member?.transactor?._tag === "Success" ? yield* member.transactor.value.status : undefined
      const candidate = { address, history, status, users: member?.users ?? 0 }
      history.front = frontOf(candidate, now)
      candidates.push(candidate)
    }
    const chosen = best(candidates, now, pool.settings.resendAfter)
    if (chosen !== undefined) chosen.history.turn = ++pool.turns
    return chosen
  })

/** Tries the hot accounts, best first. If all refuse, it fails as the last did. */
const spread = <E>(pool: Pool, send: Send<E>): Effect.Effect<Handle, SendFailure | E> =>
  Effect.gen(function* () {
    const tried = new Set<Hex>()
    let refusal: TransactionError | undefined
    for (let next = yield* choose(pool, tried); next !== undefined; next = yield* choose(pool, tried)) {
      const { address, history } = next
      const blame = Effect.map(Clock.currentTimeMillis, (now) => {
        history.failedAt = now
      })
      // A signer that hangs shows as a send that runs out of time.
      const answer = yield* Effect.either(Effect.onInterrupt(sendAt(pool, address, send), () => blame))
      if (Either.isRight(answer)) return answer.right
      if (!(answer.left instanceof TransactionError)) return yield* Effect.fail(answer.left)
      yield* blame
      if (!OF_THE_ACCOUNT.has(answer.left.reason)) return yield* answer.left
      refusal = answer.left
      tried.add(address)
    }
    return yield* refusal ?? refuse("from", "the pool has no hot accounts. Name the account that must send.")
  })

/** Sends from the key's account, else from the named one, else from the best hot one. The caller has locked the key. */
export const route = <E>(
  pool: Pool,
  send: Send<E>,
  from: Hex | undefined,
  holder: Hex | undefined,
): Effect.Effect<Handle, SendFailure | E> => {
  if (holder !== undefined && from !== undefined && holder !== from) {
    const key = cite(send.request.key)
    return refuse(
      "from",
      `the key ${key} went to ${holder}. Keys belong to the whole pool: put the address in the key.`,
    )
  }
  const address = holder ?? from
  return address === undefined ? spread(pool, send) : sendAt(pool, address, send)
}
