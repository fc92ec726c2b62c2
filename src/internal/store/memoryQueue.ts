/** One queue of jobs in memory: the indexes round the rules. */
import * as Heap from "./heap.js"
import type { DeadPage, Enqueue, Exchange, Exchanged, Hold, Job, JobState, Retract } from "./job.js"
import * as Rules from "./rules.js"

interface Slot extends Heap.Item {
  job: Job
  order: number
  lease: string | undefined
  /** Payloads by source, oldest first. */
  extraSources: Map<string, string> | undefined
}

const link = (index: Map<string, Set<Slot>>, name: string, slot: Slot): void => {
  index.set(name, (index.get(name) ?? new Set()).add(slot))
}

const unlink = (index: Map<string, Set<Slot>>, name: string, slot: Slot): void => {
  const slots = index.get(name)
  if (slots?.delete(slot) && slots.size === 0) index.delete(name)
}

/** The jobs of one queue. Every method is synchronous, and so atomic. */
export class MemoryQueue {
  readonly counts: Record<JobState, number> = { waiting: 0, running: 0, done: 0, dead: 0 }
  private readonly slots = new Map<string, Slot>()
  /** Of a group's waiting jobs, only the head is in a heap. */
  private readonly heaps: Record<JobState, Array<Slot>> = { waiting: [], running: [], done: [], dead: [] }
  private readonly groups = new Map<string, Set<Slot>>()
  private readonly sources = new Map<string, Set<Slot>>()
  private arrivals = 0

  get isEmpty(): boolean {
    return this.slots.size === 0
  }

  get(key: string): Job | undefined {
    return this.slots.get(key)?.job
  }

  enqueue(change: Enqueue, now: number): void {
    let slot = this.slots.get(change.key)
    if (slot === undefined || Rules.isForgotten(slot.job, now)) {
      if (slot !== undefined) this.write(slot, undefined)
      const job = Rules.created(change, now)
      slot = { job, order: ++this.arrivals, position: -1, lease: undefined, extraSources: undefined }
      this.slots.set(job.key, slot)
      this.enter(slot)
    } else {
      const next = Rules.enqueued(slot.job, change, now)
      if (next === "nothing") return
      if (next !== "extra-source") this.write(slot, next)
      else if (!slot.extraSources?.has(change.source ?? "")) {
        slot.extraSources = (slot.extraSources ?? new Map()).set(change.source ?? "", change.payload)
      }
    }
    if (change.source) link(this.sources, change.source, slot)
  }

  retract(change: Retract, now: number): void {
    for (const slot of [...(this.sources.get(change.source) ?? [])]) {
      unlink(this.sources, change.source, slot)
      if (slot.extraSources?.delete(change.source)) continue
      const [oldest] = slot.extraSources ?? []
      if (oldest !== undefined) slot.extraSources?.delete(oldest[0])
      const nextSource = oldest && { source: oldest[0], payload: oldest[1] }
      const next = Rules.retracted(slot.job, nextSource, change, now)
      if (next === undefined && nextSource !== undefined) unlink(this.sources, nextSource.source, slot)
      this.write(slot, next)
    }
  }

  exchange(request: Exchange, now: number): Exchanged {
    const until = now + request.leaseFor
    const refused: Array<string> = []
    for (const settlement of request.settle) {
      const slot = this.held(settlement)
      if (slot === undefined) refused.push(settlement.key)
      else this.write(slot, Rules.settled(slot.job, settlement, now))
    }
    const renewed = request.renew.flatMap((hold) => {
      const slot = this.held(hold)
      if (slot === undefined) return []
      this.write(slot, { ...slot.job, due: until })
      return [{ key: hold.key, orphaned: slot.job.source === null }]
    })
    const claimed: Array<Job> = []
    for (const heap of [this.heaps.running, this.heaps.waiting]) {
      for (let slot = heap[0]; slot && slot.job.due <= now && claimed.length < request.claim; slot = heap[0]) {
        this.write(slot, Rules.claimed(slot.job, until))
        slot.lease = request.lease
        claimed.push(slot.job)
      }
    }
    const next = Math.min(this.heaps.running[0]?.job.due ?? Infinity, this.heaps.waiting[0]?.job.due ?? Infinity)
    return { refused, renewed, claimed, nextDue: claimed.length < request.claim && next < Infinity ? next : undefined }
  }

  dead(limit: number, after: string | undefined): DeadPage {
    const rest = this.heaps.dead.filter((slot) => slot.order > Number(after ?? 0)).sort((a, b) => a.order - b.order)
    return {
      jobs: rest.slice(0, limit).map((slot) => slot.job),
      next: rest.length > limit ? String(rest[limit - 1]?.order) : undefined,
    }
  }

  /** Replaces or deletes the dead letters among `keys`, and counts them. */
  replaceDead(keys: ReadonlyArray<string>, next: (job: Job) => Job | undefined): number {
    let count = 0
    for (const key of keys) {
      const slot = this.slots.get(key)
      if (slot?.job.state !== "dead") continue
      this.write(slot, next(slot.job))
      count++
    }
    return count
  }

  prune(limit: number, now: number): number {
    const { done } = this.heaps
    let count = 0
    for (; count < limit && done[0] !== undefined && done[0].job.due <= now; count++) this.write(done[0], undefined)
    return count
  }

  private held(hold: Hold): Slot | undefined {
    const slot = this.slots.get(hold.key)
    return slot?.job.state === "running" && slot.lease === hold.lease ? slot : undefined
  }

  private head(group: string): Slot | undefined {
    return this.groups.get(group)?.values().next().value
  }

  private enter(slot: Slot): void {
    const { group, state } = slot.job
    this.counts[state]++
    if (group !== null && Rules.isActive(slot.job)) {
      link(this.groups, group, slot)
      if (this.head(group) !== slot) return
    }
    Heap.add(this.heaps[state], slot)
  }

  private write(slot: Slot, next: Job | undefined): void {
    const { job } = slot
    const staysActive = next !== undefined && Rules.isActive(next)
    this.counts[job.state]--
    Heap.remove(this.heaps[job.state], slot)
    if (job.group !== null && Rules.isActive(job) && !staysActive) {
      const wasHead = this.head(job.group) === slot
      unlink(this.groups, job.group, slot)
      const successor = wasHead ? this.head(job.group) : undefined
      if (successor !== undefined) Heap.add(this.heaps.waiting, successor)
    }
    if (next === undefined) {
      this.slots.delete(job.key)
      for (const source of [job.source ?? "", ...(slot.extraSources?.keys() ?? [])]) unlink(this.sources, source, slot)
      return
    }
    if (staysActive && !Rules.isActive(job)) slot.order = ++this.arrivals
    slot.job = next
    this.enter(slot)
  }
}
