/**
 * Statements and transactions on a SqlClient's connections. It goes below the client's statement builder, whose span per
 * statement costs more than SQLite does, and below its `withTransaction`, in which a failing COMMIT is a defect.
 */
import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type { StoreError } from "../error.js"
import type { Transaction } from "../service.js"
import { AfterCommit } from "../service.js"
import { fromColumn, toColumn } from "../text.js"
import * as Abort from "./abort.js"
import { classify, type Dialect } from "./dialect.js"
import * as Driver from "./driver.js"
import { unscreened } from "./nesting.js"

/** A parameter of a statement. */
export type Value = string | number | null

/** A row of a result. */
export type Row = Readonly<Record<string, unknown>>

/** The rows of a statement. */
export type Rows = Effect.Effect<ReadonlyArray<Row>, StoreError>

/** A statement over any number of items. */
export type Bulk = (items: ReadonlyArray<ReadonlyArray<Value>>, leading?: ReadonlyArray<Value>) => Rows

/** A store's way to its database. Everything joins the caller's transaction, if that is on this database. */
export interface Session {
  readonly dialect: Dialect
  readonly prefix: string
  readonly statement: (text: string) => (...values: ReadonlyArray<Value>) => Rows
  /** A statement in which `%s` stands for `item` once per item. Placeholders before `%s` take the `leading` values. */
  readonly bulk: (text: string, item: string) => Bulk
  /** Runs a statement once, without caching it or its failure. */
  readonly once: (text: string) => Rows
  /** A transaction that holds only the store's statements. */
  readonly atomic: Transaction
  /** `atomic`, and on disk when it ends, whatever the database's settings. */
  readonly durably: Transaction
  readonly transaction: Transaction
  /** Whether the caller has a transaction open on this database. */
  readonly isInTransaction: Effect.Effect<boolean>
  /** Calls `action` when the outermost of this module's transactions has committed. */
  readonly afterCommit: (action: () => void) => Effect.Effect<void>
}

/** A text column. */
export const text = (value: unknown): string => fromColumn(String(value))

/** A text column that may be NULL. */
export const nullable = (value: unknown): string | null => (value === null ? null : text(value))

const bind = (value: Value): Value => (typeof value === "string" ? toColumn(value) : value)

const afterCommit: Session["afterCommit"] = (action) =>
  Effect.map(Effect.serviceOption(AfterCommit), (actions) => {
    if (Option.isSome(actions)) actions.value.push(action)
    else action()
  })

const SQLITE_FULL = 2
const POSTGRES_SYNC =
  "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'"

const unprepared = (connection: Connection, sql: string): Rows =>
  // SQLite's driver throws if it cannot prepare the statement.
  Effect.suspend(() => connection.executeUnprepared(sql, [], undefined)).pipe(
    Effect.catchAllDefect(Effect.fail),
    Effect.mapError(classify),
  )

/** A session on a client. */
export const make = (client: SqlClient.SqlClient, dialect: Dialect, prefix: string): Session => {
  const reserved = new WeakSet<Connection>()
  let database: unknown
  // All SqlClients keep their transaction under one tag, so the open one may be on another database.
  const isOwn = (connection: Connection): boolean =>
    database === undefined || reserved.has(connection) || Driver.databaseOf(dialect, connection) === database

  const connected = <A, E, R>(
    use: (connection: Connection, depth: number) => Effect.Effect<A, E, R>,
  ): Effect.Effect<A, E | StoreError, R> =>
    Effect.flatMap(Effect.serviceOption(SqlClient.TransactionConnection), (open) =>
      Option.isSome(open) && isOwn(open.value[0])
        ? use(unscreened(open.value[0]), open.value[1] + 1)
        : Effect.scopedWith((scope) =>
            client.reserve.pipe(
              Effect.provideService(Scope.Scope, scope),
              Effect.mapError(classify),
              Effect.flatMap((connection) => {
                reserved.add(connection)
                if (dialect.name === "sqlite") Abort.guardOf(dialect, connection)
                database ??= Driver.databaseOf(dialect, connection)
                return use(connection, 0)
              }),
            ),
          ),
    )

  const execute = (connection: Connection, sql: string, values: ReadonlyArray<Value> = []): Rows =>
    Effect.mapError(connection.execute(sql, values, undefined), classify)

  /** SQLite takes this setting only between transactions, and at the moment when the statement is prepared. */
  const syncing = (connection: Connection): Effect.Effect<unknown, StoreError, Scope.Scope> => {
    const pragma = (text: string) => unprepared(connection, `PRAGMA synchronous${text}`)
    return Effect.flatMap(pragma(""), ([row]) =>
      Number(row?.synchronous) >= SQLITE_FULL
        ? Effect.void
        : Effect.acquireRelease(pragma(" = FULL"), () => Effect.ignore(pragma(` = ${Number(row?.synchronous)}`))),
    )
  }

  const connectedSyncing: typeof connected = (use) =>
    connected((connection, depth) =>
      depth > 0
        ? use(connection, depth)
        : Effect.scopedWith((scope) =>
            Effect.zipRight(Scope.extend(syncing(connection), scope), use(connection, depth)),
          ),
    )

  const transact =
    (begin: string, commit: ReadonlyArray<string>, connect = connected): Transaction =>
    (effect) =>
      connect((given, depth) =>
        Effect.uninterruptibleMask((restore) => {
          const connection = Abort.isTracked(given) ? given : Abort.track(dialect, given, depth > 0)
          const { tracker } = connection
          const isOutermost = connection !== given
          const savepoint = `SAVEPOINT chainwarden_${depth}`
          const run = (all: ReadonlyArray<string>) =>
            Effect.forEach(all, (sql) => execute(connection, sql), { discard: true })
          const abort = (cause?: unknown) => Effect.sync(() => tracker.abort(cause))
          // ROLLBACK fails only if the transaction has already ended. If a savepoint cannot be undone, nothing may commit.
          const undo = () =>
            depth === 0
              ? Effect.zipRight(abort(), Effect.ignore(execute(given, "ROLLBACK")))
              : run([`ROLLBACK TO ${savepoint}`, `RELEASE ${savepoint}`]).pipe(
                  Effect.catchAll((error) => abort({ message: error.detail })),
                  Effect.zipRight(isOutermost ? abort() : Effect.void),
                )
          const actions: Array<() => void> = []
          const inside = Context.make(SqlClient.TransactionConnection, [connection, depth] as const).pipe(
            Context.add(AfterCommit, actions),
          )
          return Effect.gen(function* () {
            const start = execute(connection, depth === 0 ? begin : savepoint)
            yield* isOutermost ? Effect.tapErrorCause(start, () => abort()) : start
            const exit = yield* Effect.exit(restore(Effect.provide(effect, inside)))
            if (Exit.isFailure(exit)) {
              // A nested `sql.withTransaction` dies when it finds its savepoint gone, which is no defect of the caller's.
              const aborted = Cause.isDie(exit.cause) ? tracker.aborted() : undefined
              yield* undo()
              return yield* aborted ?? exit
            }
            yield* Effect.tapError(depth === 0 ? run(commit) : execute(connection, `RELEASE ${savepoint}`), undo)
            if (isOutermost) tracker.committed()
            for (const action of actions) yield* afterCommit(action)
            return exit.value
          })
        }),
      )

  // After a failed statement that the user's code caught, Postgres answers COMMIT by rolling back, without an error.
  const shared = transact(dialect.beginShared, dialect.name === "postgres" ? ["SELECT 1", "COMMIT"] : ["COMMIT"])

  return {
    dialect,
    prefix,
    statement: (template) => {
      const sql = dialect.placeholders(template)
      return (...values) => connected((connection) => execute(connection, sql, values.map(bind)))
    },
    bulk: (template, item) => {
      const cached = new Map<number, string>()
      const sqlFor = (size: number): string => {
        const sql = cached.get(size) ?? dialect.placeholders(template.replace("%s", Array(size).fill(item).join()))
        if ((size & (size - 1)) === 0) cached.set(size, sql)
        return sql
      }
      return (items, leading = []) =>
        items.length === 0
          ? Effect.succeed([])
          : connected((connection) =>
              Effect.gen(function* () {
                const rows: Array<Row> = []
                for (let at = 0; at < items.length; ) {
                  const size = dialect.chunk(items.length - at)
                  const values = leading.map(bind)
                  for (const item of items.slice(at, at + size)) for (const value of item) values.push(bind(value))
                  for (const row of yield* execute(connection, sqlFor(size), values)) rows.push(row)
                  at += size
                }
                return rows
              }),
            )
    },
    once: (sql) => connected((connection) => unprepared(connection, sql)),
    atomic: transact(dialect.begin, ["COMMIT"]),
    durably:
      dialect.name === "sqlite"
        ? transact(dialect.begin, ["COMMIT"], connectedSyncing)
        : transact(dialect.begin, [POSTGRES_SYNC, "COMMIT"]),
    transaction: shared,
    isInTransaction: Effect.map(
      Effect.serviceOption(SqlClient.TransactionConnection),
      Option.exists(([connection]) => isOwn(connection)),
    ),
    afterCommit,
  }
}
