/** The cluster as a service: it joins, watches its own health, and checks the waits of this process's services. */
import * as SqlClient from "@effect/sql/SqlClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { Peers } from "../chain/coordinator/peers.js"
import type { OptionError } from "../shared/options.js"
import { Store, type StoreError } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { registerAt } from "./dependencies.js"
import * as Directory from "./directory.js"
import * as Fence from "./fence.js"
import { type ClusterOptions, check } from "./options.js"
import * as Runner from "./runner.js"

/** One singleton in this process. It is also the `info` of the singleton's node in the supervision tree. */
export interface SingletonStatus {
  readonly _tag: "Singleton"
  readonly name: string
  /** "active" while its Layer runs in this process. */
  readonly state: "active" | "standby"
}

/** This process in the cluster. It is also the `info` of the node "cluster" in the supervision tree. */
export interface Status {
  readonly _tag: "Cluster"
  /** The name of this process, with a suffix that is new at each start. */
  readonly runner: string
  readonly singletons: ReadonlyArray<SingletonStatus>
}

/** What the singletons of one process share. */
export interface Runtime {
  readonly runner: Runner.Runner
  readonly directory: Directory.Directory
  readonly fence: (singleton: string, store: Store["Type"]) => Fence.Fence
  /** The singletons that run here. */
  readonly active: Set<string>
  /** Held while a singleton starts. Hundreds at once would starve the heartbeat, and so lose the locks again. */
  readonly starting: Effect.Semaphore
}

/** Marks the service, which only `layer` can make. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Cluster")

/** This process's membership of a cluster. */
export interface Service {
  readonly [TypeId]: typeof TypeId
  readonly status: Effect.Effect<Status>
  /** The processes that are alive, by the names that `status` gives them. */
  readonly runners: Effect.Effect<ReadonlyArray<string>, StoreError>
  /** @internal */
  readonly runtime: Runtime
}

/** The processes that share singletons between them. */
export class Cluster extends Context.Tag("chainwarden/Cluster")<Cluster, Service>() {}

/** How joining fails, or a check that spans the processes. */
export type Failure = OptionError | StoreError | Supervision.SupervisionError

const STARTS_AT_ONCE = 16

/** The status of one singleton. */
export const statusOf = ({ active }: Runtime, name: string): SingletonStatus => ({
  _tag: "Singleton",
  name,
  state: active.has(name) ? "active" : "standby",
})

const watch = ({ runner, directory }: Runtime): Effect.Effect<unknown, OptionError, Supervision.Supervision> => {
  const built = Effect.map(Supervision.started, () => {
    directory.host.built = true
  })
  const report = (trouble: StoreError | undefined) => (trouble ? Supervision.degraded(trouble) : Supervision.healthy)
  const round = Directory.audit(directory).pipe(
    Effect.andThen(() => report(runner.trouble())),
    Effect.catchTag("StoreError", report),
  )
  return Effect.zip(built, Effect.repeat(round, Schedule.spaced(directory.pollMillis)), { concurrent: true })
}

/** Joins the cluster. The context also lets coordinators reach the other processes. */
export const make = (
  options: ClusterOptions,
): Effect.Effect<
  Context.Context<Cluster>,
  Failure,
  SqlClient.SqlClient | Store | Supervision.Supervision | Scope.Scope
> =>
  Effect.gen(function* () {
    const settings = yield* check(options)
    const sql = yield* SqlClient.SqlClient
    const runner = yield* Runner.make(settings)
    const directory = yield* Directory.make(yield* Store, runner, settings.pollMillis)
    const runtime: Runtime = {
      runner,
      directory,
      active: new Set(),
      starting: yield* Effect.makeSemaphore(STARTS_AT_ONCE),
      fence: (singleton, store) => Fence.make(sql, store, `${settings.prefix}cluster/${singleton}`),
    }
    const status = Effect.sync(
      (): Status => ({
        _tag: "Cluster",
        runner: runner.id,
        singletons: [...directory.registered].map((name) => statusOf(runtime, name)),
      }),
    )
    yield* Supervision.spawn({ name: "cluster", run: watch(runtime), classify: () => "fatal", inspect: status })
    return Context.make(Cluster, { [TypeId]: TypeId, status, runners: runner.alive, runtime }).pipe(
      Context.add(Peers, { register: registerAt(directory, directory.host) }),
    )
  })
