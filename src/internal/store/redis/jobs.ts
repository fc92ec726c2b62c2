/** Queues in Redis: what their scripts are given, and what the replies mean. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Job, JobChange, Jobs } from "../job.js"
import * as Notices from "../notices.js"
import { fromColumn } from "../text.js"
import * as Scripts from "./scripts.js"
import { type Session, time } from "./session.js"

type Described = readonly [key: string, json: string, payload: string]

type Exchanged = readonly [
  refused: ReadonlyArray<string>,
  renewed: ReadonlyArray<readonly [key: string, orphaned: number]>,
  claimed: ReadonlyArray<Described>,
  nextDue: string | null,
]

const nullable = (text: string | undefined): string | null => (text === undefined ? null : fromColumn(text))

const jobOf = ([key, json, payload]: Described): Job => {
  const stored = JSON.parse(json) as Partial<Record<keyof Job, string>>
  return {
    key: fromColumn(key),
    payload: fromColumn(payload),
    source: nullable(stored.source),
    group: nullable(stored.group),
    state: stored.state as Job["state"],
    due: Number(stored.due),
    since: Number(stored.since),
    revision: Number(stored.revision),
    lapses: Number(stored.lapses),
    failures: Number(stored.failures),
    failedAt: Number(stored.failedAt),
    error: nullable(stored.error),
    applied: nullable(stored.applied),
  }
}

const inputOf = (change: JobChange, now: number): object => {
  const common = { source: change.source ?? "", due: time(now + (change.delay ?? 0)) }
  return change._tag === "Retract"
    ? common
    : { ...common, key: change.key, payload: change.payload, group: change.group, dead: change.dead }
}

/** Job changes as a part of a script's call. */
export interface Batch {
  readonly keys: ReadonlyArray<string>
  readonly input: (now: number) => object
  /** Wakes this process's workers, once the script has written. */
  readonly announce: Effect.Effect<void>
}

/** The batch of some changes. */
export const batchOf = ({ layout, notify }: Session, changes: ReadonlyArray<JobChange>): Batch => {
  const notices = [...Notices.of(changes)]
  return {
    keys: notices.flatMap(([queue]) => layout.queue(queue)),
    input: (now) => ({
      queues: notices.map(([name, notice]) => ({
        name,
        notice,
        changes: changes.filter((change) => change.queue === name).map((change) => inputOf(change, now)),
      })),
    }),
    announce: Effect.sync(() => {
      for (const [queue, notice] of notices) notify(queue, notice)
    }),
  }
}

/** The job half of a store. */
export const make = (session: Session): Jobs => {
  const { run, layout, notify } = session
  const on = <A>(queue: string, script: Scripts.Script, input: object = {}): Effect.Effect<A, StoreError> =>
    run<A>(script, layout.queue(queue), { queue, ...input })

  return {
    apply: (changes) => {
      const batch = batchOf(session, changes)
      return Effect.zipRight(run(Scripts.apply, batch.keys, batch.input), batch.announce)
    },
    exchange: ({ queue, settle, renew, claim, lease, leaseFor }) =>
      run<Exchanged>(Scripts.exchange, layout.queue(queue), (now) => ({
        queue,
        settle: settle.map((one) => ({ ...one, due: time(one.due), failedAt: time(one.failedAt) })),
        renew: renew.map(({ key, lease }) => ({ key, lease })),
        claim,
        lease,
        leaseEnd: time(now + leaseFor),
      })).pipe(
        Effect.map(([refused, renewed, claimed, nextDue]) => ({
          refused: refused.map(fromColumn),
          renewed: renewed.map(([key, orphaned]) => ({ key: fromColumn(key), orphaned: Number(orphaned) === 1 })),
          claimed: claimed.map(jobOf),
          nextDue: nextDue === null ? undefined : Number(nextDue),
        })),
      ),
    get: (queue, key) =>
      Effect.map(on<Described | null>(queue, Scripts.get, { key }), (found) =>
        found === null ? undefined : jobOf(found),
      ),
    counts: (queue) =>
      Effect.map(on<ReadonlyArray<number>>(queue, Scripts.counts), (reply) => {
        const [all = 0, running = 0, done = 0, dead = 0] = reply.map(Number)
        return { waiting: all - running - done - dead, running, done, dead }
      }),
    queues: Effect.map(run<ReadonlyArray<string>>(Scripts.queues, []), (names) => names.map(fromColumn).sort()),
    dead: (queue, { limit, after = "0" }) =>
      on<ReadonlyArray<readonly [string, Described]>>(queue, Scripts.dead, { after, limit: limit + 1 }).pipe(
        Effect.map((found) => ({
          jobs: found.slice(0, limit).map(([, job]) => jobOf(job)),
          next: found.length > limit ? found[limit - 1]?.[0] : undefined,
        })),
      ),
    retry: (queue, keys) =>
      on(queue, Scripts.retry, { keys }).pipe(
        Effect.tap(() => notify(queue, "work")),
        Effect.map(Number),
      ),
    purge: (queue, keys) => Effect.map(on(queue, Scripts.purge, { keys }), Number),
    prune: (queue, limit) => Effect.map(on(queue, Scripts.prune, { limit }), Number),
    watch: session.watch,
  }
}
