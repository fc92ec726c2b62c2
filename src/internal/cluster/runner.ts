/**
 * This process as a runner of @effect/cluster. Singletons exchange no messages, so a runner opens no port: it is a row
 * in Postgres with a heartbeat. Locks are rows that expire. An advisory lock would last as long as its connection,
 * which a paused process keeps open for ever.
 */
import { PersistenceError } from "@effect/cluster/ClusterError"
import { EntityId } from "@effect/cluster/EntityId"
import * as MessageStorage from "@effect/cluster/MessageStorage"
import * as RunnerAddress from "@effect/cluster/RunnerAddress"
import * as RunnerHealth from "@effect/cluster/RunnerHealth"
import { RunnerStorage } from "@effect/cluster/RunnerStorage"
import * as Runners from "@effect/cluster/Runners"
import type { ShardId } from "@effect/cluster/ShardId"
import * as Sharding from "@effect/cluster/Sharding"
import * as ShardingConfig from "@effect/cluster/ShardingConfig"
import * as Singleton from "@effect/cluster/Singleton"
import * as SqlRunnerStorage from "@effect/cluster/SqlRunnerStorage"
import * as SqlClient from "@effect/sql/SqlClient"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import { StoreError } from "../store/error.js"
import { releasedOnFailure, whileUnavailable } from "../store/opening.js"
import { classify } from "../store/sql/dialect.js"
import { reserve } from "../store/sql/driver.js"
import type { Settings } from "./options.js"

/** The right to run one singleton. */
export interface Lock {
  /**
   * Waits until the lock is this process's, and runs `work` until it is not. The lock is not handed on before `work`
   * has stopped, unless it expires.
   */
  readonly whileHeld: <E, R>(work: Effect.Effect<void, E, R>) => Effect.Effect<void, E, R>
  /** Asks the database unless the lock was just renewed: a process that was paused believes in locks it has lost. */
  readonly isHeld: Effect.Effect<boolean, StoreError>
}

/** This process in the cluster. */
export interface Runner {
  readonly id: string
  /** The ids of the processes whose heartbeat has not expired. */
  readonly alive: Effect.Effect<ReadonlyArray<string>, StoreError>
  /** Why the latest heartbeat failed, if it did. */
  readonly trouble: () => StoreError | undefined
  /** Registers a singleton for as long as the scope is open. */
  readonly lock: (name: string) => Effect.Effect<Lock, never, Scope.Scope>
}

type Storage = RunnerStorage["Type"]

/** How soon a change of members, or a lock that has become free, is noticed. */
const NOTICE_MILLIS = 1000

const failureOf = (cause: Cause.Cause<unknown>): StoreError => {
  const error = Cause.squash(cause)
  const inner = error instanceof PersistenceError ? error.cause : error
  if (inner instanceof StoreError) return inner
  return Cause.isInterruptedOnly(cause) || Cause.isTimeoutException(inner)
    ? new StoreError({ reason: "unavailable", detail: "Postgres did not answer in time" })
    : classify(inner)
}

const asStoreError = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, StoreError, R> =>
  Effect.catchAllCause(effect, (cause) => Effect.fail(failureOf(cause)))

/** A client whose `reserve` is safe to interrupt, as the storage does when Postgres is slow. */
const withSafeReserve = (sql: SqlClient.SqlClient): SqlClient.SqlClient => {
  const client: SqlClient.SqlClient = new Proxy(sql.withoutTransforms(), {
    get: (plain, key) => {
      if (key === "withoutTransforms") return () => client
      return key === "reserve" ? reserve(sql) : Reflect.get(plain, key)
    },
  })
  return client
}

/** Processes that start together race to create the tables, and the losers succeed at their next attempt. */
const openStorage = (
  prefix: string,
): Effect.Effect<Storage, StoreError, SqlClient.SqlClient | ShardingConfig.ShardingConfig | Scope.Scope> =>
  SqlRunnerStorage.make({ prefix: `${prefix}cluster` }).pipe(
    asStoreError,
    releasedOnFailure,
    Effect.retry({ times: 4, while: (error) => error.reason === "rejected" }),
    whileUnavailable,
  )

/** Joins the cluster, and leaves it when the scope closes. */
export const make = (settings: Settings): Effect.Effect<Runner, StoreError, SqlClient.SqlClient | Scope.Scope> =>
  Effect.gen(function* () {
    const sql = yield* SqlClient.SqlClient
    if (!sql.onDialectOrElse({ pg: () => true, orElse: () => false })) {
      return yield* new StoreError({ reason: "unsupported", detail: "a cluster keeps its locks in Postgres" })
    }
    const id = `${settings.name}-${(yield* Random.nextIntBetween(36 ** 7, 36 ** 8)).toString(36)}`
    const address = RunnerAddress.make(id, 0)
    const beatMillis = Math.floor(settings.lockMillis / 3)
    const config = ShardingConfig.layer({
      runnerAddress: Option.some(address),
      shardLockDisableAdvisory: true,
      shardLockExpiration: settings.lockMillis,
      shardLockRefreshInterval: beatMillis,
      refreshAssignmentsInterval: NOTICE_MILLIS,
      entityMessagePollInterval: NOTICE_MILLIS,
    })
    const plain = yield* Effect.provide(openStorage(settings.prefix), [
      config,
      Layer.succeed(SqlClient.SqlClient, withSafeReserve(sql)),
    ])

    const working = new Set<{ readonly shard: ShardId }>()
    const changes = Watch.make()
    let trouble: StoreError | undefined
    const idle = (shard?: ShardId): Effect.Effect<unknown> =>
      Watch.until([changes], () => ![...working].some((one) => shard === undefined || one.shard === shard))

    /** Bounded even inside a finalizer, and with no driver's error, which can hold credentials, for the log. */
    const guarded = <A>(call: Effect.Effect<A, PersistenceError>): Effect.Effect<A, PersistenceError> =>
      call.pipe(
        Effect.interruptible,
        Effect.disconnect,
        Effect.timeout(beatMillis),
        Effect.catchAllCause((cause) => new PersistenceError({ cause: failureOf(cause) })),
      )
    // Lock statements share one connection. At most one waits ahead of the heartbeat, however many locks move.
    const first = (yield* Effect.makeSemaphore(1)).withPermits(1)
    const queue = (yield* Effect.makeSemaphore(1)).withPermits(1)
    const inTurn = <A>(call: Effect.Effect<A, PersistenceError>) => queue(first(guarded(call)))

    /** When each lock was last renewed, at the earliest. */
    const renewed = new Map<ShardId, number>()
    const renewing = (call: Effect.Effect<Array<ShardId>, PersistenceError>) =>
      Effect.zipWith(Clock.currentTimeMillis, call, (asked, shards) => {
        for (const shard of shards) renewed.set(shard, asked)
        return shards
      })
    const storage: Storage = {
      getRunners: guarded(plain.getRunners),
      register: (runner, healthy) => guarded(plain.register(runner, healthy)),
      unregister: (at) => guarded(plain.unregister(at)),
      setRunnerHealth: (at, healthy) => guarded(plain.setRunnerHealth(at, healthy)),
      acquire: (at, shards) => inTurn(renewing(plain.acquire(at, shards))),
      refresh: (at, shards) =>
        Effect.onExit(first(guarded(renewing(plain.refresh(at, shards)))), (exit) =>
          Effect.sync(() => {
            trouble = Exit.isSuccess(exit) ? undefined : failureOf(exit.cause)
          }),
        ),
      // Sharding gives up a lock without waiting for its singletons to stop.
      release: (at, shard) => Effect.zipRight(idle(shard), inTurn(plain.release(at, shard))),
      releaseAll: (at) => Effect.zipRight(idle(), inTurn(plain.releaseAll(at))),
    }

    const context = yield* Sharding.layer.pipe(
      Layer.provide([Runners.layerNoop, RunnerHealth.layerNoop, Layer.succeed(RunnerStorage, storage)]),
      Layer.provide([MessageStorage.layerNoop, config]),
      Layer.build,
    )
    const sharding = Context.get(context, Sharding.Sharding)

    const lock: Runner["lock"] = (name) =>
      Effect.gen(function* () {
        const shard = sharding.getShardId(EntityId.make(name), "default")
        const turns = Watch.make()
        let term: object | undefined
        const enter = (next: object | undefined): void => {
          term = next
          Watch.notify(turns)
        }
        // Sharding stops singletons one by one. Each only signals here, so that a slow stop holds up no other.
        const held = Effect.acquireRelease(
          Effect.sync(() => enter({})),
          () => Effect.sync(() => enter(undefined)),
        )
        yield* Effect.provide(Layer.build(Singleton.make(name, held)), context)
        return {
          isHeld: Effect.flatMap(Clock.currentTimeMillis, (now) =>
            now - (renewed.get(shard) ?? Number.NEGATIVE_INFINITY) < settings.lockMillis / 2
              ? Effect.succeed(term !== undefined)
              : Effect.map(asStoreError(inTurn(plain.refresh(address, [shard]))), (shards) => shards.length > 0),
          ),
          whileHeld: (work) =>
            Effect.flatMap(
              Watch.until([turns], () => term),
              (mine) => {
                const entry = { shard }
                const lost = Effect.asVoid(Watch.until([turns], () => term !== mine))
                const counted = Effect.acquireUseRelease(
                  Effect.sync(() => working.add(entry)),
                  () => work,
                  () => Effect.sync(() => working.delete(entry) && Watch.notify(changes)),
                )
                return Effect.raceFirst(lost, counted)
              },
            ),
        }
      })

    const alive = Effect.map(asStoreError(storage.getRunners), (all) => all.map(([one]) => one.address.host).sort())
    return { id, alive, trouble: () => trouble, lock }
  })
