/** A node of a test chain: its connections, its view of the blockchain, and its faults. */
import * as Effect from "effect/Effect"
import type { Transport } from "../rpc/transport/socket.js"
import { toQuantity } from "../shared/hex.js"
import { integer, millis } from "../shared/options.js"
import { type Blockchain, head, news, type Transaction } from "./blockchain.js"
import { type Connection, connect, type Host } from "./connection.js"
import type { Node } from "./types.js"

/** A node, and the way to tell it that the blockchain has changed. */
export interface Member {
  readonly node: Node
  readonly announce: (submitted: ReadonlyArray<Transaction>) => void
}

type Settings = { -readonly [K in keyof Host["settings"]]: Host["settings"][K] } & { up: boolean; lag: number }

/** Makes a node that serves whatever `blockchain` gives at the time. */
export const makeNode = (name: string, blockchain: () => Blockchain): Member => {
  const settings: Settings = { up: true, lag: 0, latencyMillis: 0, interceptor: undefined, pushInterceptor: undefined }
  const connections = new Set<Connection>()
  const calls = new Map<string, number>()
  let announced = head(blockchain())
  let subscribed = 0

  const host: Host = {
    settings,
    view: () => ({ blockchain: blockchain(), lag: settings.lag }),
    count: (method) => calls.set(method, (calls.get(method) ?? 0) + 1),
    nextSubscriptionId: () => toQuantity(++subscribed),
  }

  const announce = (submitted: ReadonlyArray<Transaction>, lagChanged = false) => {
    const view = host.view()
    const change = { ...news(view, announced), view, submitted, lagChanged }
    announced = change.tip
    for (const connection of connections) connection.announce(change)
  }

  const transport: Transport = {
    open: (receive) =>
      Effect.gen(function* () {
        const connection = yield* connect(host, receive)
        yield* Effect.addFinalizer(() => Effect.sync(() => connections.delete(connection)))
        if (!settings.up) return yield* Effect.fail({ detail: "connection refused" })
        connections.add(connection)
        return connection.link
      }),
  }

  const set = (changes: Partial<Settings>) => Effect.sync(() => void Object.assign(settings, changes))
  const eachConnection = (act: (connection: Connection) => void) => Effect.sync(() => connections.forEach(act))
  const drop = eachConnection((connection) => {
    connections.delete(connection)
    connection.close({ code: 1006, detail: "connection dropped" })
  })

  const node: Node = {
    endpoint: { name, transport },
    down: Effect.andThen(set({ up: false }), drop),
    up: set({ up: true }),
    drop,
    silence: eachConnection((connection) => connection.subscriptions.clear()),
    freeze: eachConnection((connection) => connection.freeze()),
    lag: (blocks) =>
      Effect.map(Effect.orDie(integer("blocks", blocks)), (lag) => {
        const changed = lag !== settings.lag
        settings.lag = lag
        announce([], changed)
      }),
    latency: (duration) =>
      Effect.flatMap(Effect.orDie(millis("duration", duration)), (latencyMillis) => set({ latencyMillis })),
    intercept: (interceptor) => set({ interceptor }),
    interceptPushes: (pushInterceptor) => set({ pushInterceptor }),
    calls: Effect.sync(() => Object.fromEntries(calls)),
    connections: Effect.sync(() => connections.size),
    subscriptions: Effect.sync(() => [...connections].reduce((sum, { subscriptions }) => sum + subscriptions.size, 0)),
  }
  return { node, announce }
}
