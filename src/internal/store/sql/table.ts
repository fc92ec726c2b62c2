/** Jobs as rows: reading one, writing what the rules made of it, and keeping each group's line. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Job, JobState } from "../job.js"
import * as Rules from "../rules.js"
import { ACTIVE } from "./schema.js"
import { nullable, type Row, type Session, text } from "./session.js"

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
export const arriving = (job: Job): string => (job.group !== null && job.state === "waiting" ? "held" : job.state)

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
export const make = ({ statement, bulk, dialect, prefix }: Session): Table => {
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
