/** The transport over a Unix socket or a named pipe. */
import { createConnection } from "node:net"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { splitter } from "./framing.js"
import { describe } from "./network.js"
import { type Closed, TOO_LARGE, type Transport } from "./transport.js"
import { textOf } from "./wire.js"

/** Links to the socket at `path`. A message past `maxBytes` ends its link with code 1009, as on a WebSocket. */
export const make = (path: string, maxBytes: number): Transport => ({
  open: (receive) =>
    Effect.gen(function* () {
      const opened = yield* Deferred.make<void, Closed>()
      const closed = yield* Deferred.make<Closed>()
      const end = (why: Closed): void => {
        Deferred.unsafeDone(opened, Effect.fail(why))
        Deferred.unsafeDone(closed, Effect.succeed(why))
      }
      const feed = splitter(maxBytes, (message) => receive(textOf(message)))
      const connect = () => {
        const socket = createConnection({ path })
        return socket
          .on("connect", () => Deferred.unsafeDone(opened, Effect.void))
          .on("data", (chunk) => {
            if (feed(chunk)) return
            socket.destroy()
            end({ code: TOO_LARGE, detail: `a message is larger than ${maxBytes} bytes` })
          })
          .on("error", (error) => end({ detail: describe(error) }))
          .on("close", () => end({ detail: "the socket closed" }))
      }
      const socket = yield* Effect.acquireRelease(Effect.sync(connect), (socket) => Effect.sync(() => socket.destroy()))
      yield* opened
      return {
        send: (text) => {
          if (socket.writable) socket.write(`${text}\n`)
        },
        closed: Deferred.await(closed),
        bytesRead: () => socket.bytesRead,
      }
    }),
})
