/** Enqueues and retractions in SQL. Jobs with free keys are inserted in bulk; the rest go through the rules one by one. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Enqueue, JobChange, Notice, Retract } from "../job.js"
import * as Notices from "../notices.js"
import * as Rules from "../rules.js"
import { nullable, type Session, text, type Value } from "./session.js"
import { arriving, jobOf, type Table } from "./table.js"

/** Applies changes, inside a transaction that the caller has opened. */
export type Changes = (changes: ReadonlyArray<JobChange>) => Effect.Effect<void, StoreError>

/** Tells workers of a change once its transaction has committed. */
export type Announce = (queue: string, notice: Notice) => Effect.Effect<unknown, StoreError>

const rowOf = (change: Enqueue, now: number): ReadonlyArray<Value> => {
  const job = Rules.created(change, now)
  return [change.queue, job.key, job.payload, job.source, job.group, arriving(job), job.due, job.since, job.error]
}

/** The changes on a session. */
export const make = ({ statement, bulk, dialect, prefix }: Session, table: Table, announce: Announce): Changes => {
  const jobs = `${prefix}jobs`
  const spares = `${prefix}spares`
  const findKeys = bulk(`SELECT key FROM ${jobs} WHERE queue = ? AND key IN (%s)`, "?")
  const insert = bulk(
    `INSERT INTO ${jobs} (queue, key, payload, source, grp, state, due, since, error) VALUES %s`,
    "(?, ?, ?, ?, ?, ?, ?, ?, ?)",
  )
  const findSource = statement(
    `SELECT * FROM ${jobs} ${dialect.indexedBy(`${jobs}_source`)}
    WHERE queue = ? AND source = ? AND source <> '' ORDER BY id ${dialect.forUpdate}`,
  )
  const addSpare = statement(
    `INSERT INTO ${spares} (queue, key, source, payload) VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING`,
  )
  const dropSpares = statement(`DELETE FROM ${spares} WHERE queue = ? AND source = ?`)
  const takeSpare = statement(
    `DELETE FROM ${spares} WHERE id = (SELECT id FROM ${spares} WHERE queue = ? AND key = ? ORDER BY id LIMIT 1)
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
    if (next === "spare") yield* addSpare(change.queue, change.key, change.source ?? "", change.payload)
    else if (next !== "nothing") yield* table.write(row, next)
  })

  const retract = Effect.fnUntraced(function* (change: Retract, now: number, groups: Set<string | null>) {
    if (change.source === "") return
    yield* dropSpares(change.queue, change.source)
    for (const row of yield* findSource(change.queue, change.source)) {
      const job = jobOf(row)
      const [spare] = yield* takeSpare(change.queue, job.key)
      const heir = spare && { source: text(spare.source), payload: text(spare.payload) }
      groups.add(job.group)
      yield* table.write(row, Rules.retracted(job, heir, change, now))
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
