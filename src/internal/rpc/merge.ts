/** One subscription on every endpoint, as one stream without repeats. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Stream from "effect/Stream"
import type { RpcError } from "./error.js"
import * as Inbox from "./inbox.js"
import * as Seen from "./seen.js"
import type { Endpoint } from "./types.js"

/** A kind of subscription. */
export interface Kind<A> {
  /** The parameters of eth_subscribe. */
  readonly params: readonly [kind: string, ...rest: ReadonlyArray<unknown>]
  readonly decode: (result: unknown) => Either.Either<A, string>
  readonly identify: (value: A, result: unknown) => Seen.Sighting
}

/** Decodes and identifies. Both may run a user's code on a node's data, so a throw is only a bad notification. */
const read = <A>(kind: Kind<A>, result: unknown): Either.Either<readonly [A, Seen.Sighting], string> => {
  try {
    return Either.map(kind.decode(result), (value) => [value, kind.identify(value, result)])
  } catch (error) {
    return Either.left(String(error))
  }
}

/** The merged stream. It fails only once every endpoint has refused the kind. */
export const stream = <A>(
  endpoints: ReadonlyArray<Endpoint>,
  kind: Kind<A>,
  capacity: number,
): Stream.Stream<A, RpcError> =>
  Inbox.stream<A, RpcError>(kind.params[0], capacity, (inbox) =>
    Effect.gen(function* () {
      const clock = yield* Effect.clock
      const isNew = Seen.make()
      const able = endpoints.filter((endpoint) => endpoint.canSubscribe)
      const asked = able.length > 0 ? able : endpoints
      let refusals = 0
      for (const [index, endpoint] of asked.entries()) {
        // Only an endpoint's first trouble is logged.
        const trouble = yield* Deferred.make<string>()
        const warn = (message: string): void => Deferred.unsafeDone(trouble, Effect.succeed(message))
        yield* Effect.forkScoped(Effect.interruptible(Effect.flatMap(trouble, Effect.logWarning)))
        yield* endpoint.listen(kind.params, {
          push: (result) => {
            const checked = read(kind, result)
            if (Either.isLeft(checked)) {
              endpoint.noteMalformed(`a ${kind.params[0]} notification is wrong: ${checked.left}`)
              warn(`Ignoring bad notifications from ${endpoint.name} (${endpoint.status().lastError}).`)
            } else if (isNew(checked.right[1], index, clock.unsafeCurrentTimeMillis())) inbox.push(checked.right[0])
          },
          refuse: (error) => {
            if (++refusals === asked.length) inbox.fail(error)
            else warn(`${error.message}. The other endpoints are left to serve ${kind.params[0]}.`)
          },
        })
      }
    }),
  )
