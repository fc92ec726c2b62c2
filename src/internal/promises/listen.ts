/** A running listener, as Promises. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Scope from "effect/Scope"
import type { Handle } from "../sync/engine.js"
import { aborted } from "./border.js"
import { closing, cutShort, type Host } from "./host.js"
import type { Listening } from "./types.js"

/** Starts a listener in a scope of its own, which closes when it finishes, is stopped, or the signal aborts. */
export const listen = <E, R>(
  { run, scope: parent, ending }: Host<R>,
  start: Effect.Effect<Handle, E, R | Scope.Scope>,
  signal: AbortSignal | undefined,
): Effect.Effect<Listening, E, R> =>
  Effect.gen(function* () {
    const scope = yield* Scope.fork(parent, ExecutionStrategy.sequential)
    const handle = yield* Effect.onError(Scope.extend(start, scope), () => Scope.close(scope, cutShort))
    const stopping = yield* Deferred.make<void>()
    // The handle is interrupted when its tree stops, and `ending` knows why. A failure is left to reach the root first:
    // closing the scope at once could take the failed child out of the tree, and the warden would never hear of it.
    const finishing = Effect.catchAllCause(handle.await, (cause) =>
      Cause.isInterruptedOnly(cause) ? ending : Effect.zipRight(Effect.exit(ending), Effect.failCause(cause)),
    )
    const closed = run(closing(scope, Effect.raceFirst(finishing, Effect.race(stopping, aborted(signal)))))
    const done = closed.then(run)
    // The warden's own `done` reports a failure, so nobody has to catch this one too.
    done.catch(() => {})
    return {
      status: () => run(handle.status),
      done,
      stop: async () => {
        await run(Deferred.succeed(stopping, undefined))
        await closed
      },
    }
  })
