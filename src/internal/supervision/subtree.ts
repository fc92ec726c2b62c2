/** A tree inside a worker. The host's tree, health and events include it, but its fatal errors end only itself. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Options from "./options.js"
import * as State from "./state.js"
import * as Supervisor from "./supervisor.js"

/** A tree that is not built yet. */
export interface Subtree {
  /** Builds a Layer in it. */
  readonly build: <R>(
    layer: Layer.Layer<never, unknown, R>,
  ) => Effect.Effect<void, unknown, Exclude<R, State.Supervision> | Scope.Scope>
  /** Waits until it must stop, and fails with the reason. */
  readonly halted: Effect.Effect<void, unknown>
}

/**
 * Makes a tree below the running worker of this name, until the scope closes. Its supervisor's parent is a copy of that
 * worker under a private root, so its paths start with the worker's, and a fatal error stops at that root.
 */
export const make = (worker: string): Effect.Effect<Subtree, OptionError, State.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { supervisor } = yield* State.Supervision
    const host = supervisor.children.get(worker)
    const attempt = host?.attempt
    if (host === undefined || attempt === undefined) return yield* Effect.interrupt

    const common = { shared: supervisor.shared, flags: yield* Options.flags({}), dynamic: false, typed: true }
    const root = yield* Supervisor.make({ ...common, self: undefined })
    const self: State.Child = {
      ...host,
      supervisor: root,
      watch: Watch.make(),
      addition: undefined,
      job: undefined,
      pending: undefined,
      starter: undefined,
    }
    const inner = yield* Supervisor.make({ ...common, self })
    self.attempt = { ...attempt, child: self, monitor: undefined, inner }
    root.children.set(worker, self)
    attempt.inner = inner
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        attempt.inner = undefined
      }),
    )

    const halted = Effect.flatten(Watch.until([root.watch, inner.watch], () => root.outcome ?? inner.outcome))
    return {
      halted,
      build: (layer) =>
        Supervisor.build(inner, [layer]).pipe(
          Effect.raceFirst(halted),
          Effect.onExit((exit) => Effect.sync(() => Exit.isSuccess(exit) && Supervisor.markBuilt(root))),
        ),
    }
  })
