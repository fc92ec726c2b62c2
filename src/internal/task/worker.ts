/** A worker: takes the jobs that the dispatcher has claimed, one at a time. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Watch from "../shared/watch.js"
import * as Attempt from "./attempt.js"
import type { WorkerContext } from "./dispatcher.js"
import * as JobPolicy from "./jobPolicy.js"
import type { LeasedJob } from "./leases.js"

/**
 * Runs jobs in the current fiber until one is aborted, which interrupts the fiber and puts that job back. A fiber for
 * each job would cost as much as storing the job does.
 */
const workLoop = (context: WorkerContext): Effect.Effect<void> =>
  Effect.clockWith((clock) =>
    Effect.withFiberRuntime((fiber) => {
      const { leases, meter } = context
      const interrupt = (): void => fiber.unsafeInterruptAsFork(FiberId.none)
      let current: LeasedJob | undefined
      let started = 0n

      const take = (): LeasedJob | undefined => {
        current = leases.take(clock.unsafeCurrentTimeMillis())
        if (current === undefined) return undefined
        current.interrupt = interrupt
        started = clock.unsafeCurrentTimeNanos()
        return current
      }

      const finish = (leased: LeasedJob, outcome: JobPolicy.Outcome): void => {
        const millis = Math.max(0, Number(clock.unsafeCurrentTimeNanos() - started) / 1e6)
        current = undefined
        leased.interrupt = undefined
        meter.took(millis)
        leases.finish(leased, outcome, millis)
      }

      const work = Effect.gen(function* () {
        while (true) {
          const leased = take() ?? (yield* Watch.until([leases.forWorkers], take))
          finish(leased, yield* Attempt.run(context, leased))
          // The interruption that was meant for this job must not meet the next.
          if (leased.aborted !== undefined) return
          yield* Effect.yieldNow()
        }
      })

      const putBack = Effect.sync(() => {
        if (current?.aborted === "retracted") meter.result("cancelled")
        if (current !== undefined) finish(current, JobPolicy.released(current.job))
      })

      return Effect.ensuring(work, putBack)
    }),
  )

/** Works for ever. When it is stopped, its job is interrupted and goes back. */
export const run = (context: WorkerContext): Effect.Effect<never> =>
  Effect.acquireUseRelease(Effect.fork(Effect.interruptible(workLoop(context))), Fiber.await, Fiber.interrupt).pipe(
    Effect.flatMap((exit) => (Exit.isFailure(exit) && !Cause.isInterrupted(exit.cause) ? exit : Effect.void)),
    Effect.forever,
  )
