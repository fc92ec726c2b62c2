/** Connections to Redis on which a command fails soon when the server is away, and is never sent twice. */

import { isIP } from "node:net"
import type { ConnectionOptions } from "node:tls"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Cluster, Redis, type RedisOptions } from "ioredis"
import * as Retry from "../../shared/retry.js"
import { StoreError } from "../error.js"
import { isTlsRefusal, newerFormat } from "../opening.js"
import { format } from "./layout.js"

/** By the server's reply; the first match counts. */
const reasons: ReadonlyArray<readonly [RegExp, StoreError["reason"]]> = [
  [/\b(LOADING|BUSY|READONLY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MOVED|ASK|OOM|MISCONF|NOREPLICAS)\b/, "unavailable"],
  [/max number of clients/, "unavailable"],
  [/\b(WRONGPASS|NOAUTH|NOPERM|DENIED|SELECT|DB index|invalid password|unknown command)\b/, "cannot-open"],
  [/\bWRONGTYPE\b/, "corrupt"],
]

const ofFormat = (found: string): StoreError =>
  Number(found) > format
    ? newerFormat(found, format)
    : new StoreError({
        reason: "corrupt",
        detail:
          found === "lost"
            ? "Redis has lost keys of the store: it was flushed, evicts keys, or restarted without persistence"
            : "its format key holds no format number",
      })

/** An error of ioredis as a StoreError. Only its text is kept, since the object holds the command, AUTH included. */
const classify = (error: unknown): StoreError => {
  const { name, message, code } = (error ?? {}) as Partial<Record<"name" | "message" | "code", string>>
  const text = String(message || code || "the connection failed").replace(/(, with args .*|\.\s*)$/s, "")
  const found = /^FORMAT (\S+)/.exec(text)?.[1]
  if (found !== undefined) return ofFormat(found)
  if (name !== "ReplyError")
    return new StoreError({ reason: isTlsRefusal(code) ? "cannot-open" : "unavailable", detail: text })
  return new StoreError({ reason: reasons.find(([pattern]) => pattern.test(text))?.[1] ?? "rejected", detail: text })
}

/** How a server with this INFO could lose what was committed. */
export const risks = (info: string): ReadonlyArray<string> => [
  ...(/^aof_enabled:0/m.test(info)
    ? ["Redis keeps no append-only file, so a crash of it would repeat events and lose jobs. Set appendonly yes."]
    : []),
  ...(/^maxmemory_policy:allkeys/m.test(info)
    ? ["Redis may evict checkpoints and jobs when it is full. Set maxmemory-policy noeviction."]
    : []),
]

/** A client of one server, of Sentinel or of Redis Cluster. */
export type Client = Redis | Cluster

/** A client, and how long its server may take to answer. */
export interface Connection {
  readonly client: Client
  readonly timeout: number
}

const unavailable = (detail: string): StoreError => new StoreError({ reason: "unavailable", detail })

/** The limit is on the real clock, as the network is. */
const within = <A>(timeout: number, run: () => Promise<A>): Effect.Effect<A, StoreError> =>
  Effect.async((resume) => {
    const timer = setTimeout(() => resume(unavailable(`Redis did not answer within ${timeout} ms`)), timeout)
    const end = (result: Effect.Effect<A, StoreError>): void => {
      clearTimeout(timer)
      resume(result)
    }
    run().then(
      (reply) => end(Effect.succeed(reply)),
      (error) => end(classify(error)),
    )
    return Effect.sync(() => clearTimeout(timer))
  })

/** Sends commands, unless the client is disconnected: it would keep them, and send them after they were given up. */
export const send = <A>(
  { client, timeout }: Connection,
  run: (client: Client) => Promise<A>,
): Effect.Effect<A, StoreError> =>
  Effect.suspend(() =>
    client.status === "ready" ? within(timeout, () => run(client)) : unavailable("the connection to Redis is down"),
  )

/** Waits until a client is connected, or has failed to connect once. */
export const ready = ({ client, timeout }: Connection): Effect.Effect<void, StoreError> =>
  Effect.suspend(() => {
    if (client.status === "ready") return Effect.void
    const listeners: Array<readonly [string, (error?: unknown) => void]> = []
    const outcome = () =>
      new Promise<unknown>((resolve, reject) => {
        listeners.push(["ready", resolve], ["error", reject], ["close", reject])
        for (const [event, listener] of listeners) client.on(event, listener)
        if (client.status === "wait") client.connect().catch(reject)
      })
    const forget = Effect.sync(() => {
      for (const [event, listener] of listeners) client.off(event, listener)
    })
    return Effect.asVoid(Effect.ensuring(within(timeout, outcome), forget))
  })

/** A new client, connected until the scope closes. Its errors are left to the commands that they fail. */
export const own = (create: () => Client, timeout: number): Effect.Effect<Connection, StoreError, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync((): Connection => {
      const client = create()
      client.on("error", () => {})
      return { client, timeout }
    }),
    ({ client }) => Effect.sync(() => client.disconnect()),
  ).pipe(Effect.tap(ready))

/** TLS that names the host to the server (SNI), which ioredis does not do by itself. An IP address may not be named. */
const tlsTo = (tls: ConnectionOptions, host: string): ConnectionOptions =>
  isIP(host) === 0 ? { ...tls, servername: host } : tls

/** A node of a cluster, from its `host:port`. Each is called by its own name, which its certificate must hold. */
const tlsNode = (tls: ConnectionOptions, address: string): { host: string; port: number; tls: ConnectionOptions } => {
  const colon = address.lastIndexOf(":")
  const host = address.slice(0, colon)
  return { host, port: Number(address.slice(colon + 1)), tls: tlsTo(tls, host) }
}

/** Connects to a server or, if that is a node of Redis Cluster, to its cluster. */
export const connect = (url: Redacted.Redacted, timeout: number): Effect.Effect<Connection, StoreError, Scope.Scope> =>
  Effect.gen(function* () {
    const options = {
      lazyConnect: true,
      connectionName: "chainwarden",
      connectTimeout: timeout,
      socketTimeout: timeout,
      disconnectTimeout: 100,
      enableReadyCheck: false,
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      // After a failover, the address leads to the new primary.
      reconnectOnError: (error) => /\bREADONLY\b/.test(error.message),
    } satisfies RedisOptions
    const seed = new Redis(Redacted.value(url), { ...options, retryStrategy: Retry.storeMillis })
    const { host = "localhost", port, username, password, tls } = seed.options
    // For a `rediss://` URL, `tls` is `true`.
    if (tls) seed.options.tls = tlsTo(tls, host)
    const single = yield* own(() => seed, timeout)
    const info = yield* send(single, () =>
      seed.info("cluster").catch((error) => (/NOPERM/.test(error) ? "" : Promise.reject(error))),
    )
    if (!/^cluster_enabled:1/m.test(info)) return single
    seed.disconnect()
    return yield* own(
      () =>
        new Cluster([tls ? tlsNode(tls, `${host}:${port}`) : { host, port }], {
          lazyConnect: true,
          enableOfflineQueue: false,
          clusterRetryStrategy: Retry.storeMillis,
          retryDelayOnFailover: 0,
          slotsRefreshInterval: 2000,
          // A certificate is for the name, and not for its address.
          dnsLookup: (name, found) => found(null, name),
          ...(tls && { natMap: (address: string) => tlsNode(tls, address) }),
          redisOptions: { ...options, username, password, tls },
        }),
      timeout,
    )
  })
