/** Whether and where a failed call is tried again. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Random from "effect/Random"
import * as Watch from "../shared/watch.js"
import { isBlocked, RpcError } from "./error.js"
import type { Node, Shared } from "./node.js"
import { conditions } from "./request.js"
import type { Call } from "./types.js"
import { isRepeatable } from "./wire.js"

/** "fail" is the call's answer, "elsewhere" this endpoint's last word, and "again" a passing fault. */
export type Verdict = "fail" | "elsewhere" | "again"

/** An endpoint that garbles or blocks one call this often will not get it right. */
const MAX_GARBLED = 8
const MAX_UNEXPLAINED = 3
const BACKOFF = { min: 20, max: 2000 }

/** What to do after an endpoint has failed a call for the `failures`th time. */
const verdict = (error: RpcError, failures: number): Verdict => {
  const { method, reason, unprocessed, httpStatus = 0 } = error
  if (!isRepeatable(method) && !unprocessed) return "fail"
  switch (reason) {
    case "connection":
    case "timeout":
    case "rate-limited":
      return "again"
    case "malformed-reply":
      return failures < MAX_GARBLED ? "again" : "elsewhere"
    case "unknown":
      return httpStatus >= 500 && failures < MAX_UNEXPLAINED ? "again" : "elsewhere"
    case "unauthorized":
      // A gateway that blocks every call takes the endpoint down before the count is reached.
      return isBlocked(error) && failures < MAX_GARBLED ? "again" : "elsewhere"
    case "method-unsupported":
    case "history-pruned":
    case "block-not-available-yet":
    case "filter-not-found":
      return "elsewhere"
    default:
      return "fail"
  }
}

/** The endpoints that are up, best first. Equals keep their listed order. */
export const rank = (nodes: ReadonlyArray<Node>): ReadonlyArray<Node> =>
  nodes
    .filter((node) => node.state === "up")
    .map((node) => ({ node, cost: node.cost() }))
    .sort((a, b) => a.cost - b.cost)
    .map(({ node }) => node)

const noneUp = (nodes: ReadonlyArray<Node>, method: string): RpcError => {
  const detail = `no endpoint is up (${conditions(nodes.map((node) => node.status()))})`
  return new RpcError({ reason: "connection", method, endpoint: "the pool", detail, unprocessed: true })
}

/**
 * One attempt. A call with a limit of its own may spend all of it there, which would leave none for failover. So while
 * a slow attempt goes on, the other endpoints are asked too, and the first answer counts.
 */
const attempt = <A>(node: Node, others: () => ReadonlyArray<Node>, asked: Call<A>): Effect.Effect<A, RpcError> => {
  const own = Effect.map(node.call(asked), (reply) => reply.value)
  const { patienceMillis } = asked
  if (patienceMillis === undefined || !isRepeatable(asked.method)) return own
  const wait = Math.min(node.shared.settings.attemptTimeout, Math.ceil(patienceMillis / 2))
  const elsewhere = Effect.suspend(() =>
    call(others(), node.shared, { ...asked, patienceMillis: patienceMillis - wait }),
  ).pipe(
    Effect.catchIf(
      (error) => verdict(error, 1) !== "fail",
      () => Effect.never,
    ),
    // The first attempt is still under way.
    Effect.mapError((error) => new RpcError({ ...error, unprocessed: false })),
    Effect.delay(wait),
  )
  return Effect.raceFirst(own, elsewhere)
}

/** Makes a call. Each endpoint that is up gets one attempt, and further ones start only within `retryFor`. */
export const call = <A>(nodes: ReadonlyArray<Node>, shared: Shared, call: Call<A>): Effect.Effect<A, RpcError> =>
  Effect.gen(function* () {
    const { now, settings, changes } = shared
    const deadline = now() + settings.retryFor
    const failures = new Map<Node, number>()
    const spent = new Set<Node>()
    let last: RpcError | undefined
    let refusal: RpcError | undefined
    let mayHaveActed = false
    // `unprocessed` must hold for every attempt, and not only for the one whose error is given.
    const fail = (error: RpcError): RpcError =>
      mayHaveActed && error.unprocessed ? new RpcError({ ...error, unprocessed: false }) : error

    const failuresOf = (node: Node): number => failures.get(node) ?? 0
    const pick = (): Node | undefined =>
      rank(nodes)
        .filter((node) => !spent.has(node) && (now() < deadline || !failures.has(node)))
        .sort((a, b) => failuresOf(a) - failuresOf(b))[0]
    // With a refusal in hand, an endpoint that is down is not worth the wait.
    const worthWaiting = (): boolean =>
      nodes.some((node) => !spent.has(node) && (node.state === "connecting" || (node.state === "down" && !refusal)))

    while (true) {
      const node = pick()
      if (node === undefined) {
        if (now() >= deadline || !worthWaiting()) return yield* fail(refusal ?? last ?? noneUp(nodes, call.method))
        const ready = Watch.until([changes], () => pick() !== undefined || !worthWaiting())
        yield* Effect.timeoutOption(Effect.interruptible(ready), Math.ceil(deadline - now()))
        continue
      }
      const before = failuresOf(node)
      if (before > 1) {
        const backoff = Math.min(BACKOFF.max, BACKOFF.min * 2 ** (before - 2))
        yield* Effect.sleep(yield* Random.nextIntBetween(backoff / 2, backoff))
      }
      const outcome = yield* Effect.either(
        attempt(node, () => nodes.filter((other) => other !== node && !spent.has(other)), call),
      )
      if (Either.isRight(outcome)) return outcome.right
      last = outcome.left
      mayHaveActed ||= !last.unprocessed
      failures.set(node, before + 1)
      const next = verdict(last, before + 1)
      if (next === "fail") return yield* fail(last)
      if (next === "elsewhere") {
        spent.add(node)
        if (refusal === undefined || refusal.reason === "unknown") refusal = last
      }
    }
  })
