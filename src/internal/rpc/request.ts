/** A call that a user makes, within the time that the user allows. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Options from "../shared/options.js"
import { RpcError } from "./error.js"
import type { Call, EndpointStatus, Pool } from "./types.js"

/** Each endpoint with its last error, or else its state. */
export const conditions = (all: ReadonlyArray<EndpointStatus>): string =>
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
        Effect.timeoutFail(Effect.interruptible(send({ ...call, patienceMillis: duration })), {
          duration,
          onTimeout: () => expired(pool, call.method, duration),
        }),
      )
