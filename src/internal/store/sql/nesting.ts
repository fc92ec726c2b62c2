/**
 * Keeps the user's SQL from ending the store's transaction, which would commit a handler's writes without their
 * checkpoint. A BEGIN with its COMMIT or ROLLBACK, as an ORM sends them, becomes a savepoint. Other control is refused.
 */
import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { StoreError } from "../error.js"
import type { Transaction } from "../service.js"
import { controlOf } from "./control.js"
import type { Dialect } from "./dialect.js"
import * as Driver from "./driver.js"

/** The connection that the user's SQL gets. */
interface Screened extends Connection {
  readonly unscreened?: Connection
}

/** The connection for the store's own statements, which may use its savepoints. */
export const unscreened = (connection: Screened): Connection => connection.unscreened ?? connection

const refuse = (problem: string): Effect.Effect<never, SqlError> =>
  Effect.fail(
    new SqlError({ message: `The statement was not sent, as it is inside the store's transaction: ${problem}` }),
  )

const UNSUPPORTED =
  "send BEGIN, COMMIT and ROLLBACK each alone and without options, and name no savepoint chainwarden_*. Or use sql.withTransaction."
const UNFINISHED = "a BEGIN inside the store's transaction was followed by no COMMIT or ROLLBACK"

/** `transaction`, with the statements inside it screened. */
export const screen =
  (dialect: Dialect, transaction: Transaction): Transaction =>
  (effect) =>
    transaction(
      Effect.flatMap(Effect.serviceOption(SqlClient.TransactionConnection), (open) => {
        const [connection, depth] = Option.getOrThrow(open)
        const savepoint = `SAVEPOINT chainwarden_user_${depth}`
        let hasBegun = false
        const ended = Effect.sync(() => {
          hasBegun = false
        })

        const around: Driver.Interceptor = (sql, send) => {
          const control = controlOf(dialect.name, sql)
          if (control === "none") return send(sql)
          if (control === "other") return refuse(UNSUPPORTED)
          return Effect.suspend(() => {
            if (control === "begin") {
              if (hasBegun) return refuse("an earlier BEGIN is still open. Run your transactions one after another.")
              hasBegun = true
              return Effect.tapError(send(savepoint), () => ended)
            }
            if (!hasBegun) return refuse("it ends no BEGIN of yours. To undo your writes, fail.")
            const undo =
              control === "rollback" ? connection.execute(`ROLLBACK TO ${savepoint}`, [], undefined) : Effect.void
            return undo.pipe(Effect.zipRight(Effect.suspend(() => send(`RELEASE ${savepoint}`))), Effect.zipLeft(ended))
          })
        }

        const screened: Screened = Object.assign(Driver.intercept(connection, around), { unscreened: connection })
        return Effect.flatMap(
          Effect.provideService(effect, SqlClient.TransactionConnection, [screened, depth]),
          (value) =>
            hasBegun ? Effect.fail(new StoreError({ reason: "rejected", detail: UNFINISHED })) : Effect.succeed(value),
        )
      }),
    )
