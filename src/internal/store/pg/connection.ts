/**
 * Keeps either end of a connection from waiting for ever on the other. The limits are on the real clock, as the
 * network and the server's own limits are.
 */
import * as Reactivity from "@effect/experimental/Reactivity"
import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { StoreError } from "../error.js"
import { isTlsRefusal } from "../opening.js"
import * as Dialect from "../sql/dialect.js"
import * as Driver from "../sql/driver.js"

/** The driver's own refusals, which have no SQLSTATE: of TLS, of a login, and of a certificate's file. */
const MISCONFIGURED = /does not support SSL|^SASL:|^(ENOENT|EACCES|EISDIR):/

/** An error of connecting as a StoreError. */
export const classify = (error: unknown): StoreError => {
  const found = Dialect.classify(error)
  return MISCONFIGURED.test(found.detail) || isTlsRefusal(/\((\w+)\)$/.exec(found.detail)?.[1])
    ? new StoreError({ reason: "cannot-open", detail: found.detail })
    : found
}

/** Whether such an error shows that the server is there: it turned the client away, or has no room for it. */
const isRefusal = ({ reason, detail }: StoreError): boolean => reason !== "unavailable" || detail.endsWith("(53300)")

/** Whether an error comes from a server that takes no writes. */
const isReadOnly = ({ detail }: StoreError): boolean => detail.endsWith("(25006)")

/** How often a connection is looked at within one timeout. */
const TICKS = 4

/** Whether the server is at work for a backend. It is asked outside the pool, all of whose connections may hang. */
const isAtWork = (config: PgClient.PgClientConfig, timeout: number, pid: number): Effect.Effect<boolean> =>
  PgClient.make({ ...config, minConnections: 0, maxConnections: 1, connectTimeout: timeout / 2 }).pipe(
    Effect.flatMap(
      (sql) =>
        sql`SELECT 1 FROM pg_stat_activity WHERE pid = ${pid} AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'`,
    ),
    Effect.map((rows) => rows.length > 0),
    Effect.catchAll((error) => Effect.succeed(isRefusal(classify(error)))),
    Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
    Effect.scoped,
    Effect.disconnect,
    Effect.timeoutTo({ duration: timeout / 2, onSuccess: (atWork) => atWork, onTimeout: () => false }),
  )

/**
 * A client whose reserved connections are watched. One that has had no answer for `timeout` is closed, unless the
 * server is still at work on its statement. The server ends a transaction that is idle for as long, which a live process
 * prevents by pinging it.
 */
export const guarded = (
  client: PgClient.PgClient,
  timeout: number,
): Effect.Effect<PgClient.PgClient, never, Scope.Scope> =>
  Effect.map(FiberSet.makeRuntime(), (runFork) => {
    const watch = (connection: Connection): Effect.Effect<Connection, never, Scope.Scope> => {
      const pg = Driver.pgOf(connection)
      const state = {
        pending: 0,
        streams: 0,
        answers: 0,
        quietTicks: 0,
        bytesRead: pg?.connection.stream.bytesRead ?? 0,
        isReadOnly: false,
      }

      const close = (why: string): void => void pg?.connection.stream.destroy(new Error(why))
      const noteReadOnly = (error: SqlError): Effect.Effect<void> =>
        Effect.sync(() => {
          state.isReadOnly ||= isReadOnly(classify(error))
        })
      // After a failover, a new connection leads to the new primary. The old one stays open until it is given back, so
      // that its user can roll back, and the pool must have heard of its end by then.
      const closeIfReadOnly = Effect.async<void>((resume) => {
        const socket = pg?.connection.stream
        if (!state.isReadOnly || socket === undefined || socket.destroyed) return resume(Effect.void)
        socket.once("close", () => resume(Effect.void))
        close("the server is read-only")
      })

      const watched = <A>(statement: Effect.Effect<A, SqlError>): Effect.Effect<A, SqlError> =>
        Effect.suspend(() => {
          if (state.pending++ === 0) state.quietTicks = 0
          return Effect.ensuring(Effect.tapError(statement, noteReadOnly), answered)
        })
      const answered = Effect.sync(() => {
        state.pending--
        state.answers++
        state.quietTicks = 0
      })

      const closeIfLost = Effect.gen(function* () {
        const { answers } = state
        if (pg === undefined) return
        if (yield* isAtWork(client.config, timeout, pg.processID)) state.quietTicks = 0
        else if (state.answers === answers) close(`Postgres did not answer within ${timeout} ms`)
      })

      const tick = (): void => {
        if (state.streams > 0) return
        // A large result that is still arriving is not silence.
        const bytesRead = pg?.connection.stream.bytesRead ?? 0
        if (bytesRead !== state.bytesRead) state.quietTicks = 0
        state.bytesRead = bytesRead
        if (state.pending === 0) runFork(Effect.ignore(watched(connection.execute("SELECT 1", [], undefined))))
        else if (++state.quietTicks === TICKS) runFork(closeIfLost)
      }

      const limited = (sql: string): string =>
        /^BEGIN\b[\w ]*$/.test(sql) ? `${sql}; SET LOCAL idle_in_transaction_session_timeout = ${timeout}` : sql
      const streaming = Stream.acquireRelease(
        Effect.sync(() => state.streams++),
        () => Effect.sync(() => state.streams--),
      )
      return Effect.as(
        Effect.acquireRelease(
          Effect.sync(() => setInterval(tick, timeout / TICKS)),
          (timer) =>
            Effect.zipRight(
              Effect.sync(() => clearInterval(timer)),
              closeIfReadOnly,
            ),
        ),
        {
          ...Driver.intercept(connection, (sql, send) => watched(send(limited(sql)))),
          executeStream: (...all) => Stream.flatMap(streaming, () => connection.executeStream(...all)),
        },
      )
    }

    const reserve = Effect.flatMap(Driver.reserve(client), watch)
    return Object.create(client, { reserve: { value: reserve } }) as PgClient.PgClient
  })

/**
 * A client that sends every statement on a connection from `client.reserve`, which the guard watches. A plain PgClient
 * takes its connections straight from the pool, and waits for ever on one that has gone silent.
 */
export const onReserved = (client: PgClient.PgClient): Effect.Effect<PgClient.PgClient> => {
  const { config, json, listen, notify } = client
  return SqlClient.make({
    acquirer: client.reserve,
    compiler: PgClient.makeCompiler(),
    spanAttributes: [
      ["db.system.name", "postgresql"],
      ["db.namespace", config.database ?? config.username ?? "postgres"],
      ["server.address", config.host ?? "localhost"],
      ["server.port", config.port ?? 5432],
    ],
  }).pipe(
    Effect.map((sql) => Object.assign(sql, { [PgClient.TypeId]: PgClient.TypeId, config, json, listen, notify })),
    Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
  )
}
