/** The transport over a Unix socket or a named pipe. */
import { createConnection } from "node:net"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { textOf } from "./jsonRpc.js"
import { type Closed, describeSocketError, TOO_LARGE, type Transport } from "./socket.js"

const [NEWLINE, QUOTE, BACKSLASH] = [0x0a, 0x22, 0x5c]
const [OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]

/**
 * Cuts a stream of bytes into JSON values, since only some nodes end each with a newline. Feed it chunks: it calls
 * `emit` with each object or list, skips what lies between them, and returns false once a value passes `maxBytes`.
 */
export const splitter = (maxBytes: number, emit: (value: Buffer) => void): ((chunk: Buffer) => boolean) => {
  const held: Array<Buffer> = []
  let [size, depth, inString, escaped] = [0, 0, false, false]
  return (chunk) => {
    let start = 0
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at]
      let whole = false
      if (inString) {
        // No JSON string holds a raw newline: the value was cut short, and the next one starts here.
        if (byte === NEWLINE) whole = true
        else if (escaped) escaped = false
        else if (byte === BACKSLASH) escaped = true
        else if (byte === QUOTE) inString = false
      } else if (byte === OPEN_OBJECT || byte === OPEN_LIST) {
        if (depth++ === 0) start = at
      } else if (depth > 0) {
        if (byte === QUOTE) inString = true
        else if (byte === CLOSE_OBJECT || byte === CLOSE_LIST) whole = --depth === 0
      }
      if (!whole) continue
      if (size + at + 1 - start > maxBytes) return false
      const value = Buffer.concat([...held.splice(0), chunk.subarray(start, at + 1)])
      size = depth = 0
      inString = escaped = false
      emit(value)
    }
    if (depth > 0) {
      held.push(chunk.subarray(start))
      size += chunk.length - start
    }
    return size <= maxBytes
  }
}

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
          .on("error", (error) => end({ detail: describeSocketError(error) }))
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
