/**
 * Warns of a task whose jobs nobody takes. Its workers may be in another process, so only the store can tell: one job at
 * a time is looked at again, when a worker should long have had it.
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { quote } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { Job, Jobs } from "../store/job.js"
import type { Settings } from "../task/options.js"

const GRACE_MILLIS = 10_000

/** Watches one task's queue, for one signal. */
export interface Monitor {
  /** Is told of each job that the signal makes. */
  readonly note: (key: string) => Effect.Effect<void>
  /** Looks at the noted job, if its time has come. */
  readonly look: (jobs: Jobs) => Effect.Effect<void>
  /** Looks whenever that time comes. */
  readonly watch: (jobs: Jobs) => Effect.Effect<never>
}

const isNeglected = (job: Job, task: Settings, now: number): boolean =>
  job.state === "waiting" && job.failures === 0 && job.due + task.pollInterval < now

const warning = (task: Settings, job: Job, now: number): string =>
  `No worker is taking the jobs of task ${quote(task.name)}: one has been due for ${Math.round((now - job.due) / 1000)} seconds` +
  (job.group === null ? ". " : ", unless it waits behind a retry in its group. ") +
  "A signal only stores jobs. To run them, add the task's Task.layer to this program, or to another on the same store."

/** A monitor that warns once at most. */
export const make = (task: Settings): Monitor => {
  const changes = Watch.make()
  let noted: { readonly key: string; readonly lookAt: number } | undefined
  let warned = false

  const look: Monitor["look"] = (jobs) =>
    Effect.gen(function* () {
      const now = yield* Clock.currentTimeMillis
      if (noted === undefined || now < noted.lookAt) return
      const { key } = noted
      noted = undefined
      const job = yield* jobs.get(task.name, key)
      if (job === undefined || !isNeglected(job, task, now)) return
      if ((yield* jobs.counts(task.name)).running > 0 || warned) return
      warned = true
      yield* Effect.logWarning(warning(task, job, now))
    }).pipe(
      // The signal's own writes report a store that fails.
      Effect.ignore,
    )

  return {
    note: (key) =>
      Effect.map(Clock.currentTimeMillis, (now) => {
        if (warned || noted !== undefined) return
        noted = { key, lookAt: now + task.delay + task.pollInterval + GRACE_MILLIS }
        Watch.notify(changes)
      }),
    look,
    watch: (jobs) =>
      Watch.until([changes], () => noted?.lookAt).pipe(
        Effect.flatMap((at) => Effect.flatMap(Clock.currentTimeMillis, (now) => Effect.sleep(Math.ceil(at - now)))),
        Effect.zipRight(look(jobs)),
        Effect.forever,
      ),
  }
}
