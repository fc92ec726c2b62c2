/** Builds a pool of accounts: the service that callers use, and the supervised child that owns the pool's record. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { Chain } from "../../chain/service.js"
import * as Deadline from "../../shared/deadline.js"
import type { Hex } from "../../shared/hex.js"
import { known, optional, refuse } from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import { Store } from "../../store/service.js"
import * as Supervision from "../../supervision/api.js"
import { TransactionError } from "../error.js"
import { type Failure, outsideTransaction } from "../make.js"
import { key as checkKey, recipient, SEND } from "../options.js"
import { type Handle, type Request, type SendFailure, type Service, type Status, TypeId } from "../service.js"
import { newHistory } from "./choice.js"
import * as Members from "./members.js"
import * as Options from "./options.js"
import * as Registry from "./registry.js"
import { findAt, holderOf, route, type Send } from "./route.js"
import { type Pool, withKey } from "./state.js"
import { keepKeys, resume } from "./upkeep.js"

const NOBODY: Hex = `0x${"0".repeat(40)}`
const REPORTED = 20

/** Whether a pool has started or stopped. */
interface Life {
  readonly changes: Watch.Watch
  pool: Pool | undefined
  isClosed: boolean
}

const statusOf = (name: string, address: Hex, members: Members.Members): Effect.Effect<Status> =>
  Effect.gen(function* () {
    const running = [...members.active.values()].flatMap(({ transactor }) =>
      transactor?._tag === "Success" ? [transactor.value.status] : [],
    )
    const all = yield* Effect.all(running)
    const sum = (field: "pending" | "mined"): number => all.reduce((total, one) => total + one[field], 0)
    // The first in line of every account come before the second of any.
    const places = Array.from({ length: REPORTED }, (_, place) => all.flatMap(({ oldest }) => oldest[place] ?? []))
    const oldest = places.flat().slice(0, REPORTED)
    return {
      _tag: "Transactor",
      name,
      address,
      nextNonce: undefined,
      pending: sum("pending"),
      mined: sum("mined"),
      oldest,
    }
  })

const makeService = (
  settings: Options.PoolSettings<unknown>,
  members: Members.Members,
  life: Life,
  store: Store["Type"],
  chainId: Service["chainId"],
): Service => {
  const [address = NOBODY] = settings.hot.keys()
  const failure = (reason: TransactionError["reason"], detail: string, account = address) =>
    new TransactionError({ reason, account, detail })

  /** Runs a call within `timeout`, once the pool has started and unless it stops. */
  const call = <A, E>(act: (pool: Pool) => Effect.Effect<A, E>, storingAt: () => Hex | undefined = () => undefined) =>
    Effect.gen(function* () {
      const giveUp = (reason: TransactionError["reason"], why: string): TransactionError =>
        storingAt() === undefined
          ? failure(reason, `${why}. Nothing was sent.`)
          : failure("outcome-unknown", `${why}, and it may be stored. Send again with the same key.`, storingAt())
      const stopped = Effect.flatMap(
        Watch.until([life.changes], () => life.isClosed),
        () => giveUp("not-running", "the pool has stopped"),
      )
      if (life.isClosed) return yield* stopped
      const answer = Effect.flatMap(
        Watch.until([life.changes], () => life.pool),
        act,
      )
      return yield* Deadline.within(yield* Deadline.after(settings.timeout), Effect.raceFirst(answer, stopped), () =>
        life.pool === undefined
          ? giveUp("not-running", "the pool cannot reach the chain or the store")
          : giveUp("timeout", `the nodes, the signer or the store did not answer within ${settings.timeout} ms`),
      )
    })

  const sendIf = <E>(given: Request, check?: Send<E>["check"]): Effect.Effect<Handle, SendFailure | E> =>
    Effect.gen(function* () {
      yield* known(given ?? null, { to: true, data: true, ...SEND })
      const { from: named, ...request } = given
      const from = yield* optional("from", named, recipient)
      const key = yield* optional("key", request.key, checkKey)
      if (from === undefined && request.nonce !== undefined) {
        return yield* refuse("nonce", `each account of a pool has its own nonces. Give "from" too.`)
      }
      if (from === undefined && request.value === "all") {
        return yield* refuse("value", `"all" empties one account of the pool. Name it with "from".`)
      }
      yield* outsideTransaction(store, from ?? address)
      const send: Send<E> = { request, check, storingAt: undefined }
      const routed = (pool: Pool) =>
        key === undefined
          ? route(pool, send, from, undefined)
          : withKey(
              pool,
              key,
              Effect.flatMap(holderOf(pool, key, address), (holder) => route(pool, send, from, holder)),
            )
      return yield* call(routed, () => send.storingAt)
    })

  const find = (pool: Pool, id: string | number) =>
    Effect.gen(function* () {
      const holder = typeof id === "string" ? yield* holderOf(pool, id, address) : address
      return holder === undefined || holder === NOBODY ? Option.none() : yield* findAt(pool, holder, id)
    })

  return {
    [TypeId]: TypeId,
    address,
    chainId,
    send: (request) => sendIf<never>(request),
    sendIf,
    find: (id) => call((pool) => find(pool, id)),
    status: statusOf(settings.name, address, members),
  }
}

/** Starts a pool. It waits for neither a node nor the store. */
export const make = <R = never>(
  options: Options.PoolOptions<R>,
): Effect.Effect<Service, Failure, R | Chain | Store | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* Options.check(options)
    const { chainId } = (yield* Chain).runtime.tracker.pool
    const store = yield* Store
    const members = yield* Members.make(settings)
    const life: Life = { changes: Watch.make(), pool: undefined, isClosed: false }
    const close = Effect.sync(() => {
      life.isClosed = true
      Watch.notify(life.changes)
    })

    const start = Effect.gen(function* () {
      const registry = yield* Registry.open(store, yield* chainId, settings.name, settings.pollInterval)
      const histories = new Map([...settings.hot.keys()].map((address) => [address, newHistory()]))
      for (const address of settings.hot.keys()) members.wake(registry, address)
      return { settings, registry, members, histories, locks: new Map(), turns: 0 } satisfies Pool
    })

    // A restart does not claim the record again, so it never takes it back from another process.
    const run = Effect.gen(function* () {
      life.pool ??= yield* start
      Watch.notify(life.changes)
      const { pool } = life
      yield* Effect.all([pool.registry.run, resume(pool), keepKeys(pool)], { concurrency: "unbounded" })
    }).pipe(Effect.tapError(() => close))

    yield* Effect.addFinalizer(() => close)
    yield* Supervision.spawn({ name: `pool:${settings.name}`, run, classify: () => "fatal" })
    return makeService(settings, members, life, store, chainId)
  })
