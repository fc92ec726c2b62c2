/** Running and stopping one attempt of a child. What follows its end is the supervisor's business. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberRef from "effect/FiberRef"
import * as Option from "effect/Option"
import * as Runtime from "effect/Runtime"
import * as Watch from "../shared/watch.js"
import { describe } from "./describe.js"
import { type Attempt, type Child, emit, ignore, now } from "./state.js"

const current = FiberRef.unsafeMake<Attempt | undefined>(undefined)

/** From inside a child: it works. Resets its backoff and clears any degraded mark. Elsewhere it does nothing. */
export const healthy: Effect.Effect<void> = Effect.withFiberRuntime((fiber) => {
  const attempt = fiber.getFiberRef(current)
  if (attempt === undefined) return Effect.void
  attempt.proven = true
  if (attempt.degraded && attempt.child.attempt === attempt) {
    attempt.degraded = false
    emit(attempt.child, { _tag: "Recovered" })
  }
  return Effect.void
})

/** From inside a child: marks it as unwell, with this last error, until `healthy`. Elsewhere it does nothing. */
export const degraded = (cause: unknown): Effect.Effect<void> =>
  Effect.withFiberRuntime((fiber) => {
    const attempt = fiber.getFiberRef(current)
    if (attempt === undefined || attempt.child.attempt !== attempt) return Effect.void
    const error = describe(cause)
    attempt.child.lastError = error
    if (!attempt.degraded) emit(attempt.child, { _tag: "Degraded", error })
    attempt.degraded = true
    return Effect.void
  })

/** Answers whoever waits for the child to start. */
export const answer = (child: Child, exit: Exit.Exit<void, unknown>): void => {
  if (child.starter !== undefined) Deferred.unsafeDone(child.starter, exit)
  child.starter = undefined
}

const markReady = (attempt: Attempt): void => {
  const child = attempt.child
  attempt.readyAt = now(child.supervisor)
  if (attempt.dismissed) return
  child.pending = undefined
  emit(child, { _tag: "Started" })
  answer(child, Exit.void)
  Watch.notify(child.watch)
}

const body = (attempt: Attempt): Effect.Effect<unknown, unknown> =>
  Effect.suspend(() => attempt.child.start(attempt)).pipe(
    Effect.flatMap((run) => {
      if (run === ignore) return Effect.void
      if (!Effect.isEffect(run)) return Effect.dieMessage("A start phase must return the Effect to run, or `ignore`.")
      markReady(attempt)
      return run
    }),
    Effect.onExit((exit) =>
      Effect.sync(() => {
        attempt.exit = exit
        Watch.notify(attempt.child.watch)
      }),
    ),
    Effect.scoped,
    Effect.locally(current, attempt),
  )

/** Runs the attempt until it ends or must stop. Either way, it then has the child's `shutdown` time to clean up. */
const monitor = (attempt: Attempt): Effect.Effect<Exit.Exit<unknown, unknown>> =>
  Effect.gen(function* () {
    const child = attempt.child
    const shutdown = child.policy.shutdown
    const fiber = yield* Effect.forkDaemon(body(attempt))
    yield* Watch.until([child.watch], () => attempt.exit !== undefined || attempt.stopping)
    if (attempt.exit === undefined) yield* Fiber.interruptFork(fiber)
    if (shutdown === Number.POSITIVE_INFINITY) return yield* Fiber.await(fiber)
    yield* Effect.yieldNow()
    let exit = yield* Fiber.poll(fiber)
    if (Option.isNone(exit) && shutdown !== "brutal") {
      exit = yield* Effect.timeoutOption(Fiber.await(fiber), shutdown)
    }
    if (Option.isSome(exit)) return exit.value
    emit(child, { _tag: "Abandoned" })
    if (shutdown !== "brutal") {
      yield* Effect.logError(`${child.path} did not stop within ${shutdown} ms. Its fiber is abandoned and may run on.`)
    }
    return attempt.exit ?? Exit.interrupt(fiber.id())
  })

/** Forks an Effect with the child's services, its path on every log line. It begins after the current step. */
export const fork = (child: Child, effect: Effect.Effect<void>): Fiber.RuntimeFiber<void> =>
  Runtime.runFork(child.runtime)(Effect.interruptible(Effect.annotateLogs(effect, "child", child.path)), {
    immediate: false,
  })

/** Begins an attempt. `settle` is given its end. */
export const begin = (
  child: Child,
  settle: (attempt: Attempt, exit: Exit.Exit<unknown, unknown>) => Effect.Effect<void>,
): void => {
  const attempt: Attempt = { child, dismissed: false, stopping: false, proven: false, degraded: false }
  child.attempt = attempt
  attempt.monitor = fork(
    child,
    Effect.flatMap(monitor(attempt), (exit) => settle(attempt, exit)),
  )
}

/** Stops the child's attempt, if it has one, and waits. The stop goes on if the caller is interrupted. */
export const stop = (child: Child): Effect.Effect<void> =>
  Effect.suspend(() => {
    const attempt = child.attempt
    if (attempt?.monitor === undefined) return Effect.void
    attempt.dismissed = true
    attempt.stopping = true
    Watch.notify(child.watch)
    return Effect.asVoid(Fiber.await(attempt.monitor))
  })

/** A wait shorter than this needs no explaining. */
const QUIET_MILLIS = 1000

/** Waits out a `shutdown`, and says why the stop takes long. Interrupt it once the work is done. */
export const grace = (millis: number, work: string): Effect.Effect<void> =>
  Effect.gen(function* () {
    const limit = Number.isFinite(millis) ? `, for ${millis} ms at most` : ""
    const notice = Effect.delay(Effect.logInfo(`The stop waits for ${work}${limit}.`), QUIET_MILLIS)
    if (millis > QUIET_MILLIS) yield* Effect.fork(notice)
    yield* Effect.sleep(millis)
    if (millis === 0) return
    yield* Effect.logWarning(
      `The stop interrupts ${work}: the shutdown time of ${millis} ms is over. The next start does that work again.`,
    )
  })
