/** What a worker does with a claimed job, and what is stored afterwards. Everything here is pure. */
import type { Job, Progress, Settlement } from "../store/job.js"

/** What a worker makes of a job: a settlement, less the key and lease that identify it. */
export type Outcome = Progress & Pick<Settlement, "state" | "due">

/** The settings that the decisions depend on. Times are milliseconds. */
export interface Policy {
  readonly keepWaiting: number
  readonly keepDone: number
  readonly maxCrashes: number
  readonly onRetract?: unknown
}

/** `"keep"` stores the job as done without running anything, and `"drop"` deletes it. */
export type Plan = "run" | "undo" | "keep" | "drop" | "expired" | "crashed"

/** A time or a span that every store can hold. */
export const finite = (millis: number): number => Math.min(millis, Number.MAX_SAFE_INTEGER)

/** The mark at the start of `applied` that says `onRetract` may have started. No encoded payload starts with it. */
const DOUBT = "?"

/** Whether it is unknown how much of a job's finished work still stands. A worker that vanished may have undone it. */
const isInDoubt = (job: Job): boolean => job.applied !== null && (job.lapses > 0 || job.applied.startsWith(DOUBT))

const standing = ({ applied }: Job): string => (applied?.startsWith(DOUBT) ? applied.slice(1) : (applied ?? ""))

/** A job whose `onRetract` is about to start. Unless that succeeds, it must run again whatever else happens. */
export const undoing = (job: Job): Job => ({ ...job, applied: DOUBT + standing(job) })

/** The payload that a job's work was done with, or else is to be done with. */
export const payloadOf = (job: Job): string => standing(job) || job.payload

/**
 * What a claimed job needs, so that its work stands exactly if some source wants it. A job whose event was retracted and
 * whose task has no `onRetract` is kept, so that its key is not run twice when the transaction is mined again. Work in
 * doubt is undone in full, and then done again if it is wanted.
 */
export const plan = (job: Job, policy: Policy, now: number): Plan => {
  const wanted = job.source !== null
  if (job.applied === null && !wanted) return "drop"
  if (job.applied !== null && (policy.onRetract === undefined || (wanted && !isInDoubt(job)))) return "keep"
  if (job.lapses >= policy.maxCrashes) return "crashed"
  if (job.applied !== null) return "undo"
  return now >= job.since + policy.keepWaiting ? "expired" : "run"
}

/**
 * What is stored of a job's attempts. If a worker vanished, its `onRetract` may have run in part. The store resets
 * `lapses` on a settlement, so that doubt is kept as a mark in `applied`.
 */
const progressOf = (job: Job): Progress => {
  const { failures, failedAt, error, applied } = isInDoubt(job) ? undoing(job) : job
  return { failures, failedAt, error, applied }
}

/** The job goes back as it came, at no cost of an attempt. */
export const released = (job: Job): Outcome => ({ ...progressOf(job), state: "waiting", due: job.since })

/** The job is deleted, and none of its work stands. */
export const gone = (job: Job): Outcome => ({ ...progressOf(job), state: "gone", due: 0, applied: null })

/** `onRetract` finished. A job that is wanted again starts over. */
export const undone = (job: Job): Outcome =>
  job.source === null
    ? gone(job)
    : { state: "waiting", due: job.since, failures: 0, failedAt: 0, error: null, applied: null }

/** The job is done. */
export const done = (job: Job, policy: Policy, now: number, applied: string | null = job.applied): Outcome => ({
  state: "done",
  due: finite(now + policy.keepDone),
  failures: job.failures,
  failedAt: job.failedAt,
  error: null,
  applied,
})

/** The handler finished. The payload that it ran with is kept if `onRetract` may need it. */
export const finished = (job: Job, policy: Policy, now: number): Outcome =>
  done(job, policy, now, policy.onRetract === undefined ? "" : job.payload)

/** The job is a dead letter, without a further attempt. */
export const dead = (job: Job, error: string, now: number): Outcome => ({
  ...progressOf(job),
  state: "dead",
  due: now,
  error,
})

/** An attempt failed. The next is at `retryAt` or when the job expires, and without one the job is a dead letter. */
export const failed = (job: Job, policy: Policy, error: string, retryAt: number | undefined, now: number): Outcome => {
  const progress = { failures: job.failures + 1, failedAt: job.failures === 0 ? now : job.failedAt, error }
  if (retryAt === undefined) return { ...dead(job, error, now), ...progress }
  const expiry = job.applied === null ? job.since + policy.keepWaiting : Number.POSITIVE_INFINITY
  return { ...released(job), ...progress, due: finite(Math.max(now, Math.min(retryAt, expiry))) }
}

/** The most failures that are replayed to a retry Schedule. */
const maxReplayed = 10_000

/** The times of a job's failures, ending with the one `now`. Those between the first and the last are spread evenly. */
export const failureTimes = (job: Progress, now: number): ReadonlyArray<number> => {
  const earlier = Math.min(job.failures, maxReplayed)
  const at = (index: number): number => Math.round(job.failedAt + ((now - job.failedAt) * index) / earlier)
  return [...Array.from({ length: earlier }, (_, index) => at(index)), now]
}

const MAX_AHEAD = 256
const AHEAD_MILLIS = 5

/**
 * How many jobs to claim beyond the free workers, so that quick jobs share round trips: what the workers get through in
 * a few milliseconds. It grows by doubling, and slow jobs make it 0, which leaves them to other processes.
 */
export const ahead = (previous: number, concurrency: number, jobs: number, millis: number): number =>
  jobs === 0
    ? previous
    : Math.min(MAX_AHEAD, 2 * previous + 1, Math.floor((concurrency * AHEAD_MILLIS * jobs) / millis))
