/** Opens Postgres as a store, on the user's client or on a new one. */
import * as Reactivity from "@effect/experimental/Reactivity"
import * as SqlClient from "@effect/sql/SqlClient"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Check from "../../shared/options.js"
import * as Address from "../address.js"
import { acquireWhenAvailable, at, checkTimeout } from "../opening.js"
import { type Service, Store, type StoreError } from "../service.js"
import * as SqlStore from "../sql/store.js"
import { onReserved } from "./client.js"
import { guarded } from "./guard.js"
import * as Listen from "./listen.js"
import { classify } from "./verdict.js"

/** How to keep a store on a Postgres client. */
export interface SharedOptions {
  /** What table names start with. Stores with different prefixes can share a database. */
  readonly prefix?: string | undefined
  /** How long a connection may be silent before it is closed, and a process before Postgres ends its transaction. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** How to connect to Postgres, and keep a store there. */
export interface Options extends SharedOptions {
  /** `postgres://user:password@host:port/database`. TLS is set in its query, as in `?sslmode=verify-full`. */
  readonly url: string | Redacted.Redacted
  /** The size of the pool. A process with task workers has one more connection, for LISTEN. */
  readonly maxConnections?: number | undefined
}

/** The options that are left out. */
export const defaults: {
  readonly prefix: string
  readonly timeout: Duration.DurationInput
  readonly maxConnections: number
} = { prefix: SqlStore.defaultPrefix, timeout: "10 seconds", maxConnections: 10 }

const SHARED: Check.Names<SharedOptions> = { prefix: true, timeout: true }
const NAMES: Check.Names<Options> = { url: true, maxConnections: true, ...SHARED }

/** What `layer` provides. */
type Provided = Store | SqlClient.SqlClient | PgClient.PgClient

/** The store on the client in the context. */
export const make = (
  options: SharedOptions = {},
): Effect.Effect<Service, StoreError | Check.OptionError, PgClient.PgClient | Scope.Scope> =>
  Effect.gen(function* () {
    // `defaults` may have been spread in.
    const { maxConnections, ...rest }: Partial<Options> = options
    yield* Check.known(maxConnections === defaults.maxConnections ? rest : options, SHARED)
    const client = yield* PgClient.PgClient
    const watched = yield* guarded(client, yield* checkTimeout(options.timeout ?? defaults.timeout))
    const opened = yield* Effect.provideService(SqlStore.open(options.prefix), SqlClient.SqlClient, watched)
    return { ...opened.service, jobs: { ...opened.service.jobs, watch: yield* Listen.watch(client, opened) } }
  })

/** The store, and the client that its transactions are on. */
export const open = (
  options: Options,
): Effect.Effect<Context.Context<Provided>, StoreError | Check.OptionError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { url, label } = yield* Address.check(options.url, ["postgres", "postgresql"])
    const maxConnections = yield* Check.integer("maxConnections", options.maxConnections ?? defaults.maxConnections, 1)
    yield* SqlStore.checkPrefix(options.prefix)
    const connectTimeout = yield* checkTimeout(options.timeout ?? defaults.timeout)
    const client = yield* PgClient.make({ url, maxConnections, connectTimeout, applicationName: "chainwarden" }).pipe(
      Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
      Effect.mapError((error) => at(`Postgres at ${label}`)(classify(error))),
      acquireWhenAvailable,
    )
    const shared = { prefix: options.prefix, timeout: options.timeout }
    const store = yield* Effect.provideService(make(shared), PgClient.PgClient, client)
    const sql = yield* Effect.flatMap(guarded(client, connectTimeout), onReserved)
    return Context.make(Store, store).pipe(Context.add(SqlClient.SqlClient, sql), Context.add(PgClient.PgClient, sql))
  })
