/** The usual exchange as one Postgres statement, where the general way takes six round trips. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Exchange, Job, Settlement } from "../job.js"
import * as Rules from "../rules.js"
import { toColumn } from "../text.js"
import type { Session } from "./session.js"
import { jobOf } from "./table.js"

/** Settles and gives the claimed jobs, or does nothing and gives undefined. */
export type Shortcut = (request: Exchange) => Effect.Effect<ReadonlyArray<Job> | undefined, StoreError>

/** A statement does not see its own writes, so it can only settle jobs that make no other job claimable. */
const isFinal = ({ state, group }: Settlement): boolean => group === null && (state === "done" || state === "dead")

const escaped = (_: string, value: unknown): unknown => (typeof value === "string" ? toColumn(value) : value)

/** The shortcut on a session. It gives up if a hold was lost or a job was revised. */
export const make = ({ statement, prefix }: Session): Shortcut => {
  const jobs = `${prefix}jobs`
  const due = (state: string): string =>
    `SELECT * FROM (
      SELECT * FROM ${jobs} WHERE queue = $1 AND state = '${state}' AND due <= $4
      ${state === "running" ? "AND id <> ALL (ARRAY(SELECT id FROM held))" : ""}
      ORDER BY due, id LIMIT $5 FOR UPDATE SKIP LOCKED) AS ${state}`
  const exchange = statement(
    `WITH held AS MATERIALIZED (
      SELECT job.id, v.* FROM json_to_recordset($2) AS v (key TEXT, lease TEXT, revision INTEGER, state TEXT,
        due FLOAT8, failures INTEGER, "failedAt" FLOAT8, error TEXT, applied TEXT),
      LATERAL (
        SELECT id FROM ${jobs} WHERE queue = $1 AND key = v.key AND lease = v.lease AND revision = v.revision FOR UPDATE
      ) AS job
    ), checked AS MATERIALIZED (
      SELECT count(*) = $3 AS whole FROM held
    ), settled AS (
      UPDATE ${jobs} AS job SET lease = NULL, lapses = 0, state = held.state, due = held.due, failures = held.failures,
        failed_at = held."failedAt", error = held.error, applied = held.applied
      FROM held WHERE job.id = held.id AND job.id = ANY (ARRAY(SELECT id FROM held, checked WHERE whole))
    ), due AS MATERIALIZED (
      SELECT * FROM (${due("running")} UNION ALL ${due("waiting")}) AS claimable WHERE (SELECT whole FROM checked) LIMIT $5
    ), taken AS (
      UPDATE ${jobs} SET lapses = lapses + CASE state WHEN 'running' THEN 1 ELSE 0 END, state = 'running', lease = $6, due = $7
      WHERE id = ANY (ARRAY(SELECT id FROM due))
    )
    SELECT * FROM checked LEFT JOIN due ON true ORDER BY state, due.due, id`,
  )

  return Effect.fnUntraced(function* ({ queue, settle, renew, claim, lease, leaseFor }) {
    if (renew.length > 0 || !settle.every(isFinal)) return undefined
    const now = yield* Clock.currentTimeMillis
    const until = now + leaseFor
    const rows = yield* exchange(queue, JSON.stringify(settle, escaped), settle.length, now, claim, lease, until)
    if (!rows[0]?.whole) return undefined
    return rows.flatMap((row) => (row.id === null ? [] : [Rules.claimed(jobOf(row), until)]))
  })
}
