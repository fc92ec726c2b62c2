/** JSON-RPC over HTTP, on sockets that are kept alive. */

import type { IncomingMessage } from "node:http"
import { createGunzip } from "node:zlib"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { retryAfter } from "../../shared/retry.js"
import type { Remote } from "../address.js"
import { classify, type Fault, ofStatus } from "../classify.js"
import type { Reply } from "../types.js"
import * as JsonRpc from "./jsonRpc.js"
import { describeSocketError } from "./socket.js"

type Outcome = Either.Either<Reply<unknown>, Fault>
type Exchange = ReturnType<JsonRpc.Client["exchange"]>

/** No error reply is this large. */
const LAZY_BYTES = 100_000

/** What a whole response means. Nodes put JSON-RPC errors under any status, and gateways put anything under 200. */
const interpret = (id: number, method: string, status: number, body: Buffer): Outcome => {
  const list = status === 200 && body.length > LAZY_BYTES ? JsonRpc.parseList(body) : undefined
  const text = list ? "" : JsonRpc.textOf(body)
  const messages = list ? [list] : JsonRpc.parse(text)
  const mine =
    messages?.find((message) => JsonRpc.idOf(message) === id) ??
    messages?.find((message) => JsonRpc.hasError(message) && (status >= 400 || !JsonRpc.idOf(message)))
  if (mine && (status < 300 || JsonRpc.hasError(mine))) return JsonRpc.outcome(method, mine, body.length, status)
  if (status < 300) {
    return Either.left(
      JsonRpc.malformed(messages ? "the reply does not answer the call" : "the reply is not whole JSON"),
    )
  }
  const plain = text.length < 300 && !/^\s*[<{[]/.test(text) ? text : ""
  const said = typeof messages?.[0]?.message === "string" ? messages[0].message : plain
  const fault = classify(method, said, status)
  const advice = status < 400 ? "Redirects are not followed: use the final URL." : said
  const reason = fault.reason === "unknown" ? (ofStatus(status) ?? "malformed-reply") : fault.reason
  return Either.left({ ...fault, reason, detail: `HTTP ${status} ${advice}` })
}

interface Body {
  readonly chunks: ReadonlyArray<Buffer>
  readonly size: number
}

const MAX_SCRATCH_BYTES = 8_000_000

/** Joins a body's chunks in one buffer that is used again, as fresh memory is slow. The result lasts until the next. */
const joiner = (): ((body: Body) => Buffer) => {
  let scratch = Buffer.alloc(0)
  return ({ chunks, size }) => {
    if (size > MAX_SCRATCH_BYTES) return Buffer.concat(chunks, size)
    if (size > scratch.length) scratch = Buffer.allocUnsafeSlow(Math.min(2 * size, MAX_SCRATCH_BYTES))
    chunks.reduce((at, chunk) => at + chunk.copy(scratch, at), 0)
    return scratch.subarray(0, size)
  }
}

/** Collects a body, and gives up as soon as it is known to pass `maxBytes`. */
const collect = (
  response: IncomingMessage,
  maxBytes: number,
  done: (body: Either.Either<Body, Fault>) => void,
): void => {
  const cutShort = (): void => done(Either.left(JsonRpc.malformed("the reply was cut short or is corrupt")))
  response.on("error", cutShort)
  const zipped = /gzip/i.test(response.headers["content-encoding"] ?? "")
  const source = zipped ? response.pipe(createGunzip({ chunkSize: 1 << 18 })).on("error", cutShort) : response
  const refuse = (): void => {
    done(Either.left(JsonRpc.oversized(maxBytes)))
    source.destroy()
  }
  const chunks: Array<Buffer> = []
  let size = 0
  source.on("data", (chunk: Buffer) => {
    size += chunk.length
    if (size > maxBytes) refuse()
    else chunks.push(chunk)
  })
  source.on("end", () => done(Either.right({ chunks, size })))
  if (!zipped && Number(response.headers["content-length"]) > maxBytes) refuse()
}

/** A client of an HTTP endpoint. It opens no socket until the first call. */
export const open = (remote: Remote, now: () => number): Effect.Effect<JsonRpc.Client, never, Scope.Scope> =>
  Effect.gen(function* () {
    const http = yield* Effect.promise(async () =>
      remote.url.protocol === "https:" ? await import("node:https") : await import("node:http"),
    )
    const agent = yield* Effect.acquireRelease(
      Effect.sync(() => new http.Agent({ keepAlive: true, noDelay: true })),
      (agent) => Effect.sync(() => agent.destroy()),
    )
    const headers = {
      "content-type": "application/json",
      "accept-encoding": "gzip",
      "user-agent": "chainwarden",
      ...remote.headers,
    }
    const join = joiner()
    const underWay = new Map<(outcome: Outcome) => void, string>()
    let [nextId, heardAt, bytesRead] = [1, now(), 0]
    let ended: ((method: string) => Fault) | undefined

    const exchange = (request: JsonRpc.Request): Exchange =>
      Effect.async((resume) => {
        if (ended) return resume(Effect.fail({ ...ended(request.method), unprocessed: true }))
        const id = nextId++
        const text = JsonRpc.encode(id, request)
        // A call that must not be repeated gets a new socket, which cannot be stale.
        const outgoing = http.request(remote.url, {
          method: "POST",
          headers,
          agent: JsonRpc.isRepeatable(request.method) && agent,
        })
        let answered = false
        const finish = (outcome: Exchange): void => {
          if (!underWay.delete(finish)) return
          if (!answered) outgoing.destroy()
          resume(outcome)
        }
        underWay.set(finish, request.method)
        let responding = false
        outgoing.on("error", (error: NodeJS.ErrnoException) => {
          const stale = outgoing.reusedSocket && !responding && (error.code === "ECONNRESET" || error.code === "EPIPE")
          const unprocessed =
            error.syscall === "connect" || error.syscall === "getaddrinfo" || error.code === "ECONNREFUSED"
          finish(
            stale
              ? exchange(request)
              : Effect.fail({ reason: "connection", detail: describeSocketError(error), unprocessed }),
          )
        })
        outgoing.on("response", (response) => {
          responding = true
          collect(response, request.maxBytes, (body) => {
            if (!underWay.has(finish)) return
            answered = Either.isRight(body)
            const status = response.statusCode ?? 0
            if (request.lazy && status === 200 && Either.isRight(body) && body.right.size > LAZY_BYTES) {
              heardAt = now()
              return finish(Effect.succeed(() => interpret(id, request.method, status, join(body.right))))
            }
            const outcome = Either.flatMap(body, (whole) => interpret(id, request.method, status, join(whole)))
            if (Either.isRight(outcome)) heardAt = now()
            const wait = status >= 400 ? retryAfter(response.headers["retry-after"], now()) : undefined
            finish(Either.mapLeft(outcome, (fault) => ({ ...fault, retryAfterMillis: wait ?? fault.retryAfterMillis })))
          })
          response.on("data", (chunk: Buffer) => {
            if (response.statusCode === 200) bytesRead += chunk.length
          })
        })
        outgoing.end(text)
        return Effect.sync(() => finish(Effect.interrupt))
      })

    return {
      exchange,
      heardAt: () => heardAt,
      bytesRead: () => bytesRead,
      abort: (fault) => {
        ended ??= fault
        for (const [finish, method] of [...underWay]) finish(Either.left(fault(method)))
      },
    }
  })
