/** A store in Postgres, for many processes. It needs the package `@effect/sql-pg`. */

import * as Reactivity from "@effect/experimental/Reactivity"
import * as SqlClient from "@effect/sql/SqlClient"
import * as PgClient from "@effect/sql-pg/PgClient"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as RcRef from "effect/RcRef"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { readConfig } from "./internal/shared/config.js"
import * as Check from "./internal/shared/options.js"
import type { Jobs } from "./internal/store/job.js"
import { at, checkAddress, checkTimeout, releasedOnFailure, whileUnavailable } from "./internal/store/opening.js"
import { classify, guarded, onReserved } from "./internal/store/pg/connection.js"
import { type Service, Store, type StoreError } from "./internal/store/service.js"
import * as SqlStore from "./internal/store/sql/store.js"

const QUIET_MILLIS = 2500
const RETRY_MILLIS = 1000

/**
 * The client's stream stays silent when its connection dies. So a quiet channel is sent a probe, and the stream is
 * given up if that is not heard either.
 */
const listenUntilDeaf = (
  client: PgClient.PgClient,
  { channel, heard, session }: SqlStore.Opened,
): Effect.Effect<void, unknown> =>
  Effect.suspend(() => {
    let silences = 0
    const hear = (payload: string) =>
      Effect.sync(() => {
        silences = 0
        heard(payload)
      })
    const probe = session.statement("SELECT pg_notify(?, 'probe')")
    const watchdog = Effect.gen(function* () {
      while (silences < 2) {
        if (silences++ === 1) yield* probe(channel)
        yield* Effect.sleep(QUIET_MILLIS)
      }
    })
    return Effect.raceFirst(Stream.runForEach(client.listen(channel), hear), watchdog)
  })

/** A store's `watch` that also hears other processes, by LISTEN. Workers poll too, so a missed notice only delays a job. */
const watchByListen = (
  client: PgClient.PgClient,
  opened: SqlStore.Opened,
): Effect.Effect<Jobs["watch"], never, Scope.Scope> =>
  Effect.map(
    RcRef.make({
      acquire: listenUntilDeaf(client, opened).pipe(
        Effect.catchAllCause(() => Effect.logDebug("LISTEN was lost. Workers poll until it is back.")),
        Effect.zipRight(Effect.sleep(RETRY_MILLIS)),
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped,
      ),
    }),
    (listening) => (queue, listener) =>
      Effect.zipRight(opened.service.jobs.watch(queue, listener), Effect.asVoid(RcRef.get(listening))),
  )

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
const make = (
  options: SharedOptions = {},
): Effect.Effect<Service, StoreError | Check.OptionError, PgClient.PgClient | Scope.Scope> =>
  Effect.gen(function* () {
    // `defaults` may have been spread in.
    const { maxConnections, ...rest }: Partial<Options> = options
    yield* Check.known(maxConnections === defaults.maxConnections ? rest : options, SHARED)
    const client = yield* PgClient.PgClient
    const watched = yield* guarded(client, yield* checkTimeout(options.timeout ?? defaults.timeout))
    const opened = yield* Effect.provideService(SqlStore.open(options.prefix), SqlClient.SqlClient, watched)
    return { ...opened.service, jobs: { ...opened.service.jobs, watch: yield* watchByListen(client, opened) } }
  })

/** The store, and the client that its transactions are on. */
const open = (
  options: Options,
): Effect.Effect<Context.Context<Provided>, StoreError | Check.OptionError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { url, label } = yield* checkAddress(options.url, ["postgres", "postgresql"])
    const maxConnections = yield* Check.integer("maxConnections", options.maxConnections ?? defaults.maxConnections, 1)
    yield* SqlStore.checkPrefix(options.prefix)
    const connectTimeout = yield* checkTimeout(options.timeout ?? defaults.timeout)
    const client = yield* PgClient.make({ url, maxConnections, connectTimeout, applicationName: "chainwarden" }).pipe(
      Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
      Effect.mapError((error) => at(`Postgres at ${label}`)(classify(error))),
      releasedOnFailure,
      whileUnavailable,
    )
    const shared = { prefix: options.prefix, timeout: options.timeout }
    const store = yield* Effect.provideService(make(shared), PgClient.PgClient, client)
    const sql = yield* Effect.flatMap(guarded(client, connectTimeout), onReserved)
    return Context.make(Store, store).pipe(Context.add(SqlClient.SqlClient, sql), Context.add(PgClient.PgClient, sql))
  })

/**
 * Provides the store, and the client that `transactional` handlers write with. It waits while Postgres is down.
 *
 * @example
 * ```ts
 * import * as PgStore from "chainwarden/PgStore"
 *
 * const StoreLive = PgStore.layer({ url: "postgres://app@localhost:5432/app" })
 * ```
 */
export const layer = (
  options: Options,
): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, StoreError | Check.OptionError> =>
  Layer.scopedContext(open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, StoreError | Check.OptionError | ConfigError> =>
  Layer.scopedContext(Effect.flatMap(readConfig(options), open))

/** Provides a store on the application's own PgClient. */
export const layerShared = (
  options: SharedOptions = {},
): Layer.Layer<Store, StoreError | Check.OptionError, PgClient.PgClient> => Layer.scoped(Store, make(options))
