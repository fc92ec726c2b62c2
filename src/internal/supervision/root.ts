/** The root of a tree: launched as a program, or embedded in a host's runtime. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import { SupervisionError, withoutFrames } from "./error.js"
import * as Events from "./events.js"
import * as Options from "./options.js"
import * as State from "./state.js"
import * as Supervisor from "./supervisor.js"

const make = (
  options: Options.SupervisorOptions,
  typed: boolean,
): Effect.Effect<State.Supervisor, OptionError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* Options.known(options, Options.SUPERVISOR)
    const flags = yield* Options.flags(options)
    const shared = { clock: yield* Effect.clock, events: yield* Events.make }
    return yield* Supervisor.make({ shared, flags, self: undefined, dynamic: false, typed })
  })

/** The root above the nearest supervisor. */
export const root: Effect.Effect<State.Supervisor, never, State.Supervision> = Effect.map(
  State.Supervision,
  (service) => State.rootOf(service.supervisor),
)

/** `launch`, with options for the root. */
export const launchWith =
  (options: Options.SupervisorOptions) =>
  <A, E, R>(
    layer: Layer.Layer<A, E, R>,
  ): Effect.Effect<void, E | SupervisionError | OptionError, Exclude<R, State.Supervision>> =>
    Effect.gen(function* () {
      const supervisor = yield* make(options, true)
      yield* Supervisor.build(supervisor, [layer])
      yield* Supervisor.halted(supervisor)
      return supervisor
    }).pipe(
      Effect.scoped,
      // Read again, because a fatal error during the shutdown overrides a clean end.
      Effect.flatMap(Supervisor.halted),
      Effect.tapError((error) =>
        Effect.sync(() => (error instanceof OptionError || error instanceof SupervisionError) && withoutFrames(error)),
      ),
      // An outcome holds a SupervisionError, or an error of a child that `layer` declared.
    ) as Effect.Effect<void, E | SupervisionError | OptionError, Exclude<R, State.Supervision>>

/**
 * Builds a Layer under a fresh root, and runs until it is interrupted or the root gives up.
 *
 * @example
 * ```ts
 * import { Chain, Supervision } from "chainwarden"
 * import { Effect } from "effect"
 *
 * Chain.layer({ endpoints: ["wss://node.example"] }).pipe(Supervision.launch, Effect.runFork)
 * ```
 */
export const launch = <A, E, R>(
  layer: Layer.Layer<A, E, R>,
): Effect.Effect<void, E | SupervisionError | OptionError, Exclude<R, State.Supervision>> => launchWith({})(layer)

/** A root inside a host's runtime. If it gives up it stops its children and logs why, and `join` fails. */
export const layer = (options: Options.SupervisorOptions = {}): Layer.Layer<State.Supervision, OptionError> =>
  Layer.scoped(
    State.Supervision,
    Effect.gen(function* () {
      const supervisor = yield* make(options, false)
      yield* Watch.until([supervisor.watch], () => supervisor.outcome).pipe(
        Effect.tap(() => supervisor.failure && Effect.logError(supervisor.failure.message)),
        Effect.flatMap((outcome) => Supervisor.shutdown(supervisor, Exit.asVoid(outcome))),
        Effect.interruptible,
        Effect.forkScoped,
      )
      return State.serviceOf(supervisor)
    }),
  )

/** `join` for one part of a program: it says nothing about whether the other parts are built. */
export const stopped: Effect.Effect<void, SupervisionError, State.Supervision> = Effect.gen(function* () {
  const supervisor = yield* root
  yield* Watch.until([supervisor.watch], () => supervisor.stopped)
  if (supervisor.failure !== undefined) return yield* supervisor.failure
})

/** Waits until the root has stopped all its children. Fails if it gave up, or met a fatal error. */
export const join: Effect.Effect<void, SupervisionError, State.Supervision> = Effect.flatMap(root, (supervisor) => {
  // A launched root knows by itself when its Layer is built.
  if (!supervisor.typed) Supervisor.markBuilt(supervisor)
  return stopped
})

/** Completes once the program's Layers are all built: `launch` has built its Layer, or `join` was first run. */
export const started: Effect.Effect<void, never, State.Supervision> = Effect.flatMap(root, (supervisor) =>
  Effect.asVoid(Watch.until([supervisor.watch], () => supervisor.built)),
)
