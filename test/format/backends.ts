/**
 * An empty database of each durable backend. `dump` and `load` turn it to and from text, past the store's own code.
 * `state` is all that a refusal must leave as it was, and `mark` gives it a format's number.
 */
import { execFileSync } from "node:child_process"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import Database from "better-sqlite3"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect } from "effect"
import { Redis } from "ioredis"
import { findPostgres, postgres } from "../support/postgres.js"
import { startRedis } from "../support/redis.js"

const markSql = (format) => `INSERT INTO chainwarden_format VALUES (${format})`

const sqlite = Effect.gen(function* () {
  const folder = mkdtempSync(join(tmpdir(), "chainwarden-format-"))
  yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true, force: true })))
  const filename = join(folder, "state.db")
  const using = (use) =>
    Effect.acquireUseRelease(
      Effect.sync(() => new Database(filename)),
      (db) => Effect.sync(() => use(db)),
      (db) => Effect.sync(() => db.close()),
    )
  const dump = using((db) => {
    const column = (query) => db.prepare(query).pluck().all()
    const schema = (test) => column(`SELECT sql || ';' FROM sqlite_master WHERE sql NOT NULL AND type ${test}`)
    const rows = column("SELECT name FROM sqlite_master WHERE type = 'table'").flatMap((table) => {
      const values = column(`SELECT 'quote("' || name || '")' FROM pragma_table_info('${table}')`).join(" || ', ' || ")
      return column(`SELECT 'INSERT INTO ${table} VALUES (' || ${values} || ');' FROM ${table}`)
    })
    // Triggers come after the rows, which they would count again.
    return ["PRAGMA journal_mode = WAL;", ...schema("= 'table'"), ...rows, ...schema("<> 'table'"), ""].join("\n")
  })
  return {
    layer: SqliteStore.layer({ filename }),
    dump,
    load: (text) => using((db) => db.exec(text)),
    mark: (format) => using((db) => db.exec(markSql(format))),
    state: Effect.sync(() => readFileSync(filename).toString("base64")),
  }
})

const pg = Effect.map(postgres(), ({ url }) => {
  const run = (program, args, input = "") =>
    Effect.sync(() =>
      execFileSync(join(findPostgres(), program), [...args, url], {
        input,
        encoding: "utf8",
        env: { ...process.env, PGCLIENTENCODING: "UTF8" },
      }),
    )
  const load = (text) => run("psql", ["--no-psqlrc", "--quiet", "--set", "ON_ERROR_STOP=1"], text)
  // Comments, settings and backslash commands differ between versions of Postgres.
  const dump = Effect.map(run("pg_dump", ["--inserts", "--no-owner", "--no-privileges"]), (text) =>
    text.replace(/^(--.*|SET .*|\\.*|SELECT pg_catalog\.set_config.*|)\n/gm, ""),
  )
  return { layer: PgStore.layer({ url }), dump, load, mark: (format) => load(markSql(format)), state: dump }
})

/** The commands that make a key of each type. */
const commandsFor = {
  string: async (client, key) => [["SET", key, await client.get(key)]],
  set: async (client, key) => (await client.smembers(key)).sort().map((member) => ["SADD", key, member]),
  hash: async (client, key) =>
    Object.entries(await client.hgetall(key))
      .sort()
      .map((pair) => ["HSET", key, ...pair]),
  zset: async (client, key) =>
    (await client.zrange(key, 0, -1, "WITHSCORES")).flatMap((member, at, all) =>
      at % 2 === 0 ? [["ZADD", key, all[at + 1], member]] : [],
    ),
}

const redis = Effect.gen(function* () {
  const { url } = yield* Effect.acquireRelease(
    Effect.promise(() => startRedis()),
    ({ stop }) => Effect.promise(stop),
  )
  const client = new Redis(url)
  yield* Effect.addFinalizer(() => Effect.sync(() => client.disconnect()))
  const dump = Effect.promise(async () => {
    const keys = (await client.keys("*")).sort()
    const commands = await Promise.all(keys.map(async (key) => commandsFor[await client.type(key)](client, key)))
    return commands.flatMap((some) => some.map((command) => `${JSON.stringify(command)}\n`)).join("")
  })
  return {
    layer: RedisStore.layer({ url }),
    dump,
    load: (text) =>
      Effect.forEach(text.trim().split("\n"), (line) => Effect.promise(() => client.call(...JSON.parse(line)))),
    mark: (format) => Effect.promise(() => client.set("{chainwarden}:format", format)),
    state: dump,
  }
})

export const backends = [
  { name: "SQLite", file: "sqlite.sql", servers: [], open: sqlite },
  { name: "Postgres", file: "postgres.sql", servers: ["postgres"], open: pg },
  { name: "Redis", file: "redis.ndjson", servers: ["redis"], open: redis },
]
