/** Opens Redis as a store, on the user's client or on a new one. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Cluster, Redis } from "ioredis"
import * as Check from "../../shared/options.js"
import {
  absent,
  acquireWhenAvailable,
  at,
  checkAddress,
  checkTimeout,
  MayCreate,
  whileUnavailable,
} from "../opening.js"
import type { Service, StoreError } from "../service.js"
import { type Connection, connect, ready, risks } from "./connection.js"
import * as Jobs from "./jobs.js"
import * as Layout from "./layout.js"
import * as Records from "./records.js"
import * as Scripts from "./scripts.js"
import * as Session from "./session.js"

interface CommonOptions {
  /** Keys start with `{prefix}:`. Stores with different prefixes can share a server, and spread over a cluster. */
  readonly prefix?: string | undefined
  /** How long Redis may take to answer before the store counts as unavailable. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** How to connect to Redis, and keep a store there. */
export interface Options extends CommonOptions {
  /** `redis://user:password@host:port/database`, or `rediss://` for TLS. It may name any node of Redis Cluster. */
  readonly url: string | Redacted.Redacted
}

/** How to keep a store on a Redis client. */
export interface SharedOptions extends CommonOptions {
  /** An ioredis `Redis` or `Cluster`, which is left open. A process with task workers duplicates it, to subscribe. */
  readonly client: Redis | Cluster
}

/** The options that are left out. */
export const defaults: { readonly prefix: string; readonly timeout: Duration.DurationInput } = {
  prefix: "chainwarden",
  timeout: "10 seconds",
}

const NAMES: Check.Names<Options> = { url: true, prefix: true, timeout: true }
const SHARED: Check.Names<SharedOptions> = { client: true, prefix: true, timeout: true }

type Opening = Effect.Effect<Service, StoreError | Check.OptionError, Scope.Scope>

const on = (connection: Connection, layout: Layout.Layout): Effect.Effect<Service, StoreError, Scope.Scope> =>
  Effect.gen(function* () {
    const session = yield* Session.make(connection, layout)
    const mayCreate = yield* MayCreate
    const info = yield* whileUnavailable(
      Effect.zipRight(
        ready(connection),
        session.run<string | null>(Scripts.open, [], () => ({ mayCreate })),
      ),
    )
    if (info === null) return yield* absent()
    for (const risk of risks(info)) yield* Effect.logWarning(risk)
    return { ...Records.make(session), transaction: undefined, jobs: Jobs.make(session) }
  })

/** The store on a client. It waits while Redis is unavailable, and refuses a newer format untouched. */
export const make = (options: SharedOptions): Opening =>
  Effect.gen(function* () {
    yield* Check.known(options, SHARED)
    const { client } = options
    if (typeof client?.evalsha !== "function") {
      return yield* Check.refuse("client", "it is not a client of ioredis. Pass a Redis or a Cluster.")
    }
    const layout = yield* Layout.make(options.prefix ?? defaults.prefix)
    return yield* on({ client, timeout: yield* checkTimeout(options.timeout ?? defaults.timeout) }, layout)
  })

/** The store on a connection of its own. */
export const open = (options: Options): Opening =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { url, label } = yield* checkAddress(options.url, ["redis", "rediss"])
    if (!/^\w+:\/\/[^/?]*(\/\d*)?(\?|$)/.test(Redacted.value(url))) {
      return yield* Check.refuse("url", "its path is not the number of a database. Write it like redis://host:6379/0.")
    }
    const layout = yield* Layout.make(options.prefix ?? defaults.prefix)
    const timeout = yield* checkTimeout(options.timeout ?? defaults.timeout)
    const named = at(`Redis at ${label}`)
    const connection = yield* acquireWhenAvailable(Effect.mapError(connect(url, timeout), named))
    return yield* Effect.mapError(on(connection, layout), named)
  })
