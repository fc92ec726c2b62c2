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
import type { Dialect } from "./dialect.js"
import * as Driver from "./driver.js"

/** What a text does to the open transaction. `"other"` is control that no savepoint can stand for. */
export type Control = "none" | "begin" | "commit" | "rollback" | "other"

const WORD = String.raw`[\w\x80-\ufefe\uff00-\uffff][\w$\x80-\uffff]*`
const QUOTED = `'[^']*'?|"[^"]*"?`

/** The next token, or the start of a comment or of Postgres's dollar quotes. An unclosed quote runs to the end. */
const TOKEN = {
  sqlite: new RegExp(String.raw`--[^\n]*|/\*|${QUOTED}|\x60[^\x60]*\x60?|\[[^\]]*\]?|${WORD}|\S`, "g"),
  postgres: new RegExp(
    String.raw`--[^\n\r]*|/\*|[eE]'(?:[^'\\]+|\\[^]|'')*'?|${QUOTED}|\$(?:[a-zA-Z_\x80-\uffff][\w\x80-\uffff]*)?\$|${WORD}|\S`,
    "g",
  ),
}

/** Where the comment ends whose body starts at `from`. Only Postgres nests them. */
const endOfComment = (text: string, from: number, nests: boolean): number => {
  const marks = nests ? /\/\*|\*\//g : /\*\//g
  marks.lastIndex = from
  for (let depth = 1; depth > 0; ) {
    const mark = marks.exec(text)
    if (mark === null) return text.length
    depth += mark[0] === "/*" ? 1 : -1
  }
  return marks.lastIndex
}

/** The parts of a text between semicolons, each as its tokens in capitals, with one space between them. */
const split = (name: Dialect["name"], text: string): ReadonlyArray<string> => {
  const tokens = new RegExp(TOKEN[name])
  const parts: Array<Array<string>> = [[]]
  for (let match = tokens.exec(text); match !== null; match = tokens.exec(text)) {
    const [token] = match
    if (token === ";") parts.push([])
    else if (token === "/*") tokens.lastIndex = endOfComment(text, tokens.lastIndex, name === "postgres")
    else if (token.length > 1 && token.startsWith("$")) {
      const end = text.indexOf(token, tokens.lastIndex)
      tokens.lastIndex = end < 0 ? text.length : end + token.length
    } else if (!token.startsWith("--")) parts.at(-1)?.push(token.toUpperCase().replace(/\s/g, "_"))
  }
  return parts.filter((part) => part.length > 0).map((part) => part.join(" "))
}

/** The start of a trigger or a function whose body holds semicolons, and is closed by an END of its own. */
const OPENS_BODY = {
  sqlite: /^(EXPLAIN (QUERY PLAN )?)?CREATE (TEMP |TEMPORARY )?TRIGGER /,
  postgres: /^CREATE (OR REPLACE )?(FUNCTION|PROCEDURE) .* BEGIN ATOMIC (?!END$)/,
}

/** The first match counts. */
const CONTROLS: ReadonlyArray<readonly [RegExp, Control]> = [
  [/^(BEGIN( DEFERRED| IMMEDIATE| EXCLUSIVE)?( WORK| TRANSACTION)?|START TRANSACTION)( READ WRITE)?$/, "begin"],
  [/^(COMMIT|END)( WORK| TRANSACTION)?( AND NO CHAIN)?$/, "commit"],
  [/^(ROLLBACK|ABORT)( WORK| TRANSACTION)?( AND NO CHAIN)?$/, "rollback"],
  // A name that is written with Unicode escapes could be one of the store's.
  [/^(SAVEPOINT|RELEASE|ROLLBACK) (.* )?(["'`[]?CHAINWARDEN_|U & ")/, "other"],
  [/^ROLLBACK( WORK| TRANSACTION)? TO /, "none"],
  [/^(BEGIN|START|COMMIT|END|ROLLBACK|ABORT|PREPARE TRANSACTION)( |$)/, "other"],
]

const PLAIN = /^\s*(?:INSERT|SELECT|UPDATE|DELETE|WITH)\s/i

/** What a text of one statement or several would do. */
export const controlOf = (name: Dialect["name"], text: string): Control => {
  if (PLAIN.test(text) && !text.includes(";")) return "none"
  const parts = split(name, text)
  let inBody = false
  for (const part of parts) {
    if (inBody && part === "END") inBody = false
    else {
      inBody ||= OPENS_BODY[name].test(part)
      const control = CONTROLS.find(([pattern]) => pattern.test(part))?.[1] ?? "none"
      if (control !== "none") return parts.length === 1 ? control : "other"
    }
  }
  return "none"
}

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
