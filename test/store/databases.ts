/** SQL stores of every kind, and a transactional listener to run on them. */
import { SqlClient } from "@effect/sql"
import { PgClient } from "@effect/sql-pg"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { describe } from "@effect/vitest"
import { Chain, Listener, Store, Supervision } from "chainwarden"
import * as PgStore from "chainwarden/PgStore"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as SqlStore from "chainwarden/SqlStore"
import * as TestChain from "chainwarden/TestChain"
import { Context, Effect, Layer, Redacted, type Scope } from "effect"
import { fresh, shared } from "../backends/support.js"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"

const abi = ["event Paid(uint256 amount)"] as const
const address = "0x00000000000000000000000000000000000000aa"

const open = (layer: Layer.Layer<Store.Store | SqlClient.SqlClient, unknown>) =>
  Effect.gen(function* () {
    const context = yield* Layer.build(layer)
    const [store, sql] = [Context.get(context, Store.Store), Context.get(context, SqlClient.SqlClient)]
    yield* sql`DROP TABLE IF EXISTS paid`
    yield* sql`CREATE TABLE paid (n INTEGER, note TEXT)`
    return {
      store,
      sql,
      transaction: store.transaction!,
      insert: (n: number) => sql`INSERT INTO paid (n) VALUES (${n})`,
      rows: Effect.map(sql<{ n: number }>`SELECT n FROM paid ORDER BY n`, (rows) => rows.map((row) => row.n)),
      /** Runs a transactional listener over the events 1 to 5, to its end. */
      listen: (handler: (n: number) => Effect.Effect<unknown, unknown>, onError: "retry" | "skip" = "retry") =>
        Effect.gen(function* () {
          const chain = yield* TestChain.make()
          for (let amount = 1n; amount <= 5n; amount++) {
            yield* Effect.zipRight(chain.emit({ address, abi, eventName: "Paid", args: { amount } }), chain.mine())
          }
          const listener = Listener.start({
            ...{ name: "payments", abi, address, fromBlock: 1, toBlock: 5, backoff: { max: 10 }, onError },
            transactional: true,
            handler: ({ args }) => handler(Number(args.amount)),
          })
          const services = Layer.provideMerge(Chain.layer({ endpoints: [chain.endpoint] }), Supervision.layer())
          yield* Effect.flatMap(listener, (it) => it.await).pipe(
            Effect.scoped,
            Effect.provide(services),
            Effect.provide(context),
          )
        }),
    }
  })

/** An empty store, with an empty table `paid` beside it. */
export type Database = Effect.Effect.Success<ReturnType<typeof open>>

type Suite = (database: Effect.Effect<Database, unknown, Scope.Scope>) => void

/** Runs a suite on both stores that SQLite can have. */
export const onSqlite = (suite: Suite): void => {
  const filename = ":memory:"
  describe("SqliteStore", () => suite(open(SqliteStore.layer({ filename }))))
  describe("SqlStore on SQLite", () =>
    suite(open(Layer.provideMerge(SqlStore.layer(), SqliteClient.layer({ filename })))))
}

/** Runs a suite on both stores that Postgres can have. */
export const onPostgres = (suite: Suite): void =>
  describeWith("postgres", "Postgres", () => {
    const server = shared(postgres())
    const client = () => PgClient.layer({ url: Redacted.make(server().url) })
    describe("PgStore", () => suite(Effect.suspend(() => open(PgStore.layer({ url: server().url, prefix: fresh() })))))
    describe("SqlStore", () =>
      suite(Effect.suspend(() => open(Layer.provideMerge(SqlStore.layer({ prefix: fresh() }), client())))))
  })
