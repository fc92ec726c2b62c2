/** Builds a tree, a store and a chain, and hands them out as Promises. */
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { identity } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Metric from "effect/Metric"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import { NAMES as CHAIN_NAMES, type ChainOptions, make as makeChain } from "../chain/make.js"
import { Chain } from "../chain/service.js"
import type { Handle } from "../listener/status.js"
import { type Checked, known, type Names, refuse } from "../shared/options.js"
import type { AlarmChange } from "../status/alarms.js"
import * as Monitor from "../status/monitor.js"
import { SERVING_NAMES, THRESHOLD_NAMES } from "../status/options.js"
import * as Prometheus from "../status/prometheus.js"
import type { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { aborted, loggerOf, runner, sqlOf } from "./border.js"
import { effectful } from "./handlers.js"
import { closing, cutShort, iterate, listen } from "./host.js"
import type { EventsOptions, Options, Warden } from "./types.js"

const NAMES: Names<Options> = {
  ...CHAIN_NAMES,
  store: true,
  signal: true,
  onLog: true,
  onAlarm: true,
  alarms: true,
  statusServer: true,
}

/** Refuses what is no AbortSignal, such as its controller. */
const checkSignal = (signal: AbortSignal | undefined): Checked<void> =>
  signal === undefined || typeof signal?.addEventListener === "function"
    ? Either.void
    : refuse("signal", "it must be an AbortSignal, such as the signal of an AbortController.")

/** Checks the warden's own options, and gives those that are the chain's. */
const check = (options: Options): Checked<ChainOptions> =>
  Either.gen(function* () {
    yield* known(options ?? null, NAMES)
    const { store, signal, onLog, onAlarm, alarms, statusServer, ...chain } = options
    yield* known(alarms, THRESHOLD_NAMES, "alarms")
    yield* known(statusServer, SERVING_NAMES, "statusServer")
    yield* checkSignal(signal)
    for (const [name, hook] of Object.entries({ onLog, onAlarm })) {
      if (hook !== undefined && typeof hook !== "function") yield* refuse(name, "it must be a function.")
    }
    if (store !== undefined && !Layer.isLayer(store)) {
      yield* refuse("store", "pass a store's layer, such as SqliteStore.layer({ filename }).")
    }
    return chain
  })

type Services = Chain | Supervision.Supervision | Store

/** `Listener.start` and `Listener.stream`, whose event types the caller's signature has already inferred. */
export interface Listeners {
  readonly start: (options: never) => Effect.Effect<Handle, unknown, Services | Scope.Scope>
  readonly stream: (options: never) => Stream.Stream<unknown, unknown, Services>
}

const NO_STORE = "a name needs a store for its checkpoint. Pass SqliteStore.layer({ filename }) or MemoryStore.layer."

/** The monitor, and only if it is asked for the server, which takes a while to load. */
const watch = ({ alarms, statusServer, onAlarm }: Options) =>
  Effect.gen(function* () {
    // Unlike a handler, a hook that never settles is not waited for: it would hold up every later alarm, and the stop.
    const tell = (alarm: AlarmChange) => Effect.tryPromise({ try: async () => onAlarm?.(alarm), catch: identity })
    const options = { ...alarms, ...statusServer, onAlarm: tell }
    if (statusServer === undefined) return { status: (yield* Monitor.make(options)).status, url: undefined }
    return yield* (yield* Effect.promise(() => import("../status/server.js"))).make(options)
  })

const foundation = ({ store, onLog }: Options) => {
  const logger = onLog === undefined ? Layer.empty : Logger.replace(Logger.defaultLogger, loggerOf(onLog))
  return Supervision.layer().pipe(
    Layer.provideMerge<never, unknown, never>(store ?? Layer.empty),
    Layer.provideMerge(logger),
  )
}

const open = (listeners: Listeners, options: Options, chainOptions: ChainOptions, scope: Scope.CloseableScope) =>
  Effect.gen(function* () {
    // Without a store, `admit` refuses all that would need one.
    const base = yield* Layer.toRuntime(foundation(options) as Layer.Layer<Supervision.Supervision | Store, unknown>)
    const chain = yield* Effect.provide(makeChain(chainOptions), base)
    const runtime = Runtime.updateContext(base, Context.merge(chain))
    const { status, url } = yield* Effect.provide(watch(options), runtime)
    const run = runner<Services>(runtime)

    const ended = yield* Deferred.make<void, unknown>()
    const ending = Deferred.await(ended)
    const isEnding = () => Effect.runSync(Deferred.isDone(ended))
    const end = Effect.raceFirst(Supervision.join, Effect.raceFirst(ending, aborted(options.signal)))
    const closed = run(
      closing(
        scope,
        Effect.onExit(end, (exit) => Deferred.done(ended, exit)),
      ),
    )
    const admit = ({ name, signal }: Pick<EventsOptions<undefined, string>, "name" | "signal">): Promise<void> =>
      run(name !== undefined && options.store === undefined ? refuse("store", NO_STORE) : checkSignal(signal))

    const host = { run, scope, ending, isEnding }

    const warden: Warden = {
      listen: async (input) => {
        await admit(input)
        input.signal?.throwIfAborted()
        return run(listen(host, listeners.start(effectful(input as never) as never), input.signal))
      },
      events: async function* (input) {
        await admit(input)
        const stream = listeners.stream(effectful(input as never) as never) as Stream.Stream<never, unknown, Services>
        yield* iterate(host, stream, input.signal)
      },
      client: () => run(Context.get(chain, Chain).client),
      sql: sqlOf(run),
      status: () => run(status),
      metrics: () => run(Effect.map(Effect.zipRight(status, Metric.snapshot), Prometheus.format)),
      statusUrl: url,
      done: closed.then(run),
      stop: async () => {
        await run(Deferred.succeed(ended, undefined))
        await closed
      },
    }
    return warden
  })

/** Starts a warden. What was opened before a failure or an abort is closed again. */
export const start = async (listeners: Listeners, options: Options): Promise<Warden> => {
  const run = runner(Runtime.defaultRuntime)
  const chainOptions = await run(check(options))
  const { signal } = options
  signal?.throwIfAborted()
  const scope = await run(Scope.make())
  // Opening a store waits for its server for ever. Once the warden is open, it watches the signal itself.
  const opening = Effect.runFork(Scope.extend(open(listeners, options, chainOptions, scope), scope))
  const exit = await run(
    Effect.raceFirst(Fiber.await(opening), Effect.zipRight(aborted(signal), Fiber.interrupt(opening))),
  )
  if (Exit.isSuccess(exit)) return exit.value
  await run(Scope.close(scope, cutShort))
  signal?.throwIfAborted()
  return run(exit)
}
