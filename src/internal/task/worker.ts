/** A worker: takes jobs from the desk one at a time, each in a fiber that can be interrupted alone. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Watch from "../watch.js"
import * as Attempt from "./attempt.js"
import * as Core from "./core.js"
import type { Held } from "./desk.js"
import type { Crew } from "./dispatcher.js"

/** Works for ever. When it is stopped, its job is interrupted and goes back. */
export const run = (crew: Crew): Effect.Effect<never> =>
  Effect.clockWith((clock) => {
    const { desk, meter } = crew
    let inHand: Held | undefined

    const take = (): Held | undefined => {
      inHand = desk.take(clock.unsafeCurrentTimeMillis())
      return inHand
    }

    const work = (held: Held): Effect.Effect<void> =>
      Effect.uninterruptibleMask((restore) =>
        Effect.gen(function* () {
          const started = clock.unsafeCurrentTimeNanos()
          const fiber = yield* Effect.forkDaemon(
            restore(Effect.annotateLogs(Attempt.run(crew, held), "job", held.job.key)),
          )
          held.interrupt = () => fiber.unsafeInterruptAsFork(FiberId.none)
          if (held.aborted !== undefined) held.interrupt()
          const ended = yield* Effect.exit(restore(fiber.await))
          const exit = Exit.isSuccess(ended) ? ended.value : yield* Fiber.interrupt(fiber)
          const millis = Math.max(0, Number(clock.unsafeCurrentTimeNanos() - started) / 1e6)
          meter.took(millis)
          if (held.aborted === "retracted" && Exit.isFailure(exit)) meter.result("cancelled")
          inHand = undefined
          desk.finish(held, Exit.isSuccess(exit) ? exit.value : Core.released(held.job), millis)
          yield* ended
          if (held.aborted === undefined) yield* exit
        }),
      )

    const next = Effect.suspend(() => {
      const held = take()
      return held === undefined ? Effect.flatMap(Watch.until([desk.forWorkers], take), work) : work(held)
    })
    return Effect.ensuring(
      Effect.forever(next),
      Effect.sync(() => inHand && desk.finish(inHand, Core.released(inHand.job), 0)),
    )
  })
