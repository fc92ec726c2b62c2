/** Declaring children: workers, groups and dynamic supervisors. */
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberId from "effect/FiberId"
import * as Layer from "effect/Layer"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import type { NoInfer } from "effect/Types"
import { type Names, type OptionError, refuse } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { SupervisionError } from "./error.js"
import * as Options from "./options.js"
import * as Restart from "./restart.js"
import * as RestartPolicy from "./restartPolicy.js"
import * as State from "./state.js"
import * as Supervisor from "./supervisor.js"

/** A worker that is started as soon as its fiber is. */
export interface RunOptions<E, R> extends Options.ChildOptions<NoInfer<E>> {
  /** The work. Each attempt has a Scope of its own. */
  readonly run: Effect.Effect<unknown, E, R>
  readonly start?: undefined
}

/** A worker with a start phase. */
export interface StartOptions<E, R, E2, R2> extends Options.ChildOptions<NoInfer<E | E2>> {
  /** Sets up, then returns the Effect to run, or `ignore`. Both share the attempt's Scope. */
  readonly start: Effect.Effect<Effect.Effect<unknown, E2, R2> | State.Ignore, E, R>
  readonly run?: undefined
}

/** A worker of either form. */
export type WorkerOptions<E, R, E2, R2> = RunOptions<E, R> | StartOptions<E, R, E2, R2>

type ErrorOf<L> = L extends Layer.Layer.Any ? Layer.Layer.Error<L> : never
type ContextOf<L> = L extends Layer.Layer.Any ? Layer.Layer.Context<L> : never

/** A supervisor that is itself a child. `classify` is asked about the failures of its Layers, and its giving up. */
export interface GroupOptions<Children extends ReadonlyArray<Layer.Layer.Any>>
  extends Options.ChildOptions<NoInfer<ErrorOf<Children[number]> | SupervisionError>>,
    Options.SupervisorOptions {
  /** Built in order, stopped in reverse, and built afresh when the group restarts. */
  readonly children: Children
}

/** A supervisor that starts empty. Its children restart singly. */
export interface DynamicOptions
  extends Options.ChildOptions<SupervisionError>,
    Omit<Options.SupervisorOptions, "strategy"> {}

/** The Layer of a child: it provides nothing, and keeps the child in the tree while its scope is open. */
export type ChildLayer<E, R> = Layer.Layer<never, E | SupervisionError | OptionError, State.Supervision | R>

const WORKER: Names<RunOptions<never, never>> = { ...Options.CHILD, run: true, start: true }
const GROUP: Names<GroupOptions<[]>> = { ...Options.CHILD, ...Options.SUPERVISOR, children: true }
const DYNAMIC: Names<DynamicOptions> = { ...Options.CHILD, intensity: true, period: true, autoShutdown: true }

/** Starts a child that is stopped, and waits for its start phase. */
export const startAndWait = (child: State.Child): Effect.Effect<void, unknown> => {
  const starter = Deferred.unsafeMake<void, unknown>(FiberId.none)
  child.starter = starter
  Restart.start(child)
  return Deferred.await(starter)
}

const declare = <E>(
  kind: State.Child["kind"],
  options: Options.ChildOptions<E>,
  start: State.Child["start"],
): Effect.Effect<void, unknown, State.Supervision | Scope.Scope> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const { supervisor, addition } = yield* State.Supervision
      const policy = yield* Options.policy(options, supervisor.flags)
      const runtime = yield* Effect.runtime<never>()
      const late = supervisor.built || addition !== undefined
      const child: State.Child = {
        kind,
        policy,
        start,
        runtime: Runtime.updateContext(runtime, Context.add(State.Supervision, State.serviceOf(supervisor))),
        supervisor,
        path: `${supervisor.self?.path ?? ""}/${policy.name}`,
        label: `${supervisor.self?.label ?? ""}/${late ? "*" : policy.name}`,
        late,
        addition,
        watch: Watch.make(),
        leaving: false,
        restarts: 0,
        streak: 0,
        faults: RestartPolicy.noFaults,
      }
      const leave = Effect.suspend(() => {
        child.leaving = true
        return Supervisor.terminate(child)
      })
      yield* Effect.addFinalizer(() => leave)

      if (child.leaving || supervisor.outcome !== undefined) return yield* Supervisor.refusal(supervisor)
      if (supervisor.children.has(policy.name)) {
        return yield* refuse("name", `${child.path} exists already. Give each child of a supervisor its own name.`)
      }
      supervisor.children.set(policy.name, child)
      addition?.children.add(child)
      addition?.paths.push(child.path)
      yield* Effect.onError(restore(startAndWait(child)), () => leave)
    }),
  )

/** Declares a worker in the current scope, and waits for its start phase. */
export const spawn = <E = never, R = never, E2 = never, R2 = never>(
  options: WorkerOptions<E, R, E2, R2>,
): Effect.Effect<
  void,
  NoInfer<E | E2> | SupervisionError | OptionError,
  State.Supervision | Scope.Scope | NoInfer<R | R2>
> => {
  const named = Options.known(options, WORKER)
  if (Either.isLeft(named)) return named
  if (Effect.isEffect(options.run) === Effect.isEffect(options.start)) {
    return refuse("run", "a worker needs an Effect as either `run` or `start`, and not both.")
  }
  // The tree holds children of all types. `declare` captures R, and only this child's errors come back from it.
  const start = (options.start ?? Effect.succeed(options.run)) as State.Start
  return declare("worker", options as Options.ChildOptions, () => start) as Effect.Effect<
    void,
    OptionError,
    Scope.Scope
  >
}

/**
 * A supervised fiber. The Layer is built once its start phase is over.
 *
 * @example
 * ```ts
 * import { Supervision } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const Ticker = Supervision.worker({ name: "ticker", run: Effect.forever(Effect.delay(Effect.log("tick"), 1000)) })
 * ```
 */
export const worker = <E = never, R = never, E2 = never, R2 = never>(
  options: WorkerOptions<E, R, E2, R2>,
): ChildLayer<NoInfer<E | E2>, Exclude<NoInfer<R | R2>, Scope.Scope>> => Layer.scopedDiscard(spawn(options))

const nested = (
  options: Options.ChildOptions & Options.SupervisorOptions & { readonly children?: ReadonlyArray<Layer.Layer.Any> },
  dynamic: boolean,
): ChildLayer<never, never> =>
  Layer.scopedDiscard(
    Effect.gen(function* () {
      yield* Options.known(options, dynamic ? DYNAMIC : GROUP)
      const layers = (dynamic ? [] : options.children) as ReadonlyArray<Layer.Layer<never, unknown>>
      if (!Array.isArray(layers) || !layers.every(Layer.isLayer))
        yield* refuse("children", "it must be a list of Layers.")
      const flags = yield* Options.flags(options)
      yield* declare("supervisor", { ...options, shutdown: options.shutdown ?? "infinity" }, (attempt) =>
        Effect.gen(function* () {
          const self = attempt.child
          const { shared, typed } = self.supervisor
          const inner = yield* Supervisor.make({ shared, flags, self, dynamic, typed: typed && !self.late })
          attempt.inner = inner
          yield* Supervisor.build(inner, layers)
          return Supervisor.halted(inner)
        }),
      )
    }),
  ) as ChildLayer<never, never>

/**
 * A supervisor over Layers, itself a child of the nearest supervisor.
 *
 * @example
 * ```ts
 * import { Supervision } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const children = ["reader", "writer"].map((name) => Supervision.worker({ name, run: Effect.never }))
 * const Both = Supervision.group({ name: "both", strategy: "one_for_all", children })
 * ```
 */
export const group = <const Children extends ReadonlyArray<Layer.Layer.Any>>(
  options: GroupOptions<Children>,
): ChildLayer<ErrorOf<Children[number]>, ContextOf<Children[number]>> => nested(options, false)

/** A supervisor for children that are added at run time. It stops them in parallel, and drops those that have ended. */
export const dynamic = (options: DynamicOptions): ChildLayer<never, never> => nested(options, true)
