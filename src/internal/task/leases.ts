/** The jobs that this process has leased. The dispatcher adds them and stores their outcomes, and the workers run them. */
import * as Watch from "../shared/watch.js"
import type { Exchanged, Job, Settlement } from "../store/job.js"
import * as JobPolicy from "./jobPolicy.js"

/** A claimed job. */
export interface LeasedJob {
  /** As it was claimed, with what must be recorded even if its worker is stopped. */
  job: Job
  lease: string
  /** When the lease ends, as far as this process knows. */
  until: number
  /** Whether a retraction should interrupt what its worker is doing now. */
  retractable: boolean
  /** Why its worker must stop. */
  aborted: "retracted" | "lease-lost" | undefined
  interrupt: (() => void) | undefined
  outcome: JobPolicy.Outcome | undefined
}

const isSameAttempt = (a: Job, b: Job): boolean =>
  b.lapses > a.lapses && a.revision === b.revision && a.since === b.since && a.failures === b.failures

/** A job is ready, then running, then finished, and leaves when the store has its outcome. */
export class Leases {
  /** Notified when a job is ready. */
  readonly forWorkers: Watch.Watch = Watch.make()
  /** Notified when anything else changes. */
  readonly changed: Watch.Watch = Watch.make()
  /** Whether new jobs are taken. */
  open = false
  /** Whether a request is on its way to the store. */
  exchanging = false
  /** When the store is next asked for jobs. */
  claimAt = 0
  private readonly byKey = new Map<string, LeasedJob>()
  private readonly ready: Array<LeasedJob> = []
  private readonly finished: Array<LeasedJob> = []
  private running = 0
  private ahead = 0
  private timed = { jobs: 0, millis: 0 }
  private readonly concurrency: number

  constructor(concurrency: number) {
    this.concurrency = concurrency
  }

  /** How many jobs to claim. */
  get room(): number {
    return this.open ? Math.max(0, this.concurrency + this.ahead - this.running - this.ready.length) : 0
  }

  get hasOutcomes(): boolean {
    return this.finished.length > 0
  }

  get isClear(): boolean {
    return this.byKey.size === 0 && !this.exchanging
  }

  /** Whether nothing will happen until time passes or a job is added. */
  isIdle(now: number): boolean {
    return this.isClear && (!this.open || this.claimAt > now)
  }

  /** The next job for a worker. One whose lease ran out while it waited may be another's by now, and goes back. */
  take(now: number): LeasedJob | undefined {
    if ((this.ready[0]?.until ?? Number.POSITIVE_INFINITY) <= now) this.releaseReady()
    const leased = this.ready.shift()
    if (leased !== undefined) this.running++
    return leased
  }

  /** Takes a job back from its worker, who spent `millis` on it. */
  finish(leased: LeasedJob, outcome: JobPolicy.Outcome, millis: number): void {
    this.running--
    this.timed.jobs++
    this.timed.millis += millis
    leased.outcome = outcome
    if (leased.aborted !== "lease-lost") this.finished.push(leased)
    Watch.notify(this.changed)
  }

  /** Gives back the jobs that no worker has started. */
  releaseReady(): void {
    if (this.ready.length === 0) return
    for (const leased of this.ready.splice(0)) {
      leased.outcome = JobPolicy.released(leased.job)
      this.finished.push(leased)
    }
    this.ahead = 0
    Watch.notify(this.changed)
  }

  /** The outcomes to send. They stay here until `settled`, so that an outage loses none. */
  settlements(): ReadonlyArray<Settlement> {
    this.ahead = JobPolicy.ahead(this.ahead, this.concurrency, this.timed.jobs, this.timed.millis)
    this.timed = { jobs: 0, millis: 0 }
    return this.finished.map(({ job, lease, outcome }) => ({
      key: job.key,
      lease,
      revision: job.revision,
      group: job.group,
      ...(outcome as JobPolicy.Outcome),
    }))
  }

  /** Lets go of the first `count` outcomes. */
  settled(count: number): void {
    for (const leased of this.finished.splice(0, count)) this.forget(leased)
  }

  /** The jobs whose leases need renewing. Those that have waited so long for a worker go back instead. */
  renewable(): ReadonlyArray<LeasedJob> {
    this.releaseReady()
    return [...this.byKey.values()].filter((leased) => leased.outcome === undefined)
  }

  /** Takes in the answer to a renewal, and returns the keys of the running jobs that were lost. */
  renewed(asked: ReadonlyArray<LeasedJob>, answer: Exchanged["renewed"], until: number): ReadonlyArray<string> {
    const orphaned = new Map(answer.map((hold) => [hold.key, hold.orphaned]))
    const lost: Array<string> = []
    for (const leased of asked) {
      if (leased.outcome !== undefined) continue
      const isOrphan = orphaned.get(leased.job.key)
      if (isOrphan === undefined) {
        lost.push(leased.job.key)
        this.abort(leased, "lease-lost")
        continue
      }
      leased.until = until
      if (isOrphan && leased.retractable) this.abort(leased, "retracted")
    }
    return lost
  }

  /** Takes in claimed jobs. After a stall, some may be those whose leases this process itself let run out. */
  claimed(jobs: ReadonlyArray<Job>, lease: string, until: number): void {
    for (const job of jobs) {
      const known = this.byKey.get(job.key)
      if (known !== undefined && isSameAttempt(known.job, job)) {
        known.lease = lease
        known.until = until
        continue
      }
      if (known !== undefined) this.abort(known, "lease-lost")
      const leased = {
        job,
        lease,
        until,
        retractable: false,
        aborted: undefined,
        interrupt: undefined,
        outcome: undefined,
      }
      this.byKey.set(job.key, leased)
      this.ready.push(leased)
    }
    if (!this.open) this.releaseReady()
    else if (jobs.length > 0) Watch.notify(this.forWorkers)
  }

  private abort(leased: LeasedJob, why: NonNullable<LeasedJob["aborted"]>): void {
    if (why === "lease-lost") {
      this.forget(leased)
      if (this.ready.includes(leased)) this.ready.splice(this.ready.indexOf(leased), 1)
    }
    leased.aborted = why
    leased.interrupt?.()
  }

  private forget(leased: LeasedJob): void {
    if (this.byKey.get(leased.job.key) === leased) this.byKey.delete(leased.job.key)
  }
}
