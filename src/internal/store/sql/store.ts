/** Opens a store on a SqlClient. */
import * as SqlClient from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Options from "../../shared/options.js"
import type { Notice } from "../job.js"
import * as Notices from "../notices.js"
import { whileUnavailable } from "../opening.js"
import { type Service, StoreError } from "../service.js"
import { fromColumn } from "../text.js"
import * as Dialect from "./dialect.js"
import * as Exchange from "./exchange.js"
import * as Jobs from "./jobs.js"
import { screen } from "./nesting.js"
import * as Records from "./records.js"
import { migrate } from "./schema.js"
import * as Session from "./session.js"

/** What table names start with, unless the user says otherwise. */
export const defaultPrefix = "chainwarden_"

/** An open SQL store. */
export interface Opened {
  readonly service: Service
  readonly session: Session.Session
  /** On Postgres, every change to a queue is sent to this NOTIFY channel. */
  readonly channel: string
  /** Passes the payload of a notification from `channel` on to this process's workers. */
  readonly heard: (payload: string) => void
}

/** A prefix that is safe in SQL without quotes. */
export const checkPrefix = (prefix: string = defaultPrefix): Options.Checked<string> =>
  typeof prefix === "string" && /^(?!sqlite_|pg_)[a-z_][a-z0-9_]{0,39}$/.test(prefix)
    ? Either.right(prefix)
    : Options.refuse(
        "prefix",
        `${Options.quote(prefix)} cannot start a table's name. Use 1 to 40 of a-z, 0-9 and _, such as "${defaultPrefix}".`,
      )

/** Migrates the tables and builds the store. */
export const open = (
  prefixOption: string | undefined,
): Effect.Effect<Opened, StoreError | Options.OptionError, SqlClient.SqlClient> =>
  Effect.gen(function* () {
    const prefix = yield* checkPrefix(prefixOption)
    const client = yield* SqlClient.SqlClient
    const dialect = client.onDialectOrElse({
      sqlite: () => Dialect.sqlite,
      pg: () => Dialect.postgres,
      orElse: () => undefined,
    })
    if (dialect === undefined) {
      return yield* new StoreError({ reason: "unsupported", detail: "SqlStore needs a SQLite or a Postgres client" })
    }
    const session = Session.make(client, dialect, prefix)
    yield* whileUnavailable(migrate(session))

    const notices = Notices.make()
    const channel = `${prefix}jobs`
    const publish = session.statement("SELECT pg_notify(?, ?)")
    const announce: Jobs.Announce = (queue, notice) =>
      Effect.zipRight(
        dialect.name === "postgres" ? publish(channel, `${notice}:${queue}`) : Effect.void,
        session.afterCommit(() => notices.notify(queue, notice)),
      )
    const table = Jobs.makeTable(session)
    const changes = Jobs.makeChanges(session, table, announce)
    return {
      service: {
        ...Records.make(session, changes),
        transaction: screen(dialect, session.transaction),
        isInTransaction: session.isInTransaction,
        jobs: {
          ...Jobs.makeUpkeep(session, table, announce),
          apply: (all) => session.atomic(changes(all)),
          exchange: Exchange.make(session, table),
          watch: notices.watch,
        },
      },
      session,
      channel,
      heard: (payload) => {
        const [, notice, queue] = /^(work|retraction):(.*)$/s.exec(payload) ?? []
        if (queue !== undefined) notices.notify(fromColumn(queue), notice as Notice)
      },
    }
  })
