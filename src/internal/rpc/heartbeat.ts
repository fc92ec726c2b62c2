/** Tests a connection that is silent or keeps failing. While messages arrive on it, no call is spent on that. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { readQuantity } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import type { ManagedEndpoint } from "./endpoint.js"
import type { RpcError } from "./error.js"
import { weightOf } from "./health.js"
import type { Client } from "./transport/jsonRpc.js"

/** How long a near node has to answer a heartbeat. A far one gets four times its usual latency. */
const MIN_TIMEOUT = 3000
/** A node that is still sending other data gets this many heartbeats, each with twice the timeout of the last. */
const ROUNDS = 4

/** What the heartbeat needs to know of a socket's subscriptions. */
export interface Pushes {
  /** When the pushed heads must be compared with the node's height: never, on a socket that carries none. */
  readonly dueAt: () => number
  /** Compares them, and mends the subscriptions if they have fallen silent. */
  readonly audit: (height: number | undefined) => Effect.Effect<void, RpcError>
}

/** A gateway that garbles some replies must not look dead, so its height or chain id is asked for this many times. */
const ATTEMPTS = 5

const quantity = (result: unknown): Either.Either<number, string> =>
  Either.fromNullable(readQuantity(result), () => "the result is not a number")

/** Asks for a number, and again at once if the reply is garbled. */
export const askNumber = (
  endpoint: ManagedEndpoint,
  client: Client,
  method: string,
  timeoutMillis: number,
): Effect.Effect<number, RpcError> =>
  Effect.retry(endpoint.callOver(client, { method, params: [], decode: quantity, timeoutMillis }), {
    times: ATTEMPTS - 1,
    while: ({ reason, httpStatus = 0 }) => reason === "malformed-reply" || httpStatus >= 500,
  })

/** Asks for the height. It fails only if the connection is no good, and gives undefined for any other error. */
const probe = (endpoint: ManagedEndpoint, client: Client): Effect.Effect<number | undefined, RpcError> =>
  Effect.gen(function* () {
    const { settings } = endpoint.shared
    const timeout = Math.min(settings.attemptTimeout, Math.max(MIN_TIMEOUT, 4 * (endpoint.status().latencyMillis ?? 0)))
    for (let round = 0; ; round++) {
      const [heardBefore, bytesBefore] = [client.heardAt(), client.bytesRead()]
      const answer = yield* Effect.either(askNumber(endpoint, client, "eth_blockNumber", timeout * 2 ** round))
      if (Either.isRight(answer)) return answer.right
      const error = answer.left
      if (weightOf(error.method, error) === 0) return undefined
      if (error.reason !== "timeout") return yield* error
      // While anything arrives, the answer may only be queued behind it.
      const flowing = client.heardAt() > heardBefore || client.bytesRead() > bytesBefore
      if (flowing && round + 1 < ROUNDS) continue
      // A node that serves one call at a time may be stuck in a wide query, which must then be asked narrower.
      const detail = "the node does not answer its heartbeat"
      client.abort((method) => ({ reason: method === "eth_getLogs" ? "timeout" : "connection", detail }))
      return yield* endpoint.error(error.method, { reason: "connection", detail })
    }
  })

/** Watches one connection, and fails when it is no good. */
export const watch = (endpoint: ManagedEndpoint, client: Client, pushes?: Pushes): Effect.Effect<never, RpcError> =>
  Effect.gen(function* () {
    const { now, settings } = endpoint.shared
    let probedAt = now()
    const dueAt = (): number => {
      const heads = pushes?.dueAt() ?? Infinity
      return Number.isFinite(heads) ? heads : Math.max(probedAt, client.heardAt()) + settings.heartbeat
    }
    while (true) {
      const wait = Math.ceil(dueAt() - now())
      if (wait > 0 && !endpoint.suspect) {
        yield* Effect.timeoutOption(
          Watch.until([endpoint.alarms], () => endpoint.suspect),
          wait,
        )
        continue
      }
      const height = yield* probe(endpoint, client)
      probedAt = now()
      endpoint.clearSuspicion()
      if (pushes && pushes.dueAt() <= now()) yield* pushes.audit(height)
    }
  })
