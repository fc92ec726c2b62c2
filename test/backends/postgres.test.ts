import { inspect } from "node:util"
import { SqlClient } from "@effect/sql"
import { PgClient } from "@effect/sql-pg"
import { expect } from "@effect/vitest"
import { Store } from "chainwarden"
import * as PgStore from "chainwarden/PgStore"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Config, ConfigProvider, Context, Effect, Fiber, Layer, Redacted, Stream, String as Text } from "effect"
import * as Kit from "../../src/internal/store/conformance/kit.js"
import { proxy } from "../support/anvil.js"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { eventually, fresh, opened, range, scenario, shared, spawned } from "./support.js"

const job = (key: string) => ({ _tag: "Enqueue", queue: "q", key, payload: "" }) as const
const claim = (count: number, lease: string) => ({
  queue: "q",
  settle: [],
  renew: [],
  claim: count,
  lease,
  leaseFor: 1e6,
})

describeWith("postgres", "PgStore", () => {
  const server = shared(postgres())
  const open = (options: Partial<PgStore.Options> = {}) =>
    Effect.map(Layer.build(PgStore.layer({ url: server().url, prefix: fresh(), ...options })), (context) => {
      const store = Context.get(context, Store.Store)
      return { store, transaction: store.transaction!, sql: Context.get(context, SqlClient.SqlClient) }
    })

  scenario("two processes that migrate at once both open the store", function* () {
    const start = (name: string) => spawned(new URL("opener.ts", import.meta.url), [server().url, name])
    const both = [yield* start("a"), yield* start("b")]
    for (const one of both) yield* one.says("ready")
    const { sql } = yield* open()
    for (const prefix of range(2).map(fresh)) {
      // A table of the same name, not yet committed, holds both up until they are in the midst of migrating.
      const blocked = sql`SELECT 1 FROM pg_locks WHERE NOT granted`
      yield* Effect.gen(function* () {
        yield* sql.unsafe(`CREATE TABLE ${prefix}jobs ()`)
        for (const one of both) one.child.stdin.write(`${prefix}\n`)
        yield* eventually(blocked, (locks) => locks.length === 2)
        yield* Effect.fail("roll back")
      }).pipe(sql.withTransaction, Effect.ignore)
      for (const one of both) yield* one.says(`opened ${prefix}`)
      expect(yield* sql.unsafe(`SELECT version FROM ${prefix}format`)).toEqual([{ version: 1 }])
      expect(yield* sql.unsafe(`SELECT name FROM ${prefix}records ORDER BY 1`)).toEqual([{ name: "a" }, { name: "b" }])
    }
  })

  scenario("a newer format is refused untouched", function* () {
    const url = yield* server().createDatabase
    const { sql } = yield* open({ url })
    yield* sql`CREATE TABLE chainwarden_format AS SELECT 2 AS version`
    expect(yield* Effect.flip(opened(PgStore.layer({ url })))).toMatchObject({ reason: "newer-format" })
    const tables = yield* sql`SELECT tablename FROM pg_tables WHERE tablename LIKE 'chainwarden%'`
    expect(tables).toEqual([{ tablename: "chainwarden_format" }])
    expect(yield* sql`SELECT * FROM chainwarden_format`).toEqual([{ version: 2 }])
  })

  scenario("it shares the application's client and transactions, whatever that does to names", function* () {
    const client = PgClient.layer({ url: Redacted.make(server().url), transformResultNames: Text.snakeToCamel })
    const context = yield* Layer.build(Layer.provideMerge(PgStore.layerShared({ prefix: fresh() }), client))
    const [{ jobs }, sql] = [Context.get(context, Store.Store), Context.get(context, SqlClient.SqlClient)]
    yield* Effect.ignore(sql.withTransaction(Effect.zipRight(jobs.apply([job("undone")]), Effect.fail("no"))))
    yield* sql.withTransaction(jobs.apply([job("kept")]))
    expect((yield* jobs.exchange(claim(9, "l"))).claimed).toMatchObject([{ key: "kept", failedAt: 0 }])
  })

  scenario("a claim passes over the jobs that an open transaction is claiming", function* () {
    const { store, transaction } = yield* open()
    yield* store.jobs.apply([job("a"), job("b")])
    const claiming = yield* Effect.makeLatch()
    yield* Effect.fork(transaction(Effect.all([store.jobs.exchange(claim(1, "l")), claiming.open, Effect.never])))
    yield* claiming.await
    expect((yield* store.jobs.exchange(claim(9, "m"))).claimed).toMatchObject([{ key: "b" }])
  })

  scenario("an exchange reads no more for a backlog, with statistics or without", function* () {
    const prefix = fresh()
    const { store, transaction, sql } = yield* open({ prefix })
    const kit = Kit.make(store)
    yield* sql.unsafe(`ALTER TABLE ${prefix}jobs SET (autovacuum_enabled = false)`)
    yield* sql.unsafe(`INSERT INTO ${prefix}jobs (queue, key, source, state, due, since, payload)
      SELECT 'q', n, '', 'waiting', 0, 0, '' FROM generate_series(1, 30000) AS n`)
    const read = Effect.map(
      sql`SELECT seq_tup_read + idx_tup_fetch AS n FROM pg_stat_xact_user_tables WHERE relname = ${`${prefix}jobs`}`,
      ([row]) => Number(row!.n),
    )
    const rowsRead = Effect.gen(function* () {
      const before = yield* read
      const [quick, general] = [yield* kit.claim(10), yield* kit.claim(10)]
      yield* kit.exchange({ settle: quick.map((one) => Kit.settlement(one)), claim: 10 })
      yield* kit.exchange({ renew: general, claim: 10 })
      yield* kit.exchange({ settle: general.map((one) => Kit.settlement(one, { state: "waiting" })) })
      yield* kit.apply(
        ...quick.map(({ key }) => Kit.enqueue(`new${key}`, { group: key, source: key })),
        Kit.retract("1"),
      )
      return (yield* read) - before
    }).pipe(transaction)
    expect(yield* rowsRead).toBeLessThan(1000)
    yield* sql.unsafe(`ANALYZE ${prefix}jobs`)
    expect(yield* rowsRead).toBeLessThan(1000)
  })

  scenario("a read that is interrupted while it waits for the pool loses no connection", function* () {
    const { store, transaction } = yield* open({ maxConnections: 1 })
    const [inside, gate] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const holder = yield* Effect.fork(transaction(Effect.zipRight(inside.open, gate.await)))
    yield* inside.await
    yield* Effect.timeoutOption(store.list(""), 10)
    yield* gate.open
    yield* Fiber.join(holder)
    expect(yield* store.list("")).toEqual([])
  })

  scenario("the locks of a process that has gone silent are freed, and those of a slow handler are not", function* () {
    const prefix = fresh()
    const link = yield* proxy(server())
    const url = server().url.replace(`:${server().port}`, `:${link.port}`)
    const [first, second] = [yield* open({ url, prefix, timeout: 2000 }), yield* open({ prefix })]
    const write = (store: Store.Service, version: number, value: string) => store.commit({ name: "a", version, value })
    yield* first.transaction(Effect.zipRight(write(first.store, 0, "slow"), Effect.sleep(2500)))

    const silent = yield* Effect.makeLatch()
    const steps = Effect.all([write(first.store, 1, "silent"), link.freeze, silent.open, Effect.never])
    yield* Effect.fork(first.transaction(steps))
    yield* silent.await
    yield* write(second.store, 1, "next")
    expect(yield* second.store.list("")).toEqual([{ name: "a", version: 2, value: "next" }])
  })

  scenario("a handler's own statement may take longer than the store's", function* () {
    const { sql, transaction } = yield* open({ timeout: 1500 })
    expect(yield* transaction(sql`SELECT 1 AS slept FROM pg_sleep(2.2)`)).toEqual([{ slept: 1 }])
  })

  scenario("the application's statement fails on a silent connection, which is replaced", function* () {
    const link = yield* proxy(server())
    const url = server().url.replace(`:${server().port}`, `:${link.port}`)
    const { sql, transaction } = yield* open({ url, timeout: 1000, maxConnections: 1 })
    const frozen = Effect.zipRight(link.freeze, sql`SELECT 1`)
    const ways: ReadonlyArray<Effect.Effect<unknown, unknown>> = [
      frozen,
      sql.withTransaction(frozen),
      transaction(frozen),
    ]
    for (const way of ways) {
      expect((yield* Effect.exit(way))._tag).toBe("Failure")
      expect(yield* sql`SELECT 2 AS n`).toEqual([{ n: 2 }])
    }
  })

  scenario("the application's client does what a PgClient does", function* () {
    const context = yield* Layer.build(PgStore.layer({ url: server().url, prefix: fresh(), timeout: 1000 }))
    const sql: PgClient.PgClient = Context.get(context, PgClient.PgClient)
    expect(yield* sql`SELECT ${sql.json({ a: 1 })}::jsonb AS j FROM pg_sleep(1.5)`).toEqual([{ j: { a: 1 } }])
    expect(yield* Stream.runCount(sql`SELECT generate_series(1, 300)`.stream)).toBe(300)
    const write = sql.withTransaction(Effect.zipRight(sql`SET TRANSACTION READ ONLY`, sql`CREATE TABLE never ()`))
    expect(yield* Effect.flip(write)).toMatchObject({ _tag: "SqlError" })
  })

  scenario("a connection that has become read-only is replaced", function* () {
    const { store, sql } = yield* open({ maxConnections: 1 })
    yield* sql`SET default_transaction_read_only = on`
    const commit = store.commit({ name: "a", version: 0, value: "" })
    expect(yield* Effect.flip(commit)).toMatchObject({ reason: "unavailable" })
    yield* commit
  })

  scenario("joins no transaction on another database", function* () {
    const { store, sql, transaction } = yield* open()
    yield* sql`CREATE DATABASE elsewhere`
    const elsewhere = yield* open({ url: server().url.replace(/postgres$/, "elsewhere") })
    const local = yield* opened(SqliteStore.layer({ filename: ":memory:" }))
    yield* elsewhere.transaction(store.jobs.apply([job("a")]))
    yield* elsewhere.sql.withTransaction(store.jobs.apply([job("b")]))
    yield* local.transaction(store.jobs.apply([job("c")]))
    yield* transaction(local.jobs.apply([job("d")]))
    yield* Effect.flip(sql.withTransaction(Effect.zipRight(store.jobs.apply([job("e")]), Effect.fail("no"))))
    expect([(yield* store.jobs.counts("q")).waiting, (yield* local.jobs.counts("q")).waiting]).toEqual([3, 1])
  })

  scenario("takes a password with a space and an escape", function* () {
    const { sql } = yield* open()
    yield* sql`CREATE ROLE spaced LOGIN SUPERUSER PASSWORD 'a b/c'`
    const { store } = yield* open({ url: `postgres://spaced:a b%2Fc@127.0.0.1:${server().port}/postgres` })
    expect(yield* store.list("")).toEqual([])
  })

  scenario("what no wait mends fails at once, without the password", function* () {
    const { port, url } = server()
    const secret = new URL(url).password
    for (const [wrong, problem] of [
      [`postgres://postgres:wrong${secret}@127.0.0.1:${port}/postgres`, /password authentication failed/],
      [url.replace(/postgres$/, "absent"), /database "absent" does not exist/],
      [`${url}?sslmode=verify-full`, /does not support SSL/],
      [`${url}?sslmode=require`, /does not support SSL/],
      [`${url}?sslrootcert=/absent/ca.pem`, /ENOENT/],
    ] as const) {
      const error = yield* Effect.flip(open({ url: wrong }))
      expect(error).toMatchObject({ reason: "cannot-open", detail: expect.stringMatching(problem) })
      expect(inspect(error, { depth: 9 })).not.toContain(secret)
    }
  })

  scenario("layerConfig reads a redacted URL", function* () {
    const provider = ConfigProvider.fromMap(new Map([["DATABASE_URL", ` ${server().url}\r\n`]]))
    const layer = PgStore.layerConfig({ url: Config.redacted("DATABASE_URL") })
    expect(yield* (yield* Effect.withConfigProvider(opened(layer), provider)).list("")).toEqual([])
  })
})
