/** Tests a connection that has gone quiet or wrong. While traffic proves it, it costs no call. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Watch from "../shared/watch.js"
import { askNumber } from "./connect.js"
import type { RpcError } from "./error.js"
import { weightOf } from "./health.js"
import type { Node } from "./node.js"
import type { Wire } from "./wire.js"

/** How long a near node has to answer a heartbeat. A far one gets four times its usual latency. */
const PATIENCE = 3000
/** A node that is sending other things is asked this often, with twice the patience each time. */
const ROUNDS = 4

/** What the heartbeat needs to know of a socket's subscriptions. */
export interface Pushes {
  /** When the pushed heads must be compared with the node's height: never, on a socket that carries none. */
  readonly dueAt: () => number
  /** Compares them, and mends the subscriptions if they have fallen silent. */
  readonly audit: (height: number | undefined) => Effect.Effect<void, RpcError>
}

/** Asks for the height. It fails only if the connection is no good, and gives undefined for any other error. */
const probe = (node: Node, wire: Wire): Effect.Effect<number | undefined, RpcError> =>
  Effect.gen(function* () {
    const { settings } = node.shared
    const patience = Math.min(settings.attemptTimeout, Math.max(PATIENCE, 4 * (node.status().latencyMillis ?? 0)))
    for (let round = 0; ; round++) {
      const [heardBefore, bytesBefore] = [wire.heardAt(), wire.bytesRead()]
      const answer = yield* Effect.either(askNumber(node, wire, "eth_blockNumber", patience * 2 ** round))
      if (Either.isRight(answer)) return answer.right
      const error = answer.left
      if (weightOf(error.method, error) === 0) return undefined
      if (error.reason !== "timeout") return yield* error
      // While anything arrives, the answer may only be queued behind it.
      const flowing = wire.heardAt() > heardBefore || wire.bytesRead() > bytesBefore
      if (flowing && round + 1 < ROUNDS) continue
      // A node that serves one call at a time may be stuck in a wide query, which must then be asked narrower.
      const detail = "the node does not answer its heartbeat"
      wire.abort((method) => ({ reason: method === "eth_getLogs" ? "timeout" : "connection", detail }))
      return yield* node.error(error.method, { reason: "connection", detail })
    }
  })

/** Watches one connection, and fails when it is no good. */
export const watch = (node: Node, wire: Wire, pushes?: Pushes): Effect.Effect<never, RpcError> =>
  Effect.gen(function* () {
    const { now, settings } = node.shared
    let probedAt = now()
    const dueAt = (): number => {
      const heads = pushes?.dueAt() ?? Infinity
      return Number.isFinite(heads) ? heads : Math.max(probedAt, wire.heardAt()) + settings.heartbeat
    }
    while (true) {
      const wait = Math.ceil(dueAt() - now())
      if (wait > 0 && !node.suspect) {
        yield* Effect.timeoutOption(
          Watch.until([node.alarms], () => node.suspect),
          wait,
        )
        continue
      }
      const height = yield* probe(node, wire)
      probedAt = now()
      node.acquit()
      if (pushes && pushes.dueAt() <= now()) yield* pushes.audit(height)
    }
  })
