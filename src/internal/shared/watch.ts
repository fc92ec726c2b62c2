/** Waiting for a condition on state that is read synchronously. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"

/**
 * Tells waiting fibers that some state changed. Unlike a SubscriptionRef it queues nothing: a waiter always reads the
 * newest state, and can wait on several watches at once.
 */
export interface Watch {
  readonly waiters: Set<() => void>
}

/** A watch that nobody waits on yet. */
export const make = (): Watch => ({ waiters: new Set() })

/** Has every waiter test its condition again. */
export const notify = (watch: Watch): void => {
  for (const waiter of [...watch.waiters]) waiter()
}

/** The first value of `read` that is neither undefined nor false. It is tested now, and whenever a watch is notified. */
export const until = <A>(watches: ReadonlyArray<Watch>, read: () => A | undefined | false): Effect.Effect<A> =>
  Effect.async<A>((resume) => {
    const leave = (): void => {
      for (const watch of watches) watch.waiters.delete(test)
    }
    const test = (): void => {
      const value = read()
      if (value === undefined || value === false) return
      leave()
      resume(Effect.succeed(value))
    }
    for (const watch of watches) watch.waiters.add(test)
    test()
    return Effect.sync(leave)
  })

/**
 * Waits until a condition holds, or a time has passed. It wakes sooner than `until` under `Effect.timeout`, which first
 * ends the two fibers of its race, and it ends in an uninterruptible region too.
 */
export const atMost = (millis: number, watches: ReadonlyArray<Watch>, holds: () => boolean): Effect.Effect<void> =>
  Effect.suspend(() => {
    if (holds()) return Effect.void
    const alarm = make()
    let isLate = false
    const ring = Effect.map(Effect.sleep(millis), () => {
      isLate = true
      notify(alarm)
    })
    return Effect.flatMap(Effect.fork(Effect.interruptible(ring)), (timer) =>
      Effect.zipRight(
        until([...watches, alarm], () => isLate || holds()),
        Fiber.interruptFork(timer),
      ),
    )
  })
