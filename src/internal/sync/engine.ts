/** Puts one sync under the supervisor. Listeners, replayers, cross-checkers, signals and the CLI all start here. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import { Chain } from "../chain/service.js"
import type { Endpoint } from "../rpc/types.js"
import * as Options from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Memory from "../store/memory.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import type { Consumer } from "./consumer.js"
import * as Crosscheck from "./crosscheck.js"
import * as Eager from "./eager.js"
import type { Failure } from "./error.js"
import * as Feed from "./feed.js"
import * as Fetcher from "./fetcher.js"
import * as Handler from "./handler.js"
import * as Meters from "./meters.js"
import { type Status, statusOf } from "./report.js"
import { NOT_AN_EFFECT } from "./run.js"
import * as Settings from "./settings.js"
import type { Sync } from "./sync.js"

/** What to start. */
export interface Launch {
  readonly kind: Settings.Kind
  /** Without a name, nothing is stored, and the Store is not needed. */
  readonly input: Omit<Settings.Input, "name"> & { readonly name?: string | undefined }
  readonly consumer: (name: string) => Options.Checked<Consumer>
  /** Who hears of a failure that no restart can mend: the whole tree, or only the one who awaits the handle. */
  readonly fatalTo: "tree" | "caller"
  readonly backoff?: Supervision.BackoffOptions | undefined
  readonly significant?: boolean | undefined
  /** More children of its group. */
  readonly children?: ((sync: Sync) => ReadonlyArray<Layer.Layer<never, Failure, Supervision.Supervision>>) | undefined
}

/** A sync that is running. */
export interface Handle {
  readonly status: Effect.Effect<Status>
  /** Completes when the last block is done. */
  readonly await: Effect.Effect<Status, Failure>
}

/** What starting a sync needs. A named one needs the Store as well. */
export type Needs = Chain | Supervision.Supervision

/** The Store, if there is a name to keep a checkpoint under. */
export type StoreIfNamed<Name extends string | undefined> = Name extends string ? Store : never

const witnessesOf = (
  settings: Settings.Settings,
  all: ReadonlyArray<Endpoint>,
): Options.Checked<ReadonlyArray<Endpoint>> => {
  const names = settings.crosscheck?.endpoints
  if (names === undefined) return Either.right(all)
  // A wrong name is not quoted, as it may be a URL with its key.
  return names.every((name) => all.some((endpoint) => endpoint.name === name))
    ? Either.right(all.filter((endpoint) => names.includes(endpoint.name)))
    : Options.refuse(
        settings.kind === "crosschecker" ? "endpoints" : "crosscheck.endpoints",
        `it names an endpoint that the chain lacks. Use these names: ${all.map((one) => one.name).join(", ")}.`,
      )
}

const severity = (consumer: Consumer, error: Failure): "outage" | "fatal" => {
  if (error._tag === "StoreError") return error.reason === "unavailable" ? "outage" : "fatal"
  if (error._tag !== "HandlerError" || error.cause === NOT_AN_EFFECT) return "fatal"
  return consumer.onError === "fail" ? "fatal" : "outage"
}

const prepare = (launch: Launch): Effect.Effect<Sync, Failure, Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const { kind, input } = launch
    const name = input.name ?? `unnamed-${(yield* Random.nextIntBetween(0, 2 ** 40)).toString(36)}`
    const settings = yield* Settings.check(kind, { ...input, name })
    for (const warning of Settings.warningsOf(settings)) yield* Effect.logWarning(warning)
    const consumer = yield* launch.consumer(name)
    const chain = (yield* Chain).runtime
    const witnesses = yield* witnessesOf(settings, chain.tracker.pool.endpoints)
    // The public signatures ask for the Store exactly when there is a name.
    const store =
      input.name === undefined ? yield* Memory.make : Option.getOrUndefined(yield* Effect.serviceOption(Store))
    if (store === undefined) {
      const fix = "Provide SqliteStore.layer({ filename }), or MemoryStore.layer to keep nothing."
      return yield* Options.refuse("name", `"${name}" needs a Store for its checkpoint. ${fix}`)
    }
    if (consumer.effects === "transactional" && store.transaction === undefined) {
      return yield* Options.refuse(
        "transactional",
        input.name === undefined
          ? "it needs a name, for the checkpoint that the writes commit with."
          : `the store of "${name}" has no transactions. Provide SqliteStore, PgStore or SqlStore in its place.`,
      )
    }
    if (consumer.onError === "park" && consumer.parking === undefined) {
      return yield* Options.refuse("onError", `only a named listener can park events. Use "retry", "skip" or "fail".`)
    }
    return {
      settings,
      consumer,
      chain,
      store,
      witnesses,
      registration: yield* chain.registry.join(name, settings.service, "listener"),
      feed: Feed.make(),
      meters: Meters.make(input.name ?? "unnamed"),
      changes: Watch.make(),
      absent: new Map(),
      errands: new Set(),
      paces: new Map(),
      opened: undefined,
      epoch: undefined,
      query: undefined,
      pushed: [],
      finds: [],
      checked: -1,
      stride: 16,
      attempt: 0,
      busy: false,
      asking: false,
      answers: 0,
      finished: false,
    }
  })

/** Starts a sync, which runs until it finishes or the scope closes. */
export const start = (launch: Launch): Effect.Effect<Handle, Failure, Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const sync = yield* prepare(launch)
    const { settings, consumer } = sync
    const ended = yield* Deferred.make<Status, Failure>()
    const status = Effect.sync(() => statusOf(sync))
    yield* Effect.addFinalizer(() => Deferred.interrupt(ended))

    const end = (error: Failure): Effect.Effect<unknown, Failure> => {
      if (launch.fatalTo === "tree") return Effect.zipRight(Deferred.fail(ended, error), Effect.fail(error))
      // The program runs on, and nothing in it may wait for this sync to retract.
      sync.registration.reportUnretracted(Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY)
      return Deferred.fail(ended, error)
    }
    const child = (
      name: string,
      run: Effect.Effect<unknown, Failure>,
      more?: Partial<Supervision.ChildOptions<Failure>>,
    ) =>
      Supervision.worker({
        name,
        restart: "transient",
        significant: true,
        classify: (error: Failure) => severity(consumer, error),
        ...more,
        run: Effect.catchAll(run, (error) =>
          severity(consumer, error) === "outage" ? Effect.fail(error) : end(error),
        ),
      })
    const handler = Effect.zipRight(Handler.run(sync), Deferred.complete(ended, status))
    const trails = settings.kind === "crosschecker" ? undefined : settings.crosscheck
    const children = [
      child("handler", handler, { backoff: launch.backoff, shutdown: consumer.graceMillis + 5000 }),
      child("sync", Fetcher.run(sync)),
      ...(trails ? [child("crosschecker", Crosscheck.run(sync, trails))] : []),
      ...(settings.eager ? [child("eager", Eager.run(sync))] : []),
      ...(launch.children?.(sync) ?? []),
    ]
    yield* Layer.build(
      Supervision.group({
        name: `${settings.kind}:${settings.name}`,
        // A group that gives up has failed, so a transient one comes back; one whose last block is done does not.
        restart: settings.toBlock === undefined && launch.fatalTo === "tree" ? "permanent" : "transient",
        autoShutdown: "any_significant",
        significant: launch.significant,
        inspect: status,
        children,
      }),
    )
    const supervisor = yield* Supervision.Supervision
    const halted = Effect.provideService(Supervision.stopped, Supervision.Supervision, supervisor)
    return { status, await: Effect.raceFirst(Deferred.await(ended), Effect.zipRight(halted, Effect.interrupt)) }
  })
