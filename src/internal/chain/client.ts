/** A viem client over the pool. This is a Promise border. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { PublicClient } from "viem"
import type { Pool } from "../rpc/types.js"

/** The client of a pool. viem takes most of a second to load, so that happens at first use. Calls end with the scope. */
export const make = (pool: Pool): Effect.Effect<Effect.Effect<PublicClient>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const run = yield* FiberSet.makeRuntimePromise<never>()
    const load = Effect.map(
      Effect.promise(() => import("viem")),
      ({ createPublicClient, custom, RpcRequestError }): PublicClient => {
        const request = async (body: { method: string; params?: ReadonlyArray<unknown> }): Promise<unknown> => {
          const call = pool.call({ method: body.method, params: body.params ?? [], decode: Either.right })
          return Either.getOrThrowWith(await run(Effect.either(call)), ({ code, data, detail, endpoint }) => {
            const error = { code: code ?? -1, message: detail, data }
            return new RpcRequestError({ body, error, url: endpoint })
          })
        }
        // The pool retries, and a cached head would hide a reorg.
        return createPublicClient({ transport: custom({ request }, { retryCount: 0 }), cacheTime: 0 })
      },
    )
    return yield* Effect.cached(Effect.uninterruptible(load))
  })
