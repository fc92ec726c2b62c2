/** A store in Redis or Redis Cluster, for many processes. It needs the package `ioredis`, and has no transactions. */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Cluster, Redis } from "ioredis"
import { readConfig } from "./internal/shared/config.js"
import * as Check from "./internal/shared/options.js"
import {
  absent,
  at,
  checkAddress,
  checkTimeout,
  MayCreate,
  releasedOnFailure,
  whileUnavailable,
} from "./internal/store/opening.js"
import { type Connection, connect, ready, risks } from "./internal/store/redis/connection.js"
import * as Jobs from "./internal/store/redis/jobs.js"
import * as Layout from "./internal/store/redis/layout.js"
import * as Records from "./internal/store/redis/records.js"
import * as Scripts from "./internal/store/redis/scripts.js"
import * as Session from "./internal/store/redis/session.js"
import { type Service, Store, type StoreError } from "./internal/store/service.js"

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
      Effect.zipRight(ready(connection), session.run<string | null>(Scripts.open, [], { mayCreate })),
    )
    if (info === null) return yield* absent()
    for (const risk of risks(info)) yield* Effect.logWarning(risk)
    return { ...Records.make(session), transaction: undefined, jobs: Jobs.make(session) }
  })

/** The store on a client. It waits while Redis is unavailable, and refuses a newer format untouched. */
const make = (options: SharedOptions): Opening =>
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
const open = (options: Options): Opening =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { url, label } = yield* checkAddress(options.url, ["redis", "rediss"])
    if (!/^\w+:\/\/[^/?]*(\/\d*)?(\?|$)/.test(Redacted.value(url))) {
      return yield* Check.refuse("url", "its path is not the number of a database. Write it like redis://host:6379/0.")
    }
    const layout = yield* Layout.make(options.prefix ?? defaults.prefix)
    const timeout = yield* checkTimeout(options.timeout ?? defaults.timeout)
    const named = at(`Redis at ${label}`)
    const connection = yield* connect(url, timeout).pipe(Effect.mapError(named), releasedOnFailure, whileUnavailable)
    return yield* Effect.mapError(on(connection, layout), named)
  })

/**
 * Provides the store. It waits while Redis is down, and warns of settings with which Redis could lose data.
 *
 * @example
 * ```ts
 * import * as RedisStore from "chainwarden/RedisStore"
 *
 * const StoreLive = RedisStore.layer({ url: "redis://localhost:6379/0" })
 * ```
 */
export const layer = (options: Options): Layer.Layer<Store, StoreError | Check.OptionError> =>
  Layer.scoped(Store, open(options))

/** `layer`, with options that are read from Config. */
export const layerConfig = (
  options: Config.Config.Wrap<Options>,
): Layer.Layer<Store, StoreError | Check.OptionError | ConfigError> =>
  Layer.scoped(Store, Effect.flatMap(readConfig(options), open))

/** Provides a store on the application's own client, such as one for Sentinel. */
export const layerShared = (options: SharedOptions): Layer.Layer<Store, StoreError | Check.OptionError> =>
  Layer.scoped(Store, make(options))
