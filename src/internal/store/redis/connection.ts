/** Connections to Redis on which a command fails soon when the server is away, and is never sent twice. */
import { isIP } from "node:net"
import type { ConnectionOptions } from "node:tls"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Cluster, Redis, type RedisOptions } from "ioredis"
import { StoreError } from "../error.js"
import { classify } from "./verdict.js"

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

const backoff = (attempt: number): number => Math.min(50 * attempt, 1000)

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
    const seed = new Redis(Redacted.value(url), { ...options, retryStrategy: backoff })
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
          clusterRetryStrategy: backoff,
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
