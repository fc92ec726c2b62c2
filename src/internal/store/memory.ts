/** A store that lives as long as its process. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { JobChange, Jobs } from "./job.js"
import { MemoryQueue } from "./memoryQueue.js"
import * as Notices from "./notices.js"
import * as Rules from "./rules.js"
import { ConflictError, type Service, type Versioned } from "./service.js"

interface Stored extends Versioned {
  readonly entries: Map<string, string>
}

const sorted = <A>(map: ReadonlyMap<string, A>): Array<[string, A]> => [...map].sort(([a], [b]) => (a < b ? -1 : 1))

/** A new, empty store. */
export const make: Effect.Effect<Service> = Effect.sync(() => {
  const records = new Map<string, Stored>()
  const queues = new Map<string, MemoryQueue>()
  const notices = Notices.make()

  const queueOf = (name: string): MemoryQueue => {
    const queue = queues.get(name) ?? new MemoryQueue()
    queues.set(name, queue)
    return queue
  }

  const withQueue = <A>(name: string, use: (queue: MemoryQueue, now: number) => A): Effect.Effect<A> =>
    Effect.map(Clock.currentTimeMillis, (now) => use(queueOf(name), now))

  const apply = (changes: ReadonlyArray<JobChange>, now: number): void => {
    for (const change of changes) {
      if (change._tag === "Enqueue") queueOf(change.queue).enqueue(change, now)
      else queueOf(change.queue).retract(change, now)
    }
    for (const [queue, notice] of Notices.of(changes)) notices.notify(queue, notice)
  }

  const jobs: Jobs = {
    apply: (changes) => Effect.map(Clock.currentTimeMillis, (now) => apply(changes, now)),
    exchange: (request) => withQueue(request.queue, (queue, now) => queue.exchange(request, now)),
    get: (name, key) => withQueue(name, (queue) => queue.get(key)),
    counts: (name) => withQueue(name, (queue) => ({ ...queue.counts })),
    queues: Effect.sync(() => sorted(queues).flatMap(([name, queue]) => (queue.isEmpty ? [] : [name]))),
    dead: (name, page) => withQueue(name, (queue) => queue.dead(page.limit, page.after)),
    retry: (name, keys) =>
      withQueue(name, (queue, now) => {
        const count = queue.replaceDead(keys, (job) => Rules.restarted(job, now))
        notices.notify(name, "work")
        return count
      }),
    purge: (name, keys) => withQueue(name, (queue) => queue.replaceDead(keys, () => undefined)),
    prune: (name, limit) => withQueue(name, (queue, now) => queue.prune(limit, now)),
    watch: notices.watch,
  }

  return {
    read: (name) =>
      Effect.sync(() =>
        Option.map(Option.fromNullable(records.get(name)), ({ version, value }) => ({ version, value })),
      ),
    entries: (name) =>
      Effect.sync(() =>
        sorted<string>(records.get(name)?.entries ?? new Map()).map(([key, value]) => ({ key, value })),
      ),
    entry: (name, key) => Effect.sync(() => Option.fromNullable(records.get(name)?.entries.get(key))),
    commit: ({ name, version, value, put = [], remove = [], jobs = [] }) =>
      Effect.flatMap(Clock.currentTimeMillis, (now) => {
        const record = records.get(name)
        if ((record?.version ?? 0) !== version) return new ConflictError({ record: name, expected: version })
        const entries = record?.entries ?? new Map<string, string>()
        for (const key of remove) entries.delete(key)
        for (const entry of put) entries.set(entry.key, entry.value)
        records.set(name, { version: version + 1, value, entries })
        apply(jobs, now)
        return Effect.void
      }),
    list: (prefix) =>
      Effect.sync(() =>
        sorted(records).flatMap(([name, { version, value }]) =>
          name.startsWith(prefix) ? [{ name, version, value }] : [],
        ),
      ),
    delete: (name) => Effect.sync(() => void records.delete(name)),
    transaction: undefined,
    jobs,
  }
})
