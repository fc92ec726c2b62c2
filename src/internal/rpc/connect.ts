/** Opens one connection to an endpoint, and asks which chain it is on. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { readQuantity } from "../shared/hex.js"
import { type Fault, ofStatus } from "./classify.js"
import type { RpcError } from "./error.js"
import * as Http from "./http.js"
import * as Ipc from "./ipc.js"
import type { Node } from "./node.js"
import * as Session from "./session.js"
import { type Closed, TOO_LARGE, type Transport } from "./transport.js"
import * as WebSocket from "./websocket.js"
import type { Wire } from "./wire.js"

/** An open connection. It ends with the scope that opened it. */
export interface Connection {
  readonly wire: Wire
  /** Absent over HTTP. */
  readonly session: Session.Session | undefined
  readonly chainId: number
  /** Fails when the other side has ended it. The error's `code` is the close code. */
  readonly lost: Effect.Effect<never, RpcError>
}

const CONNECT_TIMEOUT = 10_000
/** A gateway that garbles some replies must not look dead, so the pool's own questions are asked this often. */
const ATTEMPTS = 5

const quantity = (result: unknown): Either.Either<number, string> =>
  Either.fromNullable(readQuantity(result), () => "the result is not a number")

/** Asks for a number, and again at once if the reply is garbled. */
export const askNumber = (
  node: Node,
  wire: Wire,
  method: string,
  timeoutMillis: number,
): Effect.Effect<number, RpcError> =>
  Effect.retry(node.callOver(wire, { method, params: [], decode: quantity, timeoutMillis }), {
    times: ATTEMPTS - 1,
    while: ({ reason, httpStatus = 0 }) => reason === "malformed-reply" || httpStatus >= 500,
  })

const faultOf = ({ code, detail, httpStatus, retryAfterMillis }: Closed): Fault => {
  const reason = ofStatus(httpStatus)
  const refused = reason === "unauthorized" || reason === "rate-limited"
  return { reason: refused ? reason : "connection", detail, code, httpStatus, retryAfterMillis }
}

const overLink = (node: Node, transport: Transport, timeout: number) =>
  Effect.gen(function* () {
    const { now } = node.shared
    // A reconnect is a call too: it keeps to the rate, and waits out a Retry-After.
    if (node.limiter.delay() > 0) yield* Effect.sleep(node.limiter.delay())
    const session = yield* Session.open(transport, now, (detail) => node.noteMalformed(detail)).pipe(
      Effect.timeoutFail({
        duration: timeout,
        onTimeout: (): Closed => ({ detail: `no connection within ${timeout} ms` }),
      }),
      Effect.mapError((closed) => {
        const fault = faultOf(closed)
        if (fault.reason === "rate-limited") node.limiter.slowDown(now(), fault.retryAfterMillis)
        return node.error("connect", fault)
      }),
    )
    const lost = Effect.flatMap(session.closed, (closed) => {
      const { code, detail } = closed
      session.abort((method) => ({
        reason: code === TOO_LARGE && method === "eth_getLogs" ? "too-many-results" : "connection",
        detail,
      }))
      return Effect.fail(node.error("connect", faultOf(closed)))
    })
    return { wire: session, session, lost }
  })

const dial = (node: Node, timeout: number): Effect.Effect<Omit<Connection, "chainId">, RpcError, Scope.Scope> => {
  const { now, settings } = node.shared
  const target = Redacted.value(node.settings.target)
  switch (target.kind) {
    case "http":
      return Effect.map(Http.open(target, now), (wire) => ({ wire, session: undefined, lost: Effect.never }))
    case "ws":
      return overLink(node, WebSocket.make(target, settings.maxReplyBytes, now), timeout)
    case "ipc":
      return overLink(node, Ipc.make(target.path, settings.maxReplyBytes), timeout)
    case "custom":
      return overLink(node, target.transport, timeout)
  }
}

/** Connects. Calls that are under way when the scope closes fail. */
export const open = (node: Node): Effect.Effect<Connection, RpcError, Scope.Scope> =>
  Effect.gen(function* () {
    const timeout = Math.min(CONNECT_TIMEOUT, node.shared.settings.attemptTimeout)
    const { wire, session, lost } = yield* dial(node, timeout)
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => wire.abort(() => ({ reason: "connection", detail: "the connection ended" }))),
    )
    const chainId = yield* Effect.raceFirst(askNumber(node, wire, "eth_chainId", timeout), lost)
    return { wire, session, lost, chainId }
  })
