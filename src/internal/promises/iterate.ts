/** A Stream as an async generator that pulls only when it is asked, so that nothing counts as handled too early. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { aborted } from "./border.js"
import { cutShort, type Host } from "./host.js"

/** The stream's values, until it ends, the signal aborts or the host stops. */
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
