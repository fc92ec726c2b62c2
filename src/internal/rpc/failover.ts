/** Whether and where a failed call is tried again, and the time limit that a user may put on all of that. */

import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Options from "../shared/options.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import type { ManagedEndpoint, Shared } from "./endpoint.js"
import { isBlocked, RpcError } from "./error.js"
import { isRepeatable } from "./transport/jsonRpc.js"
import type { Call, EndpointStatus, Pool } from "./types.js"

/**
 * After a failure: "fail" gives it to the caller, "elsewhere" asks only other endpoints, and "again" may ask this one.
 */
export type Verdict = "fail" | "elsewhere" | "again"

/** An endpoint that garbles or blocks one call this often will not get it right. */
const MAX_GARBLED = 8
const MAX_UNEXPLAINED = 3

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
export const rank = (endpoints: ReadonlyArray<ManagedEndpoint>): ReadonlyArray<ManagedEndpoint> =>
  endpoints
    .filter((endpoint) => endpoint.state === "up")
    .map((endpoint) => ({ endpoint, cost: endpoint.cost() }))
    .sort((a, b) => a.cost - b.cost)
    .map(({ endpoint }) => endpoint)

const noneUp = (endpoints: ReadonlyArray<ManagedEndpoint>, method: string): RpcError => {
  const detail = `no endpoint is up (${conditions(endpoints.map((endpoint) => endpoint.status()))})`
  return new RpcError({ reason: "connection", method, endpoint: "the pool", detail, unprocessed: true })
}

const noneSynced = (endpoints: ReadonlyArray<ManagedEndpoint>, method: string): RpcError => {
  const detail = `every endpoint that is up lags behind the head (${conditions(endpoints.map((one) => one.status()))})`
  return new RpcError({ reason: "block-not-available-yet", method, endpoint: "the pool", detail, unprocessed: true })
}

/**
 * One attempt. A call with a limit of its own may spend all of it there, which would leave none for failover. So while
 * a slow attempt goes on, the other endpoints are asked too, and the first answer counts.
 */
const attempt = <A>(
  endpoint: ManagedEndpoint,
  others: () => ReadonlyArray<ManagedEndpoint>,
  asked: Call<A>,
): Effect.Effect<A, RpcError> => {
  const own = Effect.map(endpoint.call(asked), (reply) => reply.value)
  const { totalTimeoutMillis } = asked
  if (totalTimeoutMillis === undefined || !isRepeatable(asked.method)) return own
  const wait = Math.min(endpoint.shared.settings.attemptTimeout, Math.ceil(totalTimeoutMillis / 2))
  const elsewhere = Effect.suspend(() =>
    call(others(), endpoint.shared, { ...asked, totalTimeoutMillis: totalTimeoutMillis - wait }),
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
export const call = <A>(
  endpoints: ReadonlyArray<ManagedEndpoint>,
  shared: Shared,
  call: Call<A>,
): Effect.Effect<A, RpcError> =>
  Effect.gen(function* () {
    const { now, settings, changes } = shared
    const deadline = now() + settings.retryFor
    const failures = new Map<ManagedEndpoint, number>()
    const spent = new Set<ManagedEndpoint>()
    let last: RpcError | undefined
    let refusal: RpcError | undefined
    let mayHaveActed = false
    // `unprocessed` must hold for every attempt, and not only for the one whose error is given.
    const fail = (error: RpcError): RpcError =>
      mayHaveActed && error.unprocessed ? new RpcError({ ...error, unprocessed: false }) : error

    const failuresOf = (endpoint: ManagedEndpoint): number => failures.get(endpoint) ?? 0
    const isBehind = (endpoint: ManagedEndpoint): boolean =>
      endpoint.state === "up" && call.needs?.isSynced(endpoint.settings.name) === false
    const pick = (): ManagedEndpoint | undefined =>
      rank(endpoints)
        .filter((endpoint) => !isBehind(endpoint))
        .filter((endpoint) => !spent.has(endpoint) && (now() < deadline || !failures.has(endpoint)))
        .sort((a, b) => failuresOf(a) - failuresOf(b))[0]
    // Once one endpoint has refused the call, do not wait for another that is down.
    const worthWaiting = (): boolean =>
      endpoints.some(
        (endpoint) =>
          !spent.has(endpoint) &&
          (endpoint.state === "connecting" ||
            (endpoint.state === "down" && !refusal) ||
            (isBehind(endpoint) && (!refusal || refusal.reason === "method-unsupported"))),
      )

    while (true) {
      const endpoint = pick()
      if (endpoint === undefined) {
        if (now() >= deadline || !worthWaiting()) {
          return yield* fail(
            refusal ?? last ?? (endpoints.some(isBehind) ? noneSynced : noneUp)(endpoints, call.method),
          )
        }
        const ready = Watch.until(
          call.needs ? [changes, call.needs.changes] : [changes],
          () => pick() !== undefined || !worthWaiting(),
        )
        yield* Effect.timeoutOption(Effect.interruptible(ready), Math.ceil(deadline - now()))
        continue
      }
      const before = failuresOf(endpoint)
      if (before > 1) yield* Effect.sleep(yield* Retry.delayAfter(Retry.failover, before - 1))
      const outcome = yield* Effect.either(
        attempt(endpoint, () => endpoints.filter((other) => other !== endpoint && !spent.has(other)), call),
      )
      if (Either.isRight(outcome)) return outcome.right
      last = outcome.left
      mayHaveActed ||= !last.unprocessed
      failures.set(endpoint, before + 1)
      const next = verdict(last, before + 1)
      if (next === "fail") return yield* fail(last)
      if (next === "elsewhere") {
        spent.add(endpoint)
        if (refusal === undefined || refusal.reason === "unknown") refusal = last
      }
    }
  })

/** Each endpoint with its last error, or else its state. */
const conditions = (all: ReadonlyArray<EndpointStatus>): string =>
  all.map(({ name, state, lastError }) => `${name}: ${lastError ?? state}`).join("; ")

const expired = (pool: Pool, method: string, millis: number): RpcError => {
  const all = pool.endpoints.map((endpoint) => endpoint.status())
  const why = all.some(({ state }) => state === "up") ? "" : `, as no endpoint is up (${conditions(all)})`
  return new RpcError({
    reason: "timeout",
    method,
    endpoint: "the pool",
    detail: `no answer within ${millis} ms${why}`,
  })
}

/**
 * Makes a call. `timeout` bounds all of it: its wait for a turn, retries and failover. One attempt may take all that
 * time, even past the pool's `attemptTimeout`, so that a slow method gets through.
 */
export const within = <A>(
  pool: Pool,
  call: Call<A>,
  timeout: DurationInput | undefined,
  send: (call: Call<A>) => Effect.Effect<A, RpcError> = pool.call,
): Effect.Effect<A, RpcError | Options.OptionError> =>
  timeout === undefined
    ? send(call)
    : Effect.flatMap(Options.millis("timeout", timeout, 1), (duration) =>
        // The limit must hold in a finalizer too.
        Effect.timeoutFail(Effect.interruptible(send({ ...call, totalTimeoutMillis: duration })), {
          duration,
          onTimeout: () => expired(pool, call.method, duration),
        }),
      )
