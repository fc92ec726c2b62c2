/**
 * What each operation does to one job. A store only tracks whether a job is still wanted, and hands it to a worker
 * whenever that changes; what to do about it is the worker's decision.
 */
import type { Enqueue, Job, Retract, Settlement } from "./job.js"

/** A further source of a job, which takes over if the job's own is retracted. */
export interface ExtraSource {
  readonly source: string
  readonly payload: string
}

/** Whether a job has a place in its group's line. */
export const isActive = (job: Pick<Job, "state">): boolean => job.state === "waiting" || job.state === "running"

/** Whether a job counts as absent, though it may not have been pruned yet. */
export const isForgotten = (job: Job, now: number): boolean => job.state === "done" && job.due <= now

/** The job that a change makes when its key is free. */
export const created = (change: Enqueue, now: number): Job => {
  const due = change.dead === undefined ? now + (change.delay ?? 0) : now
  return {
    key: change.key,
    payload: change.payload,
    source: change.source ?? "",
    group: change.group ?? null,
    state: change.dead === undefined ? "waiting" : "dead",
    due,
    since: due,
    revision: 0,
    lapses: 0,
    failures: 0,
    failedAt: 0,
    error: change.dead ?? null,
    applied: null,
  }
}

/** A job that starts over at `due`. */
export const restarted = (job: Job, due: number): Job => ({
  ...job,
  state: "waiting",
  due,
  since: due,
  lapses: 0,
  failures: 0,
  failedAt: 0,
  error: null,
})

const revised = (job: Job, source: string | null, payload: string): Job => ({
  ...job,
  source,
  payload,
  revision: job.revision + 1,
})

/** What a change does to the job that has its key: it adopts an orphan, becomes an extra source, or adds nothing. */
export const enqueued = (job: Job, change: Enqueue, now: number): Job | "extra-source" | "nothing" => {
  const source = change.source ?? ""
  if (job.source !== null) return job.source === source || job.source === "" ? "nothing" : "extra-source"
  const adopted = revised(job, source, change.payload)
  return job.state === "running" ? adopted : restarted(adopted, now)
}

/** A job after its own source was retracted, or undefined if it is deleted. `nextSource` is its oldest extra one. */
export const retracted = (
  job: Job,
  nextSource: ExtraSource | undefined,
  change: Retract,
  now: number,
): Job | undefined => {
  if (isForgotten(job, now)) return undefined
  if (nextSource !== undefined) {
    const next = revised(job, nextSource.source, nextSource.payload)
    return isActive(job) || job.applied !== null ? next : restarted(next, now)
  }
  const orphan = revised(job, null, job.payload)
  if (job.state === "running") return orphan
  return job.applied === null ? undefined : restarted(orphan, now + (change.delay ?? 0))
}

/** A job as a worker gets it. */
export const claimed = (job: Job, until: number): Job => ({
  ...job,
  state: "running",
  due: until,
  lapses: job.state === "running" ? job.lapses + 1 : job.lapses,
})

/** A job after its holder settled it, or undefined if it is deleted. */
export const settled = (job: Job, settlement: Settlement, now: number): Job | undefined => {
  const { state, due, failures, failedAt, error, applied } = settlement
  if (job.revision !== settlement.revision) {
    return job.source === null && applied === null ? undefined : restarted({ ...job, applied }, now)
  }
  return state === "gone" ? undefined : { ...job, state, due, failures, failedAt, error, applied, lapses: 0 }
}
