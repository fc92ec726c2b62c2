/** Jobs as a sink: a signal's payloads go through its gate, and become one job for each of its tasks. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { Sink } from "../pipeline/types.js"
import * as Codec from "../shared/codec.js"
import * as Check from "../shared/options.js"
import type { Enqueue } from "../store/job.js"
import { Store } from "../store/service.js"
import { describe } from "../supervision/api.js"
import { isTask, type Task } from "../task/definition.js"
import { changeFor, fit, retractionFor } from "../task/payload.js"
import * as Unclaimed from "./unclaimedJobs.js"

/** What a signal does with each payload. */
export interface FanOutOptions<Payload, R> {
  /** Each gets a job of its own, in one commit. Their workers are started by `Task.layer`, here or elsewhere. */
  readonly tasks: ReadonlyArray<Task<Payload, unknown>>
  /** With false, no task gets the payload. It may be asked again about the same one after a crash. */
  readonly gate?: ((payload: Payload) => boolean | Effect.Effect<boolean, unknown, R>) | undefined
}

/** Checked `FanOutOptions`. */
export interface FanOut<Payload, R> {
  readonly tasks: ReadonlyArray<Task<Payload, unknown>>
  readonly admits: (payload: Payload) => Effect.Effect<boolean, unknown, R>
  /** By the task's name. */
  readonly monitors: ReadonlyMap<string, Unclaimed.Monitor>
}

const isTaskList = (value: unknown): boolean => Array.isArray(value) && value.length > 0 && value.every(isTask)

/** Checks the gate, the tasks, and each task's own options. */
export const check = <Payload, R>({ tasks, gate }: FanOutOptions<Payload, R>): Check.Checked<FanOut<Payload, R>> =>
  Either.gen(function* () {
    if (!isTaskList(tasks)) {
      return yield* Check.refuse("tasks", "it must list at least one task, each made by Task.make.")
    }
    const settings = yield* Either.all(tasks.map((task) => task.settings))
    const names = settings.map(({ name }) => name)
    const twice = names.find((name, at) => names.indexOf(name) !== at)
    if (twice !== undefined) return yield* Check.refuse("tasks", `"${twice}" is listed twice. Give each its own name.`)
    const monitors = new Map(settings.map((task) => [task.name, Unclaimed.make(task)]))
    if (gate === undefined) return { tasks, monitors, admits: () => Effect.succeed(true) }
    if (typeof gate !== "function") return yield* Check.refuse("gate", "it must be a function of the payload.")
    const admits = (payload: Payload) =>
      Effect.suspend(() => {
        const verdict = gate(payload)
        return Effect.isEffect(verdict) ? verdict : Effect.succeed(verdict)
      }).pipe(
        // A forgotten `return` would veto everything in silence, and a Promise would admit everything.
        Effect.filterOrDie(
          Predicate.isBoolean,
          (verdict) =>
            new TypeError(`The gate gave ${Check.quote(verdict)}. It must give true or false, or an Effect of that.`),
        ),
      )
    return { tasks, monitors, admits }
  })

/** Warns of tasks without workers, until the scope closes. */
export const warnOfUnclaimed = <Payload, R>(
  fanOut: FanOut<Payload, R>,
): Effect.Effect<void, never, Store | Scope.Scope> =>
  Effect.flatMap(Store, ({ jobs }) =>
    Effect.forEach(
      fanOut.monitors.values(),
      (monitor) => Effect.forkScoped(Effect.interruptible(monitor.watch(jobs))),
      { discard: true },
    ),
  )

/** Tells a task's monitor of a job. */
export const note = <Payload, R>(fanOut: FanOut<Payload, R>, { queue, key }: Enqueue): Effect.Effect<void> =>
  fanOut.monitors.get(queue)?.note(key) ?? Effect.void

/** The job of one task for a payload from the chain. If the task cannot take it, that is a dead letter of its own. */
export const jobFor = <Payload>(
  task: Task<Payload, unknown>,
  payload: Payload,
  source: string,
  dead?: string,
): Effect.Effect<Enqueue> =>
  Effect.catchAllCause(changeFor(task, payload, { source, dead }), (cause) =>
    Effect.as(Effect.logError(`Job ${source} is a dead letter: ${describe(cause)}`), {
      _tag: "Enqueue",
      queue: task.name,
      key: fit(source),
      source: fit(source),
      payload: Either.getOrElse(Codec.encode(payload), () => "null"),
      dead: describe(cause),
    } satisfies Enqueue),
  )

/** The jobs for a payload from the chain: one for each task, or none if the gate vetoes it. */
export const jobsFor = <Payload, R>(
  fanOut: FanOut<Payload, R>,
  payload: Payload,
  source: string,
): Effect.Effect<ReadonlyArray<Enqueue>, unknown, R> =>
  Effect.flatMap(fanOut.admits(payload), (admitted) =>
    Effect.forEach(admitted ? fanOut.tasks : [], (task) =>
      Effect.tap(jobFor(task, payload, source), (job) => note(fanOut, job)),
    ),
  )

/** A sink whose jobs are stored in the commit that moves the checkpoint. `idOf` names what a reorg withdraws them by. */
export const sink = <Payload>(
  fanOut: FanOut<Payload, never>,
  idOf: (payload: Payload) => string,
): Omit<Sink<Payload>, "onError" | "graceMillis"> => ({
  commit: "staged",
  batchSize: 1,
  retractsById: true,
  handle: (payloads, staging) =>
    Effect.forEach(payloads, (payload) => Effect.map(jobsFor(fanOut, payload, idOf(payload)), staging.jobs)),
  retract: (payloads, staging) =>
    Effect.sync(() =>
      staging.jobs(payloads.flatMap((one) => fanOut.tasks.map((task) => retractionFor(task, idOf(one))))),
    ),
})
