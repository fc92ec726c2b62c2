/** The WebSocket transport. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { retryAfter } from "../../shared/retry.js"
import type { Remote } from "../address.js"
import { textOf } from "./jsonRpc.js"
import { type Closed, describeSocketError, TOO_LARGE, type Transport } from "./socket.js"

/** Links to a ws or wss URL. A message past `maxBytes` ends its link with code 1009. */
export const make = (remote: Remote, maxBytes: number, now: () => number): Transport => ({
  open: (receive) =>
    Effect.gen(function* () {
      const { WebSocket } = yield* Effect.promise(() => import("ws"))
      const opened = yield* Deferred.make<void, Closed>()
      const closed = yield* Deferred.make<Closed>()
      const end = (why: Closed): void => {
        Deferred.unsafeDone(opened, Effect.fail(why))
        Deferred.unsafeDone(closed, Effect.succeed(why))
      }
      let tcp: { readonly bytesRead: number } | undefined
      const connect = () =>
        new WebSocket(remote.url, {
          headers: { "user-agent": "chainwarden", ...remote.headers },
          maxPayload: maxBytes,
          perMessageDeflate: false,
          skipUTF8Validation: true,
        })
          .on("upgrade", (response) => {
            tcp = response.socket
          })
          .on("open", () => Deferred.unsafeDone(opened, Effect.void))
          .on("message", (data) => receive(textOf(data as Buffer)))
          .on("unexpected-response", (_request, { statusCode, headers }) =>
            end({
              detail: `HTTP ${statusCode} in place of a WebSocket`,
              httpStatus: statusCode,
              retryAfterMillis: retryAfter(headers["retry-after"], now()),
            }),
          )
          .on("error", (error: NodeJS.ErrnoException) =>
            end(
              error.code === "WS_ERR_UNSUPPORTED_MESSAGE_LENGTH"
                ? { code: TOO_LARGE, detail: `a message is larger than ${maxBytes} bytes` }
                : { detail: describeSocketError(error) },
            ),
          )
          .on("close", (code, reason) => end({ code, detail: `the socket closed with code ${code} ${reason}` }))
      // It does not wait for the node's closing frame, which a dead node never sends.
      const socket = yield* Effect.acquireRelease(Effect.sync(connect), (socket) =>
        Effect.sync(() => {
          if (socket.readyState === WebSocket.OPEN) socket.close(1000)
          socket.terminate()
        }),
      )
      yield* opened
      return {
        send: (text) => {
          if (socket.readyState === WebSocket.OPEN) socket.send(text)
        },
        closed: Deferred.await(closed),
        bytesRead: () => tcp?.bytesRead ?? 0,
      }
    }),
})
