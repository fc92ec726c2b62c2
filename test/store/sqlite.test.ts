import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { SqlClient } from "@effect/sql"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { afterAll, expect, it } from "@effect/vitest"
import { Store } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as SqlStore from "chainwarden/SqlStore"
import { Config, ConfigProvider, Context, Deferred, Effect, Fiber, Layer, Logger, Option } from "effect"
import { classify } from "../../src/internal/store/sql/dialect.js"

const folder = mkdtempSync(join(tmpdir(), "chainwarden store "))
afterAll(() => rmSync(folder, { recursive: true }))
let files = 0
const newFile = () => join(folder, `${files++}.db`)

const open = (options: SqliteStore.Options) =>
  Effect.map(Layer.build(SqliteStore.layer(options)), (context) => ({
    store: Context.get(context, Store.Store),
    sql: Context.get(context, SqlClient.SqlClient),
  }))
const first = { name: "a", version: 0, value: "1" }

it.scopedLive("keeps records and jobs over a reopening, in WAL mode", () =>
  Effect.gen(function* () {
    const filename = newFile()
    const jobs = [{ _tag: "Enqueue", queue: "q", key: "k", payload: "p" } as const]
    yield* Effect.scoped(Effect.flatMap(open({ filename }), ({ store }) => store.commit({ ...first, jobs })))
    const { store, sql } = yield* open({ filename })
    expect(yield* store.read("a")).toEqual(Option.some({ version: 1, value: "1" }))
    expect((yield* store.jobs.counts("q")).waiting).toBe(1)
    expect(yield* sql`PRAGMA journal_mode`).toEqual([{ journal_mode: "wal" }])
  }),
)

it.scopedLive("does not join a transaction on another database", () =>
  Effect.gen(function* () {
    const [one, other] = [yield* open({ filename: newFile() }), yield* open({ filename: newFile() })]
    const enqueue = (key: string) => other.store.jobs.apply([{ _tag: "Enqueue", queue: "q", key, payload: "" }])
    yield* one.store.transaction!(enqueue("a"))
    yield* one.sql.withTransaction(enqueue("b"))
    expect(yield* one.store.jobs.queues).toEqual([])
    expect((yield* other.store.jobs.counts("q")).waiting).toBe(2)
  }),
)

it.scopedLive("refuses an unknown option, and takes its defaults", () =>
  Effect.gen(function* () {
    const options = { ...SqliteStore.defaults, filename: ":memory:" }
    expect(yield* Effect.flip(open({ ...options, sync: "full" } as never))).toMatchObject({ option: "sync" })
    const { sql } = yield* open(options)
    const refused = Effect.flip(SqlStore.make({ prefixx: "a" } as object))
    expect(yield* Effect.provideService(refused, SqlClient.SqlClient, sql)).toMatchObject({ option: "prefixx" })
  }),
)

it.scopedLive("commits the user's SQL with the record, or neither", () =>
  Effect.gen(function* () {
    const { store, sql } = yield* open({ filename: newFile() })
    yield* sql`CREATE TABLE credits (amount INTEGER)`
    const write = Effect.zipRight(sql.withTransaction(sql`INSERT INTO credits VALUES (1)`), store.commit(first))
    yield* Effect.flip(sql.withTransaction(Effect.zipRight(write, Effect.fail("no"))))
    const entered = yield* Deferred.make<void>()
    const stuck = yield* Effect.fork(
      store.transaction!(Effect.all([write, Deferred.succeed(entered, undefined), Effect.never])),
    )
    yield* Effect.zipRight(entered, Fiber.interrupt(stuck))
    yield* store.transaction!(write)
    expect((yield* Effect.flip(store.transaction!(write)))._tag).toBe("ConflictError")
    expect(yield* sql`SELECT * FROM credits`).toEqual([{ amount: 1 }])
  }),
)

it.scopedLive("reports a failing COMMIT as a StoreError, and goes on", () =>
  Effect.gen(function* () {
    const { store, sql } = yield* open({ filename: newFile() })
    yield* sql`CREATE TABLE t (id INTEGER PRIMARY KEY, parent REFERENCES t DEFERRABLE INITIALLY DEFERRED)`
    const error = yield* Effect.flip(
      store.transaction!(Effect.all([sql`INSERT INTO t VALUES (1, 2)`, store.commit(first)])),
    )
    expect(error).toMatchObject({ _tag: "StoreError", reason: "rejected" })
    yield* store.commit(first)
  }),
)

it.scopedLive("is unavailable while another process writes, and waits for that at start", () =>
  Effect.gen(function* () {
    const filename = newFile()
    const { store } = yield* open({ filename, busyTimeout: 0 })
    const other = yield* open({ filename })
    yield* other.sql`BEGIN IMMEDIATE`
    expect(yield* Effect.flip(store.commit(first))).toMatchObject({ reason: "unavailable" })
    const warned = yield* Effect.makeLatch()
    const logger = Logger.replace(
      Logger.defaultLogger,
      Logger.make(() => warned.unsafeOpen()),
    )
    const opening = yield* Effect.fork(Effect.provide(open({ filename, prefix: "late_", busyTimeout: 0 }), logger))
    yield* warned.await
    yield* other.sql`ROLLBACK`
    yield* (yield* Fiber.join(opening)).store.commit(first)
    yield* store.commit(first)
  }),
)

it.scopedLive("refuses a newer format and leaves the file as it was", () =>
  Effect.gen(function* () {
    const filename = newFile()
    yield* Effect.scoped(
      Effect.flatMap(open({ filename }), ({ sql }) =>
        Effect.all([sql`INSERT INTO chainwarden_format VALUES (2)`, sql`PRAGMA journal_mode = DELETE`]),
      ),
    )
    const before = readFileSync(filename)
    const error = yield* Effect.flip(Effect.scoped(open({ filename })))
    expect(error).toMatchObject({ reason: "newer-format" })
    expect(error.message).toContain("Upgrade chainwarden")
    expect(readFileSync(filename).equals(before)).toBe(true)
  }),
)

it.scopedLive("says what is wrong with a path or an option", () =>
  Effect.gen(function* () {
    const message = (options: SqliteStore.Options) => Effect.map(Effect.flip(open(options)), (error) => error.message)
    const filename = newFile()
    writeFileSync(filename, "these are my notes")
    expect(yield* message({ filename })).toMatch(/\.db" is not a SQLite database/)
    expect(readFileSync(filename, "utf8")).toBe("these are my notes")
    expect(yield* message({ filename: join(folder, "missing", "a.db") })).toMatch(/a\.db".*directory does not exist/)
    expect(yield* message({ filename: folder })).toMatch(/cannot-open/)
    expect(yield* message({ filename: "" })).toMatch(/Option "filename"/)
    expect(yield* message({ filename: newFile(), prefix: "a; b" })).toMatch(/Option "prefix"/)
  }),
)

it.live("shares a client that renames columns, under several prefixes", () =>
  Effect.gen(function* () {
    const [a, b] = [yield* SqlStore.make({ prefix: "a_" }), yield* SqlStore.make({ prefix: "b_" })]
    yield* a.commit(first)
    expect([yield* a.list(""), yield* b.list("")]).toEqual([[{ ...first, version: 1 }], []])
  }).pipe(Effect.provide(SqliteClient.layer({ filename: ":memory:", transformResultNames: (name) => `_${name}` }))),
)

it.live("reads its options from Config", () =>
  Effect.flatMap(Store.Store, (store) => store.list("")).pipe(
    Effect.map((records) => expect(records).toEqual([])),
    Effect.provide(SqliteStore.layerConfig({ filename: Config.string("DB") })),
    Effect.withConfigProvider(ConfigProvider.fromJson({ DB: newFile() })),
  ),
)

it.each([
  ["ECONNREFUSED", "unavailable"],
  ["EPIPE", "unavailable"],
  ["57P01", "unavailable"],
  ["40P01", "unavailable"],
  ["XX000", "unavailable"],
  ["XX001", "corrupt"],
  ["XX002", "corrupt"],
  ["28P01", "cannot-open"],
  ["23503", "rejected"],
  ["SQLITE_CORRUPT_INDEX", "corrupt"],
])("takes the driver's code %s for %s", (code, reason) => {
  expect(classify(new Error("outer", { cause: Object.assign(new Error("inner"), { code }) })).reason).toBe(reason)
})
