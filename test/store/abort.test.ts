import { SqlClient } from "@effect/sql"
import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { range, scenario } from "../backends/support.js"
import { type Database, onPostgres, onSqlite } from "./databases.js"

type Step = Effect.Effect<unknown, unknown>
type Opening = Parameters<Parameters<typeof onSqlite>[0]>[0]

const checkpoint = { name: "a", version: 0, value: "" }

/** What a handler may do with the statement that fails. */
const handlings: Record<string, (fault: Step, db: Database) => Step> = {
  "lets it fail": (fault) => fault,
  "catches it": (fault) => Effect.ignore(fault),
  "catches it in a nested transaction": (fault, { sql }) => sql.withTransaction(Effect.ignore(fault)),
  "catches a nested transaction": (fault, { sql }) => Effect.exit(sql.withTransaction(fault)),
}

const losesNothing = (database: Opening, name: string, prepare: (db: Database) => Effect.Effect<Step, unknown>) => {
  for (const [how, handle] of Object.entries(handlings)) {
    scenario(`${name}: each event is stored once if the handler ${how}`, function* (log) {
      const db: Database = yield* database
      const faults = [handle(yield* prepare(db), db)]
      const handler = (n: number) =>
        Effect.all([db.insert(n), (n === 3 && faults.pop()) || Effect.void, db.insert(n + 10)])
      yield* db.listen(handler, "skip")
      expect(yield* db.rows).toEqual([1, 2, 3, 4, 5, 11, 12, 13, 14, 15])
      expect(log.join()).toContain("the whole transaction was rolled back")
    })
  }
}

onSqlite((database) => {
  const orRollback = ({ sql }: Database) =>
    Effect.as(sql`CREATE TABLE strict (n NOT NULL)`, sql`INSERT OR ROLLBACK INTO strict VALUES (NULL)`)

  losesNothing(database, "OR ROLLBACK", orRollback)
  losesNothing(database, "a trigger", ({ sql, insert }) =>
    Effect.as(
      sql`CREATE TRIGGER no BEFORE INSERT ON paid WHEN new.n = 0 BEGIN SELECT RAISE(ROLLBACK, 'no'); END`,
      insert(0),
    ),
  )
  losesNothing(database, "a full disk", ({ sql }) =>
    Effect.as(sql`PRAGMA max_page_count = 100`, sql`INSERT INTO paid VALUES (0, ${"x".repeat(1e6)})`),
  )

  scenario("statements that run beside the one that aborts do not commit", function* () {
    const db: Database = yield* database
    const fault = yield* orRollback(db)
    const steps = range(40).map((n) => Effect.ignore(n === 20 ? fault : db.insert(n)))
    const all = Effect.withMaxOpsBeforeYield(Effect.all(steps, { concurrency: "unbounded" }), 10)
    expect(yield* Effect.flip(db.transaction(all))).toMatchObject({
      reason: "unavailable",
      detail: expect.stringContaining("NOT NULL constraint failed"),
    })
    expect(yield* db.rows).toEqual([])
  })

  scenario("the store writes nothing after an abort that it did not see", function* () {
    const db: Database = yield* database
    const steps = Effect.zipRight(Effect.ignore(yield* orRollback(db)), db.store.commit(checkpoint))
    yield* Effect.exit(db.sql.withTransaction(steps))
    const native = yield* Effect.scoped(db.sql.reserve)
    const unseen = native.execute("ROLLBACK", [], undefined)
    yield* Effect.flip(
      db.transaction(Effect.zipRight(Effect.ignore(db.transaction(unseen)), db.store.commit(checkpoint))),
    )
    expect(yield* db.store.list("")).toEqual([])
  })

  for (const origin of ["the store's transaction", "the user's transaction", "no transaction"]) {
    for (const reopens of [false, true]) {
      scenario(`nothing commits after a fiber from ${origin} aborts${reopens ? " and begins anew" : ""}`, function* () {
        const db: Database = yield* database
        const fault = Effect.ignore(yield* orRollback(db))
        const gate = yield* Effect.makeLatch()
        const native = yield* Effect.scoped(db.sql.reserve)
        const late = gate.whenOpen(Effect.zipRight(fault, reopens ? db.sql`SAVEPOINT late` : Effect.void))
        const outsider = yield* origin === "no transaction"
          ? Effect.fork(Effect.provideService(late, SqlClient.TransactionConnection, [native, 0]))
          : origin === "the user's transaction"
            ? db.sql.withTransaction(Effect.fork(late))
            : db.transaction(Effect.fork(late))
        const steps = Effect.all([
          db.transaction(db.insert(1)),
          Effect.zipRight(gate.open, Fiber.join(outsider)),
          Effect.ignore(db.insert(2)),
          db.store.commit(checkpoint),
        ])
        expect(yield* Effect.flip(db.transaction(steps))).toMatchObject({ reason: "unavailable" })
        expect([yield* db.rows, yield* db.store.list("")]).toEqual([[], []])
        yield* db.transaction(db.store.commit(checkpoint))
      })
    }
  }

  scenario("a caught error that undoes only its statement costs nothing else", function* () {
    const db: Database = yield* database
    yield* db.sql`CREATE UNIQUE INDEX once ON paid (n)`
    yield* db.listen((n) => Effect.all([db.insert(n), Effect.flip(db.insert(n))]))
    expect(yield* db.rows).toEqual([1, 2, 3, 4, 5])
  })

  scenario("a fiber that outlives a rolled back transaction writes nothing", function* () {
    const db: Database = yield* database
    const gate = yield* Effect.makeLatch()
    const late = yield* Effect.flip(db.transaction(Effect.flip(Effect.fork(gate.whenOpen(db.insert(1))))))
    yield* gate.open
    expect(yield* Effect.flip(Fiber.join(late as Fiber.Fiber<unknown, unknown>))).toMatchObject({ _tag: "SqlError" })
    expect(yield* db.rows).toEqual([])
  })
})

onPostgres((database) => {
  losesNothing(database, "a lost connection", ({ sql }) =>
    Effect.succeed(sql`SELECT pg_terminate_backend(pg_backend_pid())`),
  )
  // What a connection looks like whose session a proxy has replaced: it works, and is in no transaction.
  losesNothing(database, "a replaced session", () =>
    Effect.succeed(
      Effect.flatMap(Effect.flatten(Effect.serviceOption(SqlClient.TransactionConnection)), ([connection]) =>
        (connection as unknown as { native: typeof connection }).native.execute("ROLLBACK", [], undefined),
      ),
    ),
  )

  scenario("a caught error fails its event alone, unless a nested transaction undid it", function* () {
    const db: Database = yield* database
    const fault = db.sql`SELECT 1 / 0`
    const after = (n: number) => (n === 2 ? fault : n === 4 ? db.sql.withTransaction(fault) : Effect.void)
    yield* db.listen((n) => Effect.zipRight(db.insert(n), Effect.ignore(after(n))), "skip")
    expect(yield* db.rows).toEqual([1, 3, 4, 5])
    yield* Effect.flip(db.transaction(Effect.zipRight(db.store.commit(checkpoint), Effect.ignore(fault))))
    expect(yield* db.store.list("a")).toEqual([])
  })
})
