/** The jobs that this process holds, between the dispatcher that trades them with the store and the workers. */

import * as Watch from "../shared/watch.js"
import type { Exchanged, Job, Settlement } from "../store/job.js"
import * as Core from "./core.js"

/** A claimed job. */
export interface Held {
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
  outcome: Core.Outcome | undefined
}

const isSameAttempt = (a: Job, b: Job): boolean =>
  b.lapses > a.lapses && a.revision === b.revision && a.since === b.since && a.failures === b.failures

/** A job is ready, then running, then finished, and leaves when the store has its outcome. */
export class Desk {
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
  private readonly holds = new Map<string, Held>()
  private readonly ready: Array<Held> = []
  private readonly finished: Array<Held> = []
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
    return this.holds.size === 0 && !this.exchanging
  }

  /** Whether nothing will happen until time passes or a job is added. */
  isIdle(now: number): boolean {
    return this.isClear && (!this.open || this.claimAt > now)
  }

  /** The next job for a worker. One whose lease ran out while it waited may be another's by now, and goes back. */
  take(now: number): Held | undefined {
    if ((this.ready[0]?.until ?? Number.POSITIVE_INFINITY) <= now) this.releaseReady()
    const held = this.ready.shift()
    if (held !== undefined) this.running++
    return held
  }

  /** Takes a job back from its worker, who spent `millis` on it. */
  finish(held: Held, outcome: Core.Outcome, millis: number): void {
    this.running--
    this.timed.jobs++
    this.timed.millis += millis
    held.outcome = outcome
    if (held.aborted !== "lease-lost") this.finished.push(held)
    Watch.notify(this.changed)
  }

  /** Gives back the jobs that no worker has started. */
  releaseReady(): void {
    if (this.ready.length === 0) return
    for (const held of this.ready.splice(0)) {
      held.outcome = Core.released(held.job)
      this.finished.push(held)
    }
    this.ahead = 0
    Watch.notify(this.changed)
  }

  /** The outcomes to send. They stay here until `settled`, so that an outage loses none. */
  settlements(): ReadonlyArray<Settlement> {
    this.ahead = Core.ahead(this.ahead, this.concurrency, this.timed.jobs, this.timed.millis)
    this.timed = { jobs: 0, millis: 0 }
    return this.finished.map(({ job, lease, outcome }) => ({
      key: job.key,
      lease,
      revision: job.revision,
      group: job.group,
      ...(outcome as Core.Outcome),
    }))
  }

  /** Lets go of the first `count` outcomes. */
  settled(count: number): void {
    for (const held of this.finished.splice(0, count)) this.forget(held)
  }

  /** The jobs whose leases need renewing. Those that have waited so long for a worker go back instead. */
  renewable(): ReadonlyArray<Held> {
    this.releaseReady()
    return [...this.holds.values()].filter((held) => held.outcome === undefined)
  }

  /** Takes in the answer to a renewal, and returns the keys of the running jobs that were lost. */
  renewed(asked: ReadonlyArray<Held>, answer: Exchanged["renewed"], until: number): ReadonlyArray<string> {
    const orphaned = new Map(answer.map((hold) => [hold.key, hold.orphaned]))
    const lost: Array<string> = []
    for (const held of asked) {
      if (held.outcome !== undefined) continue
      const isOrphan = orphaned.get(held.job.key)
      if (isOrphan === undefined) {
        lost.push(held.job.key)
        this.abort(held, "lease-lost")
        continue
      }
      held.until = until
      if (isOrphan && held.retractable) this.abort(held, "retracted")
    }
    return lost
  }

  /** Takes in claimed jobs. After a stall, some may be those whose leases this process itself let run out. */
  claimed(jobs: ReadonlyArray<Job>, lease: string, until: number): void {
    for (const job of jobs) {
      const known = this.holds.get(job.key)
      if (known !== undefined && isSameAttempt(known.job, job)) {
        known.lease = lease
        known.until = until
        continue
      }
      if (known !== undefined) this.abort(known, "lease-lost")
      const held = {
        job,
        lease,
        until,
        retractable: false,
        aborted: undefined,
        interrupt: undefined,
        outcome: undefined,
      }
      this.holds.set(job.key, held)
      this.ready.push(held)
    }
    if (!this.open) this.releaseReady()
    else if (jobs.length > 0) Watch.notify(this.forWorkers)
  }

  private abort(held: Held, why: NonNullable<Held["aborted"]>): void {
    if (why === "lease-lost") {
      this.forget(held)
      if (this.ready.includes(held)) this.ready.splice(this.ready.indexOf(held), 1)
    }
    held.aborted = why
    held.interrupt?.()
  }

  private forget(held: Held): void {
    if (this.holds.get(held.job.key) === held) this.holds.delete(held.job.key)
  }
}
