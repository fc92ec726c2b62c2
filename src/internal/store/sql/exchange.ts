/** The workers' round trip in SQL. It takes a few statements, however many jobs it moves. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StoreError } from "../error.js"
import type { Exchange, Exchanged, Job, Jobs, Settlement } from "../job.js"
import * as Rules from "../rules.js"
import { toColumn } from "../text.js"
import { jobOf, type Table } from "./jobs.js"
import { nullable, type Row, type Session, text } from "./session.js"

/** Settles and gives the claimed jobs, or does nothing and gives undefined. */
type Shortcut = (request: Exchange) => Effect.Effect<ReadonlyArray<Job> | undefined, StoreError>

/** A statement does not see its own writes, so it can only settle jobs that make no other job claimable. */
const isFinal = ({ state, group }: Settlement): boolean => group === null && (state === "done" || state === "dead")

const escaped = (_: string, value: unknown): unknown => (typeof value === "string" ? toColumn(value) : value)

/**
 * The usual exchange as one Postgres statement, where the general way takes six round trips. It gives up if a lease was
 * lost or a job was revised.
 */
const makeShortcut = ({ statement, prefix }: Session): Shortcut => {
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

/** SQLite answers without ever leaving the call stack, so a long backlog would starve sockets and timers. */
const letEventLoopTurn: Effect.Effect<void> = Effect.async((resume) => {
  const turn = setImmediate(() => resume(Effect.void))
  return Effect.sync(() => clearImmediate(turn))
})

/** The exchange on a session. */
export const make = (session: Session, table: Table): Jobs["exchange"] => {
  const { statement, bulk, atomic, dialect, prefix } = session
  const jobs = `${prefix}jobs`
  const time = "CAST(? AS DOUBLE PRECISION)"
  const integer = "CAST(? AS INTEGER)"
  const held = "queue = v.column1 AND key = v.column2 AND lease = v.column3"
  const settleUnrevised = bulk(
    `UPDATE ${jobs} SET lease = NULL, lapses = 0, state = v.column5, due = v.column6, failures = v.column7,
      failed_at = v.column8, error = v.column9, applied = v.column10
    FROM (VALUES %s) AS v WHERE ${held} AND revision = v.column4 RETURNING key`,
    `(?, ?, ?, ${integer}, ?, ${time}, ${integer}, ${time}, ?, ?)`,
  )
  const renew = bulk(
    `UPDATE ${jobs} SET due = ? FROM (VALUES %s) AS v WHERE ${held} RETURNING key, source`,
    "(?, ?, ?)",
  )
  const inState = (state: string): string =>
    `FROM ${jobs} ${dialect.indexedBy(`${jobs}_due`)} WHERE queue = ? AND state = '${state}'`
  const due = ["running", "waiting"].map((state) =>
    statement(`SELECT * ${inState(state)} AND due <= ? ORDER BY due, id LIMIT ${integer} ${dialect.skipLocked}`),
  )
  const take = bulk(
    `UPDATE ${jobs} SET lapses = lapses + CASE state WHEN 'running' THEN 1 ELSE 0 END, state = 'running', lease = ?, due = ?
    WHERE id IN (%s)`,
    "?",
  )
  const earliest = statement(
    `SELECT min(due) AS due FROM (
      SELECT min(due) AS due ${inState("running")} UNION ALL SELECT min(due) ${inState("waiting")}) AS earliest`,
  )

  const nextDue = ({ queue, claim }: Exchange, claimed: number): Effect.Effect<number | undefined, StoreError> =>
    claimed < claim
      ? Effect.map(earliest(queue, queue), ([row]) => (row?.due === null ? undefined : Number(row?.due)))
      : Effect.succeed(undefined)

  const settle = Effect.fnUntraced(function* ({ queue, settle }: Exchange, now: number) {
    const groups = settle.map((settlement) => settlement.group)
    if (groups.some((group) => group !== null)) yield* table.lockQueue(queue)
    const rows = yield* settleUnrevised(
      settle
        .filter((it) => it.state !== "gone")
        .map((it) => [
          queue,
          it.key,
          it.lease,
          it.revision,
          it.state,
          it.due,
          it.failures,
          it.failedAt,
          it.error,
          it.applied,
        ]),
    )
    const settled = new Set(rows.map((row) => text(row.key)))
    const refused: Array<string> = []
    for (const settlement of settle) {
      if (settled.has(settlement.key)) continue
      const row = yield* table.lockRow(queue, settlement.key)
      if (row === undefined || nullable(row.lease) !== settlement.lease) refused.push(settlement.key)
      else yield* table.write(row, Rules.settled(jobOf(row), settlement, now))
    }
    yield* table.promote(queue, groups)
    return refused
  })

  const exchange = Effect.fnUntraced(function* (request: Exchange) {
    const { queue } = request
    const now = yield* Clock.currentTimeMillis
    const until = now + request.leaseFor
    const refused = request.settle.length === 0 ? [] : yield* settle(request, now)
    const holds = request.renew.map((hold) => [queue, hold.key, hold.lease])
    const renewed = (yield* renew(holds, [until])).map((row) => ({ key: text(row.key), orphaned: row.source === null }))
    let rows: ReadonlyArray<Row> = []
    for (const find of due) {
      if (rows.length < request.claim) rows = rows.concat(yield* find(queue, now, request.claim - rows.length))
    }
    const ids = rows.map((row) => [Number(row.id)])
    yield* take(ids, [request.lease, until])
    const claimed = rows.map((row) => Rules.claimed(jobOf(row), until))
    return { refused, renewed, claimed, nextDue: yield* nextDue(request, claimed.length) } satisfies Exchanged
  })

  if (dialect.name === "sqlite") return (request) => Effect.zipRight(letEventLoopTurn, atomic(exchange(request)))
  const shortcut = makeShortcut(session)
  return Effect.fnUntraced(function* (request) {
    const claimed = yield* shortcut(request)
    if (claimed === undefined) return yield* atomic(exchange(request))
    // The jobs are claimed by now, and must reach their workers. A fault that lasts fails the next exchange.
    const next = yield* Effect.orElseSucceed(nextDue(request, claimed.length), () => undefined)
    return { refused: [], renewed: [], claimed, nextDue: next }
  })
}
