/** Waiting for the tasks of a program under test. */
import * as Effect from "effect/Effect"
import { cite } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { Jobs } from "../store/job.js"
import type { Crew } from "../task/dispatcher.js"
import type { Enlist } from "../task/roster.js"

/** The tasks that a program runs. */
export interface Tasks {
  readonly enlist: Enlist
  /** Waits until every job that is due has run. It dies if one is left waiting for a retry. */
  readonly settled: Effect.Effect<void>
}

/** A queue that notes which jobs go back to it after a failure. */
const noting = (jobs: Jobs, failed: Set<string>): Jobs => ({
  ...jobs,
  exchange: (request) =>
    Effect.suspend(() => {
      for (const { key, state, error } of request.settle) if (state === "waiting" && error !== null) failed.add(key)
      return jobs.exchange(request)
    }),
})

const noRetries = ({ task, jobs }: Crew, failed: Set<string>): Effect.Effect<void> =>
  Effect.gen(function* () {
    for (const key of failed) {
      const job = yield* Effect.orDie(jobs.get(task.name, key))
      if (job?.state !== "waiting" || job.error === null) failed.delete(key)
      else return yield* Effect.dieMessage(`Job ${cite(key)} of task "${task.name}" is failing: ${job.error}`)
    }
  })

/** No tasks yet. */
export const make: Effect.Effect<Tasks> = Effect.map(Effect.clock, (clock) => {
  const crews = new Map<Crew, Set<string>>()

  const enlist: Enlist = (crew) =>
    Effect.acquireRelease(
      Effect.sync(() => {
        const failed = new Set<string>()
        crews.set(crew, failed)
        return { ...crew, jobs: noting(crew.jobs, failed) }
      }),
      () => Effect.sync(() => crews.delete(crew)),
    )

  const settled = Effect.gen(function* () {
    const desks = [...crews.keys()].map(({ desk }) => desk)
    // All at once, since a job of one task may add a job to another.
    const areIdle = (): boolean => desks.every((desk) => desk.isIdle(clock.unsafeCurrentTimeMillis()))
    yield* Watch.until(
      desks.map((desk) => desk.changed),
      areIdle,
    )
    for (const [crew, failed] of crews) yield* noRetries(crew, failed)
  })

  return { enlist, settled }
})
