/** A TCP proxy on loopback that breaks connections on demand. It carries HTTP and WebSocket alike. */
import { type AddressInfo, connect, createServer, type Socket } from "node:net"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** A running proxy. */
export interface TcpProxy {
  readonly port: number
  readonly http: string
  readonly ws: string
  /** How many connections are open. */
  readonly connections: Effect.Effect<number>
  /** Cuts the open connections. New ones are accepted. */
  readonly cut: Effect.Effect<void>
  /** Leaves the open connections open, and carries nothing more over them. */
  readonly freeze: Effect.Effect<void>
  /** Cuts the open connections, and every new one until `up`. */
  readonly down: Effect.Effect<void>
  readonly up: Effect.Effect<void>
}

/** Forwards a free loopback port to the target's, until the scope closes. */
export const proxy = (target: { readonly port: number }): Effect.Effect<TcpProxy, never, Scope.Scope> =>
  Effect.gen(function* () {
    const pairs = new Set<readonly [Socket, Socket]>()
    let accepting = true

    const server = createServer({ noDelay: true }, (client) => {
      if (!accepting) return void client.destroy()
      const upstream = connect({ host: "127.0.0.1", port: target.port, noDelay: true })
      const pair = [client, upstream] as const
      pairs.add(pair)
      client.pipe(upstream).pipe(client)
      upstream.on("error", () => client.destroy())
      client.on("error", () => client.destroy())
      client.on("close", () => {
        pairs.delete(pair)
        upstream.destroy()
      })
    })
    const eachSocket = (act: (socket: Socket) => void) => Effect.sync(() => [...pairs].flat().forEach(act))
    const cut = eachSocket((socket) => socket.destroy())
    const accept = (value: boolean) =>
      Effect.sync(() => {
        accepting = value
      })
    const down = Effect.andThen(accept(false), cut)

    const port = yield* Effect.acquireRelease(
      Effect.async<number>((resume) => {
        server.once("error", (error) => resume(Effect.die(error)))
        server.listen(0, "127.0.0.1", () => resume(Effect.succeed((server.address() as AddressInfo).port)))
      }),
      () =>
        Effect.andThen(
          down,
          Effect.async<void>((resume) => void server.close(() => resume(Effect.void))),
        ),
    )
    return {
      port,
      http: `http://127.0.0.1:${port}`,
      ws: `ws://127.0.0.1:${port}`,
      connections: Effect.sync(() => pairs.size),
      cut,
      freeze: eachSocket((socket) => socket.unpipe().resume()),
      down,
      up: accept(true),
    }
  })
