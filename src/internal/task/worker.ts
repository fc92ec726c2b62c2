/** A worker: takes jobs from the desk, one at a time. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Watch from "../shared/watch.js"
import * as Attempt from "./attempt.js"
import * as Core from "./core.js"
import type { Held } from "./desk.js"
import type { Crew } from "./dispatcher.js"

/**
 * Runs jobs in the current fiber until one is aborted, which interrupts the fiber and puts that job back. A fiber for
 * each job would cost as much as storing the job does.
 */
const shift = (crew: Crew): Effect.Effect<void> =>
  Effect.clockWith((clock) =>
    Effect.withFiberRuntime((fiber) => {
      const { desk, meter } = crew
      const interrupt = (): void => fiber.unsafeInterruptAsFork(FiberId.none)
      let inHand: Held | undefined
      let started = 0n

      const take = (): Held | undefined => {
        inHand = desk.take(clock.unsafeCurrentTimeMillis())
        if (inHand === undefined) return undefined
        inHand.interrupt = interrupt
        started = clock.unsafeCurrentTimeNanos()
        return inHand
      }

      const putDown = (held: Held, outcome: Core.Outcome): void => {
        const millis = Math.max(0, Number(clock.unsafeCurrentTimeNanos() - started) / 1e6)
        inHand = undefined
        held.interrupt = undefined
        meter.took(millis)
        desk.finish(held, outcome, millis)
      }

      const work = Effect.gen(function* () {
        while (true) {
          const held = take() ?? (yield* Watch.until([desk.forWorkers], take))
          putDown(held, yield* Attempt.run(crew, held))
          // The interruption that was meant for this job must not meet the next.
          if (held.aborted !== undefined) return
          yield* Effect.yieldNow()
        }
      })

      const putBack = Effect.sync(() => {
        if (inHand?.aborted === "retracted") meter.result("cancelled")
        if (inHand !== undefined) putDown(inHand, Core.released(inHand.job))
      })

      return Effect.ensuring(work, putBack)
    }),
  )

/** Works for ever. When it is stopped, its job is interrupted and goes back. */
export const run = (crew: Crew): Effect.Effect<never> =>
  Effect.acquireUseRelease(Effect.fork(Effect.interruptible(shift(crew))), Fiber.await, Fiber.interrupt).pipe(
    Effect.flatMap((exit) => (Exit.isFailure(exit) && !Cause.isInterrupted(exit.cause) ? exit : Effect.void)),
    Effect.forever,
  )
