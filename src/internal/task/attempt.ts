/** Does what one claimed job needs, and says what became of it. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Schedule from "effect/Schedule"
import * as ScheduleDecision from "effect/ScheduleDecision"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import type * as Scope from "effect/Scope"
import { awaited } from "../shared/awaited.js"
import { cite } from "../shared/options.js"
import type { Job } from "../store/job.js"
import { describe, locate } from "../supervision/api.js"
import type { WorkerContext } from "./dispatcher.js"
import { TaskError } from "./error.js"
import * as JobPolicy from "./jobPolicy.js"
import type { LeasedJob } from "./leases.js"
import { type JobContext, stop } from "./middleware.js"
import type { Settings } from "./options.js"
import * as Payload from "./payload.js"

/**
 * When to try again, if at all. A Schedule's state cannot be stored, so it is rebuilt by stepping the Schedule through
 * the job's earlier failures.
 */
const retryAt = Effect.fnUntraced(function* (
  schedule: Schedule.Schedule<unknown>,
  times: ReadonlyArray<number>,
  error: unknown,
) {
  let state = schedule.initial
  let decision: ScheduleDecision.ScheduleDecision = ScheduleDecision.done
  for (const time of times) [state, , decision] = yield* schedule.step(time, error, state)
  return ScheduleDecision.isDone(decision) ? undefined : ScheduleIntervals.start(decision.intervals)
})

const bounded = <A>(task: Settings, run: () => Effect.Effect<A, unknown, Scope.Scope>): Effect.Effect<A, unknown> => {
  const scoped = Effect.scoped(awaited(Effect.suspend(run)))
  if (task.timeout === Number.POSITIVE_INFINITY) return scoped
  const detail = `it took longer than ${task.timeout} ms`
  const onTimeout = () => new TaskError({ task: task.name, reason: "timeout", detail })
  return Effect.timeoutFail(scoped, { duration: task.timeout, onTimeout })
}

const hook = (task: Settings, name: string, run: () => Effect.Effect<unknown, unknown>): Effect.Effect<unknown> =>
  Effect.catchAllCause(bounded(task, run), (cause) => Effect.logError(`${name} failed: ${locate(cause)}`))

const errorOf = (task: Settings, cause: Cause.Cause<unknown>): unknown =>
  Option.getOrElse(
    Cause.failureOption(cause),
    () => new TaskError({ task: task.name, reason: "defect", detail: locate(cause), cause: Cause.squash(cause) }),
  )

/** The message of a TaskError has the place already, if there is one. */
const worded = (error: unknown): string => (error instanceof TaskError ? describe(error) : locate(error))

const contextOf = (task: Settings, job: Job): JobContext => ({
  task: task.name,
  key: job.key,
  attempt: job.failures + 1,
  value: undefined,
})

/** Logs that a job is given up, calls `onFailure` if its payload could be read, and gives the outcome to store. */
const deadLetter = Effect.fnUntraced(function* (
  { task, meter }: WorkerContext,
  job: Job,
  error: unknown,
  payload: Option.Option<unknown>,
) {
  const { onFailure } = task
  yield* Effect.logError(`Job ${cite(job.key)} is a dead letter: ${worded(error)}`)
  if (onFailure !== undefined && Option.isSome(payload)) {
    yield* hook(task, "onFailure", () => onFailure(error, payload.value, contextOf(task, job)))
  }
  meter.result("dead")
  return JobPolicy.dead(job, describe(error), yield* Clock.currentTimeMillis)
})

const fail = Effect.fnUntraced(function* (
  worker: WorkerContext,
  job: Job,
  cause: Cause.Cause<unknown>,
  payload: unknown,
) {
  const { task, meter } = worker
  const error = errorOf(task, cause)
  const now = yield* Clock.currentTimeMillis
  const next = yield* Effect.catchAllDefect(retryAt(task.retry, JobPolicy.failureTimes(job, now), error), (defect) =>
    Effect.as(Effect.logError(`The retry Schedule failed: ${describe(defect)}`), undefined),
  )
  if (next === undefined) yield* deadLetter(worker, job, error, Option.some(payload))
  else {
    meter.result("retried")
    yield* Effect.logWarning(`Attempt ${job.failures + 1} at job ${cite(job.key)} failed: ${worded(error)}`)
  }
  return JobPolicy.failed(job, task, describe(error), next, now)
})

const givenUp = (task: Settings, job: Job, reason: "expired" | "crashed"): TaskError => {
  const last = job.error === null ? "" : `; its last error was ${cite(job.error)}`
  const what =
    reason === "expired"
      ? `the job was not done within ${task.keepWaiting} ms`
      : `the job's worker vanished ${job.lapses} times in a row`
  return new TaskError({ task: task.name, reason, detail: what + last })
}

/** The outcome of a job. Failures of the user's code end here. */
export const run: (worker: WorkerContext, leased: LeasedJob) => Effect.Effect<JobPolicy.Outcome> = Effect.fnUntraced(
  function* (worker, leased) {
    const { task, meter } = worker
    const { job } = leased
    const plan = JobPolicy.plan(job, task, yield* Clock.currentTimeMillis)
    if (plan === "drop") return JobPolicy.gone(job)
    if (plan === "keep") return JobPolicy.done(job, task, yield* Clock.currentTimeMillis)

    leased.retractable = plan === "run" && task.interruptOnRetract
    const decoded = yield* Effect.either(Payload.decode(task, JobPolicy.payloadOf(job)))
    if (Either.isLeft(decoded)) return yield* deadLetter(worker, job, decoded.left, Option.none())
    const payload = decoded.right
    if (plan === "expired" || plan === "crashed")
      return yield* deadLetter(worker, job, givenUp(task, job, plan), Option.some(payload))

    const context = contextOf(task, job)
    if (plan === "undo") {
      leased.job = JobPolicy.undoing(job)
      const exit = yield* Effect.exit(bounded(task, () => task.onRetract?.(payload, context) ?? Effect.void))
      if (Exit.isFailure(exit)) return yield* fail(worker, leased.job, exit.cause, payload)
      meter.result("undone")
      return JobPolicy.undone(job)
    }

    const handle = (reached: JobContext<unknown>) =>
      Effect.map(awaited(task.handler(payload, reached)), (result) => {
        // Work that is finished is undone by onRetract, not by an interruption.
        leased.retractable = false
        return { result }
      })
    const exit = yield* Effect.exit(bounded(task, () => task.middleware.run(payload, context, handle)))
    if (Exit.isFailure(exit)) return yield* fail(worker, job, exit.cause, payload)
    if (exit.value === stop) {
      meter.result("stopped")
      return JobPolicy.done(job, task, yield* Clock.currentTimeMillis)
    }
    const { onSuccess } = task
    const { result } = exit.value
    if (onSuccess !== undefined) yield* hook(task, "onSuccess", () => onSuccess(result, payload, context))
    meter.result("done")
    return JobPolicy.finished(job, task, yield* Clock.currentTimeMillis)
  },
)
