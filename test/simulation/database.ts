/**
 * A SQLite file that outlives the processes. Transactional handlers append what they do to its `effects` table, and the
 * judge reads that on a connection of its own, so it sees just what has been committed.
 */
import { existsSync, mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { SqlClient } from "@effect/sql/SqlClient"
import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Context, Effect, Layer } from "effect"

const SCHEMA = [
  "PRAGMA synchronous = OFF",
  "CREATE TABLE effects (id INTEGER PRIMARY KEY, listener TEXT, action TEXT, log TEXT, source TEXT, padding BLOB)",
  "CREATE TRIGGER veto BEFORE INSERT ON effects WHEN NEW.action = 'abort' BEGIN SELECT RAISE(ROLLBACK, 'vetoed'); END",
]

/** The padding makes every second row need a new page, so that a full disk is soon felt. */
const INSERT = "INSERT INTO effects VALUES (NULL, ?, ?, ?, ?, zeroblob(1500))"

/** A folder in memory where there is one, since thousands of files are made. */
const folder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(existsSync("/dev/shm") ? "/dev/shm" : tmpdir(), "chainwarden-simulation-"))),
  (path) => Effect.sync(() => rmSync(path, { recursive: true })),
)

export const makeDatabase = ({ judge, history }) =>
  Effect.gen(function* () {
    const filename = join(yield* folder, "state.db")
    const sql = Context.get(yield* Layer.build(SqliteClient.layer({ filename })), SqlClient)
    const connection = yield* sql.reserve
    for (const statement of SCHEMA) yield* connection.executeUnprepared(statement, [], undefined)
    let judged = 0
    const unjudged = Effect.suspend(() =>
      connection.executeUnprepared(
        "SELECT id, listener, action, log, source FROM effects WHERE id > ?",
        [judged],
        undefined,
      ),
    )
    return {
      layer: SqliteStore.layer({ filename }),
      /** Puts the newly committed rows to the judge. */
      audit: Effect.map(Effect.orDie(unjudged), (rows: ReadonlyArray<any>) => {
        for (const { id, listener, action, log, source } of rows) {
          if (id <= judged) continue
          judged = id
          judge[action](listener, history.logs.get(log), source)
        }
      }),
    }
  })

/** Lets a connection's file grow no further, or lifts that limit. */
export const setDiskFull = (sql, isFull) => sql.unsafe(`PRAGMA max_page_count = ${isFull ? 1 : 1_000_000}`).unprepared

/** Writes one row from inside a transactional handler, and now and then does so in a way that endangers the transaction. */
export const record = (world, listener, action, log, source) =>
  Effect.flatMap(SqlClient, (sql) => {
    const insert = (what) => sql.unsafe(INSERT, [listener.name, what, log.key, source])
    const write = insert(action)
    if (!world.strikes(listener.sqlFaults)) return write
    const [abort, begin, commit, rollback] = [insert("abort"), sql`BEGIN`, sql`COMMIT`, sql`ROLLBACK`]
    const ways = {
      "aborts its transaction": [write, abort],
      "aborts its transaction, and catches the error": [write, Effect.ignore(abort)],
      "catches an abort, and writes on": [Effect.ignore(abort), write],
      "sends BEGIN and COMMIT": [begin, write, commit],
      "sends BEGIN and COMMIT, and ignores their errors": [Effect.ignore(begin), write, Effect.ignore(commit)],
      "sends BEGIN and ROLLBACK, and fails": [Effect.ignore(begin), write, rollback, Effect.fail("no")],
      "nests a transaction": [sql.withTransaction(write)],
    }
    const way = world.roll.pick(...Object.keys(ways))
    world.trace(`${listener.name} ${way} at ${log.key}`)
    return Effect.all(ways[way], { discard: true })
  })
