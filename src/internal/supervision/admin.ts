/** Calls that change a running tree. None of them counts toward an intensity. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { known, type Names, type OptionError } from "../shared/options.js"
import { startAndWait } from "./children.js"
import { SupervisionError } from "./error.js"
import * as State from "./state.js"
import * as Supervisor from "./supervisor.js"

/** Acts on the child at a path, in the same step that finds it. */
const withChild = <A>(
  path: string,
  act: (child: State.Child) => Effect.Effect<A, SupervisionError>,
): Effect.Effect<A, SupervisionError, State.Supervision> =>
  Effect.flatMap(State.Supervision, ({ supervisor: nearest }) => {
    let supervisor: State.Supervisor | undefined = path.startsWith("/") ? State.rootOf(nearest) : nearest
    let child: State.Child | undefined
    for (const name of path.replace(/^\//, "").split("/")) {
      child = supervisor?.children.get(name)
      supervisor = child?.attempt?.inner
    }
    return child === undefined ? new SupervisionError({ reason: "not-found", path }) : act(child)
  })

const withStopped = (
  path: string,
  act: (child: State.Child) => Effect.Effect<void, SupervisionError>,
): Effect.Effect<void, SupervisionError, State.Supervision> =>
  withChild(path, (child) => {
    if (child.pending !== undefined) return new SupervisionError({ reason: "restarting", path: child.path })
    return child.attempt === undefined ? act(child) : new SupervisionError({ reason: "running", path: child.path })
  })

/** The supervisor at a path, or the nearest one. */
export const supervisorAt = (
  path: string | undefined,
): Effect.Effect<State.Supervisor, SupervisionError, State.Supervision> => {
  if (path === undefined || path === "/") {
    return Effect.map(State.Supervision, ({ supervisor }) =>
      path === undefined ? supervisor : State.rootOf(supervisor),
    )
  }
  return withChild(path, (child) => {
    const inner = child.attempt?.inner
    if (inner !== undefined) return Effect.succeed(inner)
    return new SupervisionError({ reason: child.kind === "worker" ? "not-a-supervisor" : "stopped", path: child.path })
  })
}

/** Stops a child, or calls off its restart, and waits. It stays listed unless it is temporary or dynamic. */
export const terminate = (path: string): Effect.Effect<void, SupervisionError, State.Supervision> =>
  withChild(path, Supervisor.terminate)

/** Starts a stopped child again, and waits for its start phase. If that fails, the child stays stopped. */
export const restart = (path: string): Effect.Effect<void, SupervisionError, State.Supervision> =>
  withStopped(path, (child) =>
    child.supervisor.outcome !== undefined
      ? Supervisor.refusal(child.supervisor)
      : Effect.catchAllCause(
          startAndWait(child),
          (cause) => new SupervisionError({ reason: "start-failed", path: child.path, cause: Cause.squash(cause) }),
        ),
  )

/** Takes a stopped child off its supervisor's list, which frees its name. */
export const remove = (path: string): Effect.Effect<void, SupervisionError, State.Supervision> =>
  withStopped(path, Supervisor.remove)

/** Where `add` puts a Layer's children. */
export interface AddOptions {
  /** The name or path of a group or dynamic supervisor. By default, the nearest supervisor. */
  readonly to?: string | undefined
}

const ADD: Names<AddOptions> = { to: true }

/** A Layer that `add` has built. */
export interface Added {
  /** The paths of the children that it declared. */
  readonly paths: ReadonlyArray<string>
  /** Stops and removes those children, then releases the Layer. */
  readonly remove: Effect.Effect<void>
}

/**
 * Builds a Layer of children in a running tree. They outlive the caller, and are lost when their supervisor restarts.
 * The Layer is released when the last of them has left the list. If it fails to build, none of them is kept.
 */
export const add = <A, E, R>(
  layer: Layer.Layer<A, E, R>,
  options: AddOptions = {},
): Effect.Effect<Added, E | SupervisionError | OptionError, R | State.Supervision> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      yield* known(options, ADD)
      const supervisor = yield* supervisorAt(options.to)
      if (supervisor.outcome !== undefined) return yield* Supervisor.refusal(supervisor)
      const scope = yield* Scope.fork(supervisor.additions, ExecutionStrategy.sequential)
      const addition: State.Addition = { scope, children: new Set(), paths: [], built: false }
      yield* restore(Layer.buildWithScope(layer, scope)).pipe(
        Effect.provideService(State.Supervision, State.serviceOf(supervisor, addition)),
        Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
      )
      addition.built = true
      const remove = Effect.uninterruptible(Scope.close(scope, Exit.void))
      if (addition.paths.length > 0 && addition.children.size === 0) yield* remove
      return { paths: [...addition.paths], remove }
    }),
  )
