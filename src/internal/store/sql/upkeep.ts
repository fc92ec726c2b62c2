/** Looking into SQL queues and tidying them: counts, dead letters and pruning. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Job, JobState, Jobs } from "../job.js"
import * as Rules from "../rules.js"
import type { Announce } from "./changes.js"
import { nullable, type Session, text } from "./session.js"
import { jobOf, type Table } from "./table.js"

/** The upkeep on a session. */
export const make = (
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
