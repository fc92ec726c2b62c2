/** Jobs as rows of a SQL table: all that a store does with them, apart from the workers' exchange. */

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Enqueue, Job, JobChange, JobState, Jobs, Notice, Retract } from "../job.js"
import * as Notices from "../notices.js"
import * as Rules from "../rules.js"
import { ACTIVE } from "./schema.js"
import { nullable, type Row, type Session, text, type Value } from "./session.js"

/** The job of a row. */
export const jobOf = (row: Row): Job => ({
  key: text(row.key),
  payload: text(row.payload),
  source: nullable(row.source),
  group: nullable(row.grp),
  state: row.state === "held" ? "waiting" : (row.state as JobState),
  due: Number(row.due),
  since: Number(row.since),
  revision: Number(row.revision),
  lapses: Number(row.lapses),
  failures: Number(row.failures),
  failedAt: Number(row.failed_at),
  error: nullable(row.error),
  applied: nullable(row.applied),
})

/** The state of the row of a job that has just arrived. In a group it is held until `promote` finds it at the head. */
const arriving = (job: Job): string => (job.group !== null && job.state === "waiting" ? "held" : job.state)

/** Steps of a transaction on the jobs table. */
export interface Table {
  /** Shuts out, until the transaction ends, others who add jobs to this queue or change the lines of its groups. */
  readonly lockQueue: (queue: string) => Effect.Effect<unknown, StoreError>
  readonly lockRow: (queue: string, key: string) => Effect.Effect<Row | undefined, StoreError>
  /** Replaces the job of a locked row, or deletes it. Its group needs `promote` afterwards. */
  readonly write: (row: Row, next: Job | undefined) => Effect.Effect<unknown, StoreError>
  /** Lets the head of each group be claimed. */
  readonly promote: (queue: string, groups: Iterable<string | null>) => Effect.Effect<unknown, StoreError>
}

/** The steps on a session. */
export const makeTable = ({ statement, bulk, dialect, prefix }: Session): Table => {
  const jobs = `${prefix}jobs`
  const lock = statement("SELECT pg_advisory_xact_lock(hashtextextended(?, 0))")
  const select = statement(`SELECT * FROM ${jobs} WHERE queue = ? AND key = ? ${dialect.forUpdate}`)
  const remove = statement(`DELETE FROM ${jobs} WHERE id = ?`)
  const columns = `state = ?, lease = ?, payload = ?, source = ?, due = ?, since = ?, revision = ?, lapses = ?,
    failures = ?, failed_at = ?, error = ?, applied = ?`
  const update = statement(`UPDATE ${jobs} SET ${columns} WHERE id = ?`)
  const updateLast = statement(`UPDATE ${jobs} SET id = ${dialect.nextId(jobs)}, ${columns} WHERE id = ?`)
  const promote = bulk(
    `UPDATE ${jobs} SET state = 'waiting' WHERE state = 'held' AND id IN (
      SELECT (
        SELECT id FROM ${jobs} ${dialect.indexedBy(`${jobs}_group`)}
        WHERE queue = ? AND grp = line.column1 AND ${ACTIVE} ORDER BY id LIMIT 1
      ) FROM (VALUES %s) AS line)`,
    "(?)",
  )

  return {
    lockQueue: (queue) => (dialect.name === "postgres" ? lock(`${jobs}:${queue}`) : Effect.void),
    lockRow: (queue, key) => Effect.map(select(queue, key), ([row]) => row),
    write: (row, next) => {
      if (next === undefined) return remove(Number(row.id))
      const arrives = Rules.isActive(next) && !Rules.isActive(jobOf(row))
      return (arrives ? updateLast : update)(
        arrives || row.state === "held" ? arriving(next) : next.state,
        next.state === "running" ? nullable(row.lease) : null,
        next.payload,
        next.source,
        next.due,
        next.since,
        next.revision,
        next.lapses,
        next.failures,
        next.failedAt,
        next.error,
        next.applied,
        Number(row.id),
      )
    },
    promote: (queue, groups) =>
      promote(
        [...new Set(groups)].flatMap((group) => (group === null ? [] : [[group]])),
        [queue],
      ),
  }
}

/** Applies changes, inside a transaction that the caller has opened. */
export type Changes = (changes: ReadonlyArray<JobChange>) => Effect.Effect<void, StoreError>

/** Tells workers of a change once its transaction has committed. */
export type Announce = (queue: string, notice: Notice) => Effect.Effect<unknown, StoreError>

const rowOf = (change: Enqueue, now: number): ReadonlyArray<Value> => {
  const job = Rules.created(change, now)
  return [change.queue, job.key, job.payload, job.source, job.group, arriving(job), job.due, job.since, job.error]
}

/** Enqueues and retractions. Jobs with free keys are inserted in bulk; the rest go through the rules one by one. */
export const makeChanges = (
  { statement, bulk, dialect, prefix }: Session,
  table: Table,
  announce: Announce,
): Changes => {
  const jobs = `${prefix}jobs`
  const extraSources = `${prefix}spares`
  const findKeys = bulk(`SELECT key FROM ${jobs} WHERE queue = ? AND key IN (%s)`, "?")
  const insert = bulk(
    `INSERT INTO ${jobs} (queue, key, payload, source, grp, state, due, since, error) VALUES %s`,
    "(?, ?, ?, ?, ?, ?, ?, ?, ?)",
  )
  const findSource = statement(
    `SELECT * FROM ${jobs} ${dialect.indexedBy(`${jobs}_source`)}
    WHERE queue = ? AND source = ? AND source <> '' ORDER BY id ${dialect.forUpdate}`,
  )
  const addExtraSource = statement(
    `INSERT INTO ${extraSources} (queue, key, source, payload) VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING`,
  )
  const dropExtraSources = statement(`DELETE FROM ${extraSources} WHERE queue = ? AND source = ?`)
  const takeExtraSource = statement(
    `DELETE FROM ${extraSources} WHERE id = (SELECT id FROM ${extraSources} WHERE queue = ? AND key = ? ORDER BY id LIMIT 1)
    RETURNING source, payload`,
  )

  const enqueueTaken = Effect.fnUntraced(function* (change: Enqueue, now: number, groups: Set<string | null>) {
    const row = yield* table.lockRow(change.queue, change.key)
    if (row === undefined || Rules.isForgotten(jobOf(row), now)) {
      if (row !== undefined) yield* table.write(row, undefined)
      return yield* insert([rowOf(change, now)])
    }
    groups.add(nullable(row.grp))
    const next = Rules.enqueued(jobOf(row), change, now)
    if (next === "extra-source") yield* addExtraSource(change.queue, change.key, change.source ?? "", change.payload)
    else if (next !== "nothing") yield* table.write(row, next)
  })

  const retract = Effect.fnUntraced(function* (change: Retract, now: number, groups: Set<string | null>) {
    if (change.source === "") return
    yield* dropExtraSources(change.queue, change.source)
    for (const row of yield* findSource(change.queue, change.source)) {
      const job = jobOf(row)
      const [oldest] = yield* takeExtraSource(change.queue, job.key)
      const nextSource = oldest && { source: text(oldest.source), payload: text(oldest.payload) }
      groups.add(job.group)
      yield* table.write(row, Rules.retracted(job, nextSource, change, now))
    }
  })

  const applyTo = Effect.fnUntraced(function* (queue: string, changes: ReadonlyArray<JobChange>, now: number) {
    yield* table.lockQueue(queue)
    const keys = changes.flatMap((change) => (change._tag === "Enqueue" ? [[change.key]] : []))
    const taken = new Set((yield* findKeys(keys, [queue])).map((row) => text(row.key)))
    const groups = new Set<string | null>()
    const fresh: Array<ReadonlyArray<Value>> = []
    for (const change of changes) {
      if (change._tag === "Enqueue") groups.add(change.group ?? null)
      if (change._tag === "Enqueue" && !taken.has(change.key)) {
        taken.add(change.key)
        fresh.push(rowOf(change, now))
        continue
      }
      yield* insert(fresh.splice(0))
      yield* change._tag === "Enqueue" ? enqueueTaken(change, now, groups) : retract(change, now, groups)
    }
    yield* insert(fresh)
    yield* table.promote(queue, groups)
  })

  return Effect.fnUntraced(function* (changes) {
    const now = yield* Clock.currentTimeMillis
    // Queues are locked in one order by everyone, so that two commits cannot deadlock.
    for (const [queue, notice] of [...Notices.of(changes)].sort(([a], [b]) => (a < b ? -1 : 1))) {
      const own = changes.filter((change) => change.queue === queue)
      yield* applyTo(queue, own, now)
      yield* announce(queue, notice)
    }
  })
}

/** Looking into queues and tidying them: counts, dead letters and pruning. */
export const makeUpkeep = (
  { statement, atomic, dialect, prefix }: Session,
  table: Table,
  announce: Announce,
): Omit<Jobs, "apply" | "exchange" | "watch"> => {
  const jobs = `${prefix}jobs`
  const totals =
    dialect.name === "sqlite"
      ? `${prefix}counts`
      : `(SELECT queue, state, count(*) AS jobs FROM ${jobs} GROUP BY queue, state) AS totals`
  const get = statement(`SELECT * FROM ${jobs} WHERE queue = ? AND key = ?`)
  const counts = statement(`SELECT state, jobs FROM ${totals} WHERE queue = ?`)
  const queues = statement(`SELECT DISTINCT queue FROM ${totals} WHERE jobs > 0`)
  const dead = statement(
    `SELECT * FROM ${jobs} ${dialect.indexedBy(`${jobs}_dead`)}
    WHERE queue = ? AND state = 'dead' AND id > ? ORDER BY id LIMIT CAST(? AS BIGINT)`,
  )
  const prune = statement(
    `WITH old AS MATERIALIZED (
      SELECT id FROM ${jobs} WHERE queue = ? AND state = 'done' AND due <= ?
      ORDER BY due LIMIT CAST(? AS BIGINT) ${dialect.skipLocked})
    DELETE FROM ${jobs} WHERE id IN (SELECT id FROM old) RETURNING id`,
  )

  const replaceDead = Effect.fnUntraced(function* (
    queue: string,
    keys: ReadonlyArray<string>,
    next: (job: Job, now: number) => Job | undefined,
  ) {
    const now = yield* Clock.currentTimeMillis
    yield* table.lockQueue(queue)
    const groups: Array<string | null> = []
    for (const key of keys) {
      const row = yield* table.lockRow(queue, key)
      if (row?.state !== "dead") continue
      yield* table.write(row, next(jobOf(row), now))
      groups.push(nullable(row.grp))
    }
    yield* table.promote(queue, groups)
    return groups.length
  })

  return {
    get: (queue, key) => Effect.map(get(queue, key), ([row]) => row && jobOf(row)),
    counts: (queue) =>
      Effect.map(counts(queue), (rows) => {
        const total = { waiting: 0, running: 0, done: 0, dead: 0 }
        for (const row of rows) total[row.state === "held" ? "waiting" : (row.state as JobState)] += Number(row.jobs)
        return total
      }),
    queues: Effect.map(queues(), (rows) => rows.map((row) => text(row.queue)).sort()),
    dead: (queue, { limit, after }) =>
      Effect.map(dead(queue, Number(after ?? 0), limit + 1), (rows) => ({
        jobs: rows.slice(0, limit).map(jobOf),
        next: rows.length > limit ? String(rows[limit - 1]?.id) : undefined,
      })),
    retry: (queue, keys) => atomic(Effect.zipLeft(replaceDead(queue, keys, Rules.restarted), announce(queue, "work"))),
    purge: (queue, keys) => atomic(replaceDead(queue, keys, () => undefined)),
    prune: (queue, limit) =>
      Effect.flatMap(Clock.currentTimeMillis, (now) => Effect.map(prune(queue, now, limit), (rows) => rows.length)),
  }
}
