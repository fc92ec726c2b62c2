/** Runs a listener, or a `for await` loop over a Stream, on a warden, and stops it when the warden stops. */

import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Handle } from "../listener/status.js"
import { aborted, type Run } from "./border.js"
import type { Listening } from "./types.js"

/** Where a listener or a loop runs. */
export interface Host<R> {
  readonly run: Run<R>
  readonly scope: Scope.Scope
  /** Completes when the host is stopping, and fails if a failure is why. */
  readonly ending: Effect.Effect<void, unknown>
  readonly isEnding: () => boolean
}

/** How a scope closes when the event that a loop has in hand may not have been handled. */
export const cutShort: Exit.Exit<never> = Exit.interrupt(FiberId.none)

/** Closes a scope once `until` has ended, and tells how that ended. */
export const closing = <E, R>(
  scope: Scope.CloseableScope,
  until: Effect.Effect<unknown, E, R>,
): Effect.Effect<Exit.Exit<void, E>, never, R> =>
  Effect.exit(Effect.ensuring(Effect.asVoid(until), Scope.close(scope, cutShort)))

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

/**
 * The stream's values, until it ends, the signal aborts or the host stops. It pulls only when the loop asks, so that no
 * event counts as handled too early.
 */
export async function* iterate<A, E, R>(
  { run, scope: parent, ending, isEnding }: Host<R>,
  stream: Stream.Stream<A, E, R>,
  signal: AbortSignal | undefined,
): AsyncGenerator<A, void> {
  const scope = await run(Scope.fork(parent, ExecutionStrategy.sequential))
  const isOver = () => signal?.aborted || isEnding()
  const over = Effect.as(Effect.raceFirst(ending, aborted(signal)), undefined)
  try {
    const pull = await run(Scope.extend(Stream.toPull(stream), scope))
    const next = pull.pipe(
      Effect.catchAll(Option.match({ onNone: () => Effect.succeed(undefined), onSome: Effect.fail })),
      // A stream is interrupted when its tree stops, and `over` knows why.
      Effect.catchAllCause((cause) => (Cause.isInterruptedOnly(cause) ? over : Effect.failCause(cause))),
      Effect.raceFirst(over),
    )
    for (let more = true; more && !isOver(); ) {
      const chunk = await run(next)
      more = chunk !== undefined
      for (const value of chunk ?? []) {
        if (isOver()) return isEnding() ? await run(ending) : undefined
        yield value
      }
    }
    if (isEnding()) await run(ending)
  } finally {
    await run(Scope.close(scope, cutShort))
  }
}
