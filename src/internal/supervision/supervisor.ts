/** A supervisor's own life: it builds its Layers, is told to halt, and shuts its children down in order. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import * as Attempt from "./attempt.js"
import { SupervisionError } from "./error.js"
import * as RestartPolicy from "./restartPolicy.js"
import { type Child, emit, type Lane, pathOf, Supervision, type Supervisor, serviceOf } from "./state.js"

/** Forks work that the supervisor waits for, or interrupts, before it stops. */
export const forkJob = (child: Child, effect: Effect.Effect<void>): Fiber.RuntimeFiber<void> => {
  const jobs = child.supervisor.jobs
  const job = Attempt.fork(child, effect)
  jobs.add(job)
  job.addObserver(() => jobs.delete(job))
  return job
}

/** Calls off the restart that a lane is carrying out. */
export const cancel = (lane: Lane): void => {
  lane.job?.unsafeInterruptAsFork(FiberId.none)
  lane.job = undefined
}

/** Why a supervisor that has halted starts no child. */
export const refusal = (supervisor: Supervisor): SupervisionError =>
  supervisor.failure ?? new SupervisionError({ reason: "stopped", path: pathOf(supervisor) })

/** Takes a child that has no attempt off the list. Returns the release of the Layer that it was the last child of. */
export const remove = (child: Child): Effect.Effect<void> => {
  const { supervisor, addition } = child
  if (supervisor.children.get(child.policy.name) !== child) return Effect.void
  supervisor.children.delete(child.policy.name)
  emit(child, { _tag: "Removed" })
  addition?.children.delete(child)
  if (!addition?.built || addition.children.size > 0 || supervisor.outcome !== undefined) return Effect.void
  const release = Scope.close(addition.scope, Exit.void).pipe(
    Effect.catchAllCause((cause) => Effect.logError(`Releasing the Layer of ${child.path} failed.`, cause)),
    Effect.uninterruptible,
  )
  return Effect.asVoid(Fiber.await(forkJob(child, release)))
}

/** Drops any restart that is planned for a child. */
const unplan = (child: Child): void => {
  child.pending = undefined
  cancel(child)
  Watch.notify(child.watch)
}

/** Leaves a child that has no attempt stopped, or removes it if it is of a kind that does not stay listed. */
export const rest = (child: Child): Effect.Effect<void> => {
  const supervisor = child.supervisor
  unplan(child)
  Attempt.answer(child, supervisor.outcome === undefined ? Exit.void : Exit.fail(refusal(supervisor)))
  return child.leaving || supervisor.dynamic || child.policy.restart === "temporary" ? remove(child) : Effect.void
}

/** Stops a child without a restart. */
export const terminate = (child: Child): Effect.Effect<void> =>
  Effect.suspend(() => {
    if (child.attempt === undefined) return rest(child)
    child.attempt.dismissed = true
    child.attempt.stopping = true
    unplan(child)
    return Attempt.stop(child)
  })

/**
 * Decides that a supervisor stops, and how. The first failure stands, even over an earlier success: a fatal error in
 * the last write of a finished program must not pass for a clean end. Returns whether this outcome was taken.
 */
export const halt = (
  supervisor: Supervisor,
  outcome: Exit.Exit<void, unknown>,
  failure?: SupervisionError,
): boolean => {
  if (supervisor.outcome !== undefined && (Exit.isFailure(supervisor.outcome) || Exit.isSuccess(outcome))) return false
  supervisor.outcome = outcome
  supervisor.failure = failure
  cancel(supervisor)
  for (const child of supervisor.children.values()) unplan(child)
  Watch.notify(supervisor.watch)
  return true
}

/** Applies `autoShutdown`. It waits for all Layers to be built, since a later one may hold a significant child too. */
export const conclude = (supervisor: Supervisor): void => {
  const concluded = supervisor.concluded
  if (!supervisor.built || concluded === undefined) return
  const othersActive = (): boolean =>
    [...supervisor.children.values()].some((child) => child.policy.significant && (child.attempt || child.pending))
  if (!RestartPolicy.shutsDown(supervisor.flags.autoShutdown, othersActive)) return
  halt(supervisor, concluded.failure === undefined ? Exit.void : Exit.fail(concluded.failure), concluded.failure)
}

/** Notes that a supervisor's own Layers are all built. */
export const markBuilt = (supervisor: Supervisor): void => {
  if (supervisor.built) return
  supervisor.built = true
  Watch.notify(supervisor.watch)
  conclude(supervisor)
}

const terminateAll = (supervisor: Supervisor, which: (child: Child) => boolean): Effect.Effect<void> =>
  Effect.suspend(() =>
    Effect.forEach([...supervisor.children.values()].filter(which).reverse(), terminate, {
      concurrency: supervisor.dynamic ? "unbounded" : 1,
      discard: true,
    }),
  )

/**
 * Stops everything. Children that came at run time go first, since they may use anything. Then the supervisor's own
 * Layers are released, which stops each child after its dependants and before its resources. Children whose Layers
 * belong to a host go last, newest first.
 */
export const shutdown = (supervisor: Supervisor, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> =>
  Effect.suspend(() => {
    halt(supervisor, Exit.void)
    return Fiber.interruptAll([...supervisor.jobs])
  }).pipe(
    Effect.zipRight(terminateAll(supervisor, (child) => child.late)),
    Effect.zipRight(Scope.close(supervisor.additions, exit)),
    Effect.ensuring(Scope.close(supervisor.scope, exit)),
    Effect.ensuring(terminateAll(supervisor, () => true)),
    Effect.ensuring(
      Effect.sync(() => {
        supervisor.stopped = true
        Watch.notify(supervisor.watch)
      }),
    ),
    Effect.uninterruptible,
  )

/** A supervisor with no children yet, which shuts down when the scope closes. */
export const make = (
  fields: Pick<Supervisor, "shared" | "flags" | "self" | "dynamic" | "typed">,
): Effect.Effect<Supervisor, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.map(
      Effect.all({ scope: Scope.make(), additions: Scope.make() }),
      (scopes): Supervisor => ({
        ...fields,
        ...scopes,
        children: new Map(),
        jobs: new Set(),
        watch: Watch.make(),
        window: [],
        built: false,
        stopped: false,
      }),
    ),
    shutdown,
  )

/** Waits until the supervisor is to stop, and ends as it does. */
export const halted = (supervisor: Supervisor): Effect.Effect<void, unknown> =>
  Effect.flatten(Watch.until([supervisor.watch], () => supervisor.outcome))

/** Builds a supervisor's own Layers, in order and afresh. It fails if one does, or if the supervisor does meanwhile. */
export const build = <R>(
  supervisor: Supervisor,
  layers: ReadonlyArray<Layer.Layer<never, unknown, R>>,
): Effect.Effect<void, unknown, Exclude<R, Supervision> | Scope.Scope> =>
  Effect.gen(function* () {
    const memo = yield* Layer.makeMemoMap
    yield* Effect.forEach(layers, (layer) => Layer.buildWithMemoMap(layer, memo, supervisor.scope)).pipe(
      Effect.provideService(Supervision, serviceOf(supervisor)),
      Effect.onExit((exit) =>
        Effect.sync(() => {
          if (Exit.isSuccess(exit)) markBuilt(supervisor)
          else if (supervisor.outcome === undefined) halt(supervisor, Exit.asVoid(exit))
        }),
      ),
      // Fibers that the Layers forked are children of this one, and must live on.
      Effect.zipRight(Watch.until([], () => false)),
      Effect.interruptible,
      Effect.forkScoped,
    )
    yield* Watch.until([supervisor.watch], () => supervisor.built || supervisor.outcome !== undefined)
    if (!supervisor.built) yield* halted(supervisor)
  })
