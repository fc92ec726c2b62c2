/** A scripted node, in memory or on loopback, and the steps that the pool's tests share. */
import { once } from "node:events"
import { createServer, type IncomingMessage, type ServerResponse } from "node:http"
import { createServer as createSecureServer, type ServerOptions } from "node:https"
import type { AddressInfo } from "node:net"
import { Deferred, Effect, Layer, Logger, Schedule, Stream, TestClock } from "effect"
import { type WebSocket, WebSocketServer } from "ws"
import type { PoolOptions } from "../../src/internal/rpc/options.js"
import * as Pool from "../../src/internal/rpc/pool.js"
import { fromPool, RpcPool } from "../../src/internal/rpc/service.js"
import type { Closed, Transport } from "../../src/internal/rpc/transport/socket.js"
import * as Supervision from "../../src/internal/supervision/api.js"

export const hex = (value: number) => `0x${value.toString(16)}`
export const word = (value: number) => `0x${value.toString(16).padStart(64, "0")}`
export const address = (value: number) => `0x${value.toString(16).padStart(40, "0")}`
export const head = (number: number) => ({
  number: hex(number),
  hash: word(number),
  parentHash: word(number - 1),
  timestamp: "0x1",
})

export interface Socket {
  readonly subscriptions: Map<string, Array<any>>
  readonly send: (message: unknown) => void
  readonly close: (why: Closed) => void
  frozen: boolean
}
export interface Incoming {
  readonly id: number
  readonly method: string
  readonly params: Array<any>
  readonly socket: Socket
}

/** A node behind an in-memory transport. `script` may answer a call, or return "hold" to leave it open. */
export class ScriptedNode {
  height = 1
  reachable = true
  readonly sockets = new Set<Socket>()
  readonly calls: Array<Incoming> = []
  script: (call: Incoming) => object | "hold" | undefined = () => undefined
  #subscriptions = 0

  constructor(public chainId = 1) {}

  readonly transport: Transport = {
    open: (receive) =>
      Effect.gen(this, function* () {
        if (!this.reachable) return yield* Effect.fail({ detail: "refused" })
        const closed = yield* Deferred.make<Closed>()
        const socket = this.accept(receive, (why) => Deferred.unsafeDone(closed, Effect.succeed(why)))
        yield* Effect.addFinalizer(() => Effect.sync(() => this.sockets.delete(socket)))
        return { send: (text) => this.serve(socket, text), closed: Deferred.await(closed) }
      }),
  }

  accept(write: (text: string) => void, close: (why: Closed) => void): Socket {
    const socket: Socket = {
      subscriptions: new Map(),
      frozen: false,
      send: (message) => void (socket.frozen || write(typeof message === "string" ? message : JSON.stringify(message))),
      close: (why) => {
        this.sockets.delete(socket)
        close(why)
      },
    }
    this.sockets.add(socket)
    return socket
  }

  serve(socket: Socket, text: string) {
    if (!this.sockets.has(socket)) return
    const call = { ...JSON.parse(text), socket }
    this.calls.push(call)
    const answer = this.script(call) ?? this.answer(call)
    if (answer !== "hold") socket.send({ jsonrpc: "2.0", id: call.id, ...answer })
  }

  answer({ method, params, socket }: Incoming): object {
    if (method === "eth_chainId") return { result: hex(this.chainId) }
    if (method === "eth_blockNumber") return { result: hex(this.height) }
    if (method === "eth_unsubscribe") return { result: socket.subscriptions.delete(params[0]) }
    if (method !== "eth_subscribe") return { result: params[0] ?? null }
    socket.subscriptions.set(hex(++this.#subscriptions), params)
    return { result: hex(this.#subscriptions) }
  }

  /** Scripts one method, and leaves the rest as they are. */
  on(method: string, answer: (call: Incoming) => object | "hold" | undefined) {
    const others = this.script
    this.script = (call) => (call.method === method ? answer(call) : others(call))
  }

  push(kind: string, result: unknown) {
    for (const socket of this.sockets) {
      for (const [subscription, params] of socket.subscriptions) {
        if (params[0] === kind)
          socket.send({ jsonrpc: "2.0", method: "eth_subscription", params: { subscription, result } })
      }
    }
  }

  mine() {
    this.push("newHeads", head(++this.height))
  }

  drop(why: Closed = { code: 1006, detail: "dropped" }) {
    for (const socket of [...this.sockets]) socket.close(why)
  }

  get socket() {
    return [...this.sockets][0]!
  }

  get subscribed() {
    return [...this.sockets].map((socket) => socket.subscriptions.size)
  }

  named(method: string) {
    return this.calls.filter((call) => call.method === method)
  }
}

export const refusal = (message: string, code = -32000, data?: unknown) => ({ error: { code, message, data } })

/** Lets every fiber that can run do so. */
export const settle = Effect.repeatN(Effect.yieldNow({ priority: 100 }), 20)

/** Moves the test clock in steps, so that what each step wakes has run before the next. */
export const advance = (millis: number, step = 100) =>
  Effect.gen(function* () {
    yield* settle
    for (let left = millis; left > 0; left -= step) {
      yield* TestClock.adjust(Math.min(left, step))
      yield* settle
    }
  })

/** Waits, in real time, for a condition. */
export const eventually = (condition: () => unknown) =>
  Effect.repeat(
    Effect.sync(() => Boolean(condition())),
    { until: (met) => met, schedule: Schedule.spaced(5) },
  )

/** A running pool under a root of its own, with what it logs and the events that it publishes. */
export const start = (options: PoolOptions) =>
  Effect.gen(function* () {
    const logs: Array<string> = []
    const logger = Logger.replace(
      Logger.defaultLogger,
      Logger.map(Logger.logfmtLogger, (line) => void logs.push(line)),
    )
    yield* Layer.build(logger)
    const { pool, children } = yield* Pool.make(options)
    const events = yield* collect(pool.events)
    const root = yield* Layer.build(
      Layer.provideMerge(Supervision.group({ name: "rpc", children }), Supervision.layer()),
    )
    yield* settle
    const service = fromPool(pool)
    return {
      ...service,
      logs,
      events,
      root,
      status: (at = 0) => pool.endpoints[at]!.status(),
      states: () => pool.endpoints.map((endpoint) => endpoint.status().state),
      provide: <A, E>(stream: Stream.Stream<A, E, RpcPool>) => Stream.provideService(stream, RpcPool, service),
    }
  })

/** Runs a stream in the background, into a list. */
export const collect = <A, E>(stream: Stream.Stream<A, E>) =>
  Effect.gen(function* () {
    const values: Array<A> = []
    yield* Effect.forkScoped(Stream.runForEach(stream, (value) => Effect.sync(() => values.push(value))))
    yield* settle
    return values
  })

export const over = (...nodes: Array<ScriptedNode>) => nodes.map(({ transport }, at) => ({ transport, name: `n${at}` }))

type Responder = (call: Incoming, response: ServerResponse, request: IncomingMessage) => unknown

/** A scripted node on a loopback port, over HTTP and WebSocket, with TLS if given. `respond` may take over an HTTP reply. */
export const serve = (node = new ScriptedNode(), tls?: ServerOptions) =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const hooks = { respond: (() => false) as Responder, upgrade: (): number | undefined => undefined }
      const requests: Array<IncomingMessage> = []
      const webSockets = new Set<WebSocket>()
      const server = tls ? createSecureServer(tls) : createServer()
      server.on("request", async (request: IncomingMessage, response: ServerResponse) => {
        requests.push(request)
        const text = Buffer.concat(await request.toArray()).toString()
        if (hooks.respond(JSON.parse(text), response, request)) return
        const socket = node.accept(
          (reply) => response.end(reply),
          () => response.destroy(),
        )
        node.serve(socket, text)
        node.sockets.delete(socket)
      })
      new WebSocketServer({ server, verifyClient: (_info, done) => done(!hooks.upgrade(), hooks.upgrade()) }).on(
        "connection",
        (webSocket, request) => {
          requests.push(request)
          webSockets.add(webSocket)
          const socket = node.accept(
            (text) => webSocket.send(text),
            ({ code, detail }) => (code === 1006 ? webSocket.terminate() : webSocket.close(code, detail)),
          )
          webSocket.on("message", (text) => node.serve(socket, String(text)))
          webSocket.on("close", () => node.sockets.delete(socket)).on("error", () => {})
        },
      )
      await once(server.listen(0, "127.0.0.1"), "listening")
      const host = `127.0.0.1:${(server.address() as AddressInfo).port}`
      return { node, hooks, requests, server, webSockets, host, http: `http://${host}`, ws: `ws://${host}` }
    }),
    ({ server, webSockets }) =>
      Effect.sync(() => {
        for (const webSocket of webSockets) webSocket.terminate()
        server.close()
        server.closeAllConnections()
      }),
  )
