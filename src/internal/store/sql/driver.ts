/** What the store knows of a driver's connection, beyond the interface that all of them share. */
import type { Socket } from "node:net"
import type { SqlClient } from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Stream from "effect/Stream"
import { classify, type Dialect } from "./dialect.js"

/** The client of the package `pg`. */
export interface PgSession {
  readonly host: string
  readonly port: number
  readonly database: string
  readonly processID: number
  readonly connection: { readonly stream: Socket }
  /** What the server said with its last answer, where "I" means no transaction. Older versions lack it. */
  readonly getTransactionStatus?: () => string | null
}

interface Known extends Connection {
  /** On a reserved connection of `@effect/sql-pg`. */
  readonly pg?: PgSession | undefined
  /** On a connection that stands in for the driver's. */
  readonly native?: Known | undefined
}

const nativeOf = (connection: Known): Known => connection.native ?? connection

/** The `pg` client behind a reserved connection, if that is its driver. */
export const pgOf = (connection: Connection): PgSession | undefined => nativeOf(connection).pg

/** A value that all connections to one database share, or undefined if the driver does not tell. */
export const databaseOf = (dialect: Dialect, connection: Connection): unknown => {
  if (dialect.name === "sqlite") return nativeOf(connection)
  const pg = pgOf(connection)
  return pg && `${pg.host}:${pg.port}/${pg.database}`
}

/** Decides whether, when and with which text a statement is sent. */
export type Interceptor = <A>(
  sql: string,
  send: (sql: string) => Effect.Effect<A, SqlError>,
) => Effect.Effect<A, SqlError>

/** A connection whose statements all pass through `around`. Of a stream, only the start does. */
export const intercept = (connection: Connection, around: Interceptor): Connection => {
  const intercepted: Known = {
    native: nativeOf(connection),
    execute: (sql, values, transform) => around(sql, (text) => connection.execute(text, values, transform)),
    executeRaw: (sql, values) => around(sql, (text) => connection.executeRaw(text, values)),
    executeValues: (sql, values) => around(sql, (text) => connection.executeValues(text, values)),
    executeUnprepared: (sql, values, transform) =>
      around(sql, (text) => connection.executeUnprepared(text, values, transform)),
    executeStream: (sql, values, transform) =>
      Stream.unwrap(around(sql, (text) => Effect.succeed(connection.executeStream(text, values, transform)))),
  }
  return intercepted
}

/** Whether the driver has heard that no transaction is open. It costs no statement, and most drivers never tell. */
export const isIdle = (connection: Connection): boolean => pgOf(connection)?.getTransactionStatus?.() === "I"

/**
 * Asks the database whether a transaction is open, and leaves it as it was. The clients have no call for that, so it
 * takes a statement that fails in only one of the two cases.
 */
export const inTransaction = (dialect: Dialect, connection: Connection): Effect.Effect<boolean> => {
  const run = (sql: string) => connection.execute(sql, [], undefined)
  return Effect.uninterruptible(
    dialect.name === "sqlite"
      ? Effect.matchEffect(run("BEGIN"), {
          onFailure: (error) => Effect.succeed(classify(error).detail.includes("within a transaction")),
          onSuccess: () => Effect.as(Effect.ignore(run("ROLLBACK")), false),
        })
      : Effect.match(Effect.zipRight(run("SAVEPOINT chainwarden_check"), run("RELEASE chainwarden_check")), {
          // A transaction in which a statement has failed is still open: a rollback to a savepoint mends it.
          onFailure: (error) => classify(error).detail.endsWith("(25P02)"),
          onSuccess: () => true,
        }),
  )
}

/**
 * `client.reserve`, safe to interrupt. Postgres's pool loses the connection of a `reserve` that is interrupted. Left to
 * finish, that finds its scope closed and gives the connection back.
 */
export const reserve = (client: SqlClient): SqlClient["reserve"] =>
  Effect.flatten(Effect.flatMap(Effect.forkDaemon(Effect.uninterruptible(client.reserve)), Fiber.await))
