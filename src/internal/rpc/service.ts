/** The pool as users see it. */

import * as Context from "effect/Context"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import type * as Stream from "effect/Stream"
import * as Options from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import { describeIssue } from "../supervision/describe.js"
import type { NoUsableEndpointError, RpcError } from "./error.js"
import { within } from "./failover.js"
import type { Call, ConnectionEvent, Endpoint, EndpointStatus, Pool } from "./types.js"

/** The brand of the service. */
export const TypeId: unique symbol = Symbol.for("chainwarden/RpcPool")

/** How one request is made. */
export interface RequestOptions<A = unknown, I = A> {
  /** Checks and decodes the result. One that fails it counts against the endpoint, and is asked for again. */
  readonly schema?: Schema.Schema<A, I> | undefined
  /** Bounds the whole call, retries included. One attempt may take all of it, even past the pool's `attemptTimeout`. */
  readonly timeout?: DurationInput | undefined
  /** Makes one attempt on the endpoint of this name, with no failover. */
  readonly endpoint?: string | undefined
}

const REQUEST: Options.Names<RequestOptions> = { schema: true, timeout: true, endpoint: true }

/** The endpoints of one chain. */
export interface Service {
  readonly [TypeId]: typeof TypeId
  /** @internal */
  readonly pool: Pool
  /** Calls the best endpoint, and retries transient faults there or elsewhere. A bigint in `params` is sent as a quantity. */
  readonly request: <A = unknown, I = A>(
    method: string,
    params?: ReadonlyArray<unknown>,
    options?: RequestOptions<A, I>,
  ) => Effect.Effect<A, RpcError | Options.OptionError>
  /** The stated chain id, or else the endpoints', once one has answered. */
  readonly chainId: Effect.Effect<number, NoUsableEndpointError>
  /** The condition of each endpoint, in listed order. */
  readonly status: Effect.Effect<ReadonlyArray<EndpointStatus>>
  /** What happens to the connections from now on. A reader that falls 10,000 events behind loses the oldest. */
  readonly events: Stream.Stream<ConnectionEvent>
  /** Closes and reopens the connection to the named endpoint, or to all. It does not wait for them. */
  readonly reconnect: (endpoint?: string) => Effect.Effect<void, Options.OptionError>
}

/** The tag of the pool. */
export class RpcPool extends Context.Tag("chainwarden/RpcPool")<RpcPool, Service>() {}

/** Refuses what is no Schema, such as a validator of another library. */
export const checkSchema = (schema: unknown): Options.Checked<void> =>
  Predicate.hasProperty(schema, "ast") ? Either.void : Options.refuse("schema", 'it must be a Schema from "effect".')

/** A Schema as a check of results. It names the field at fault. Without a Schema, any result passes as `unknown`. */
export const decoderOf = <A, I>(schema: Schema.Schema<A, I> | undefined): Call<A>["decode"] => {
  if (!schema) return (result) => Either.right(result as A)
  const decode = ParseResult.decodeUnknownEither(schema)
  return (result) => Either.mapLeft(decode(result), describeIssue)
}

/** The service over a pool. */
export const fromPool = (pool: Pool): Service => {
  const named = (name: string): Options.Checked<Endpoint> => {
    const found = pool.endpoints.find((endpoint) => endpoint.name === name)
    const names = pool.endpoints.map((endpoint) => endpoint.name).join(", ")
    // The name is not quoted, as it may be a URL with its key.
    return found ? Either.right(found) : Options.refuse("endpoint", `no endpoint has that name. Use one of: ${names}.`)
  }
  const once =
    (endpoint: Endpoint) =>
    <A>(call: Call<A>): Effect.Effect<A, RpcError> =>
      Watch.until([pool.changes], () => endpoint.status().state !== "connecting").pipe(
        Effect.zipRight(endpoint.call(call)),
        Effect.map((reply) => reply.value),
      )
  return {
    [TypeId]: TypeId,
    pool,
    chainId: pool.chainId,
    events: pool.events,
    status: Effect.sync(() => pool.endpoints.map((endpoint) => endpoint.status())),
    reconnect: (name) =>
      Effect.gen(function* () {
        for (const endpoint of name === undefined ? pool.endpoints : [yield* named(name)]) endpoint.reconnect()
      }),
    request: <A, I>(method: string, params: ReadonlyArray<unknown> = [], options: RequestOptions<A, I> = {}) =>
      Effect.gen(function* () {
        yield* Options.known(options, REQUEST)
        if (options.schema !== undefined) yield* checkSchema(options.schema)
        const send = options.endpoint === undefined ? pool.call : once(yield* named(options.endpoint))
        return yield* within<A>(pool, { method, params, decode: decoderOf(options.schema) }, options.timeout, send)
      }),
  }
}
