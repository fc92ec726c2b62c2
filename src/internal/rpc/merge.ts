/** One subscription on every endpoint, as one stream without repeats. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import { integer, type OptionError } from "../options.js"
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
  readonly bufferSize: number | undefined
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
): Stream.Stream<A, RpcError | OptionError> => {
  const [name] = kind.params
  const register = (inbox: Inbox.Inbox<A, RpcError>) =>
    Effect.gen(function* () {
      const clock = yield* Effect.clock
      const isNew = Seen.make()
      const able = endpoints.filter((endpoint) => endpoint.canSubscribe)
      const asked = able.length > 0 ? able : endpoints
      let refusals = 0
      for (const [index, endpoint] of asked.entries()) {
        yield* endpoint.listen(kind.params, {
          push: (result) => {
            const checked = read(kind, result)
            if (Either.isLeft(checked))
              return endpoint.noteMalformed(`a ${name} notification is wrong: ${checked.left}`)
            const [value, sighting] = checked.right
            if (isNew(sighting, index, clock.unsafeCurrentTimeMillis())) inbox.push(value)
          },
          refuse: (error) => {
            if (++refusals === asked.length) inbox.fail(error)
          },
        })
      }
    })
  return Stream.unwrap(
    Effect.map(integer("bufferSize", kind.bufferSize ?? Inbox.CAPACITY, 1), (size) =>
      Inbox.stream(name, size, register),
    ),
  )
}
