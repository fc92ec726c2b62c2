import { SqlClient } from "@effect/sql"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { expect, it } from "@effect/vitest"
import * as SqlStore from "chainwarden/SqlStore"
import { Effect } from "effect"
import * as Kit from "../../src/internal/store/conformance/kit.js"

const NARROW =
  /^SEARCH \S+ USING (INTEGER PRIMARY KEY \(rowid=\?\)|.*\(\w+=\? AND (key|grp|source|state)>?=?\?|.*jobs_dead)/

// SQLite picks another plan as a list of values grows, and a bad one costs a pass over the whole queue for each job.
it.live("no batch of any size makes SQLite go through a queue", () =>
  Effect.gen(function* () {
    const sql = yield* SqlClient.SqlClient
    const connection = yield* Effect.scoped(sql.reserve)
    const seen = new Map<string, ReadonlyArray<unknown>>()
    const { execute } = connection
    Object.assign(connection, {
      execute: (text: string, values: ReadonlyArray<unknown>) => {
        seen.set(text, values)
        return execute(text, values, undefined)
      },
    })
    const store = yield* SqlStore.make()
    const kit = Kit.make(store)

    const keys = Array.from({ length: 511 }, (_, at) => `${at}`)
    const jobs = keys.map((key) => Kit.enqueue(key, { group: key, source: key }))
    yield* store.commit({ name: "a", version: 0, value: "", remove: keys, jobs })
    expect(yield* store.entries("a", "block:7:")).toEqual([])
    const held = yield* kit.claim(1000)
    yield* kit.apply(Kit.enqueue("1", { source: "spare" }), Kit.retract("1"))
    yield* kit.exchange({ renew: held })
    yield* kit.exchange({ settle: held.map((job) => Kit.settlement(job, { due: 0 })) })
    yield* Effect.all([store.jobs.dead(Kit.queue, { limit: 1 }), store.jobs.prune(Kit.queue, 1000)])

    const steps = new Set<string>()
    for (const [text, values] of seen) {
      for (const { detail } of yield* execute(`EXPLAIN QUERY PLAN ${text}`, values, undefined)) {
        if (/^\w+ chainwarden_(jobs|spares|entries)/.test(detail))
          steps.add(NARROW.test(detail) ? "narrow" : `${detail} in ${text.slice(0, 50)} x${values.length}`)
      }
    }
    expect([...steps]).toEqual(["narrow"])
  }).pipe(Effect.provide(SqliteClient.layer({ filename: ":memory:" }))),
)
