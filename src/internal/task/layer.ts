/** A task's branch of the supervision tree. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Layer from "effect/Layer"
import * as Watch from "../shared/watch.js"
import type { Counts } from "../store/job.js"
import { Store, type StoreError } from "../store/service.js"
import { type ChildLayer, grace, group, type Severity, worker } from "../supervision/api.js"
import type { Task } from "./definition.js"
import { Desk } from "./desk.js"
import * as Dispatcher from "./dispatcher.js"
import * as Metrics from "./metrics.js"
import { enlisted } from "./roster.js"
import * as Worker from "./worker.js"

/** What a task's node in the tree has as its `info`. */
export interface Status extends Counts {
  readonly _tag: "Task"
  readonly name: string
}

const UPKEEP_MILLIS = 10_000
const INSPECT_MILLIS = 250
const PRUNE_BATCH = 1000

const classify = (error: StoreError): Severity => (error.reason === "unavailable" ? "outage" : "fatal")

/** Holds the desk open. It is the last child and so the first to stop, which lets all workers wind down together. */
const intake = ({ task, desk }: Dispatcher.Crew): Effect.Effect<never> =>
  Effect.acquireUseRelease(
    Effect.sync(() => {
      desk.open = true
      Watch.notify(desk.changed)
    }),
    () => Effect.never,
    () => {
      desk.open = false
      desk.releaseReady()
      if (desk.isClear || task.shutdown === 0) return Effect.void
      const cleared = Effect.interruptible(Watch.until([desk.changed], () => desk.isClear))
      return Effect.raceFirst(cleared, Effect.interruptible(grace(task.shutdown, "the running jobs")))
    },
  )

/** The workers of a task, as a group called `name`. */
export const layer = <R>(task: Task<never, R>, name: string = `task:${task.name}`): ChildLayer<StoreError, Store | R> =>
  Layer.unwrapScoped(
    Effect.gen(function* () {
      const settings = yield* task.settings
      const { jobs } = yield* Store
      const meter = Metrics.make(task.name, yield* FiberRef.get(FiberRef.currentMetricLabels))
      const crew = yield* enlisted({ task: settings, jobs, meter, desk: new Desk(settings.concurrency) })

      let counts: Counts = { waiting: 0, running: 0, done: 0, dead: 0 }
      const count = Effect.map(jobs.counts(task.name), (latest) => {
        counts = latest
        meter.counts(latest)
      })
      const prune = Effect.sleep(1).pipe(
        Effect.zipRight(jobs.prune(task.name, PRUNE_BATCH)),
        Effect.repeat({ while: (pruned) => pruned === PRUNE_BATCH }),
      )
      const upkeep = Effect.all([count, prune]).pipe(
        // The dispatcher reports an outage.
        Effect.catchIf(
          (error) => error.reason === "unavailable",
          () => Effect.void,
        ),
        Effect.zipRight(Effect.sleep(UPKEEP_MILLIS)),
        Effect.forever,
      )

      return group({
        name,
        inspect: Effect.map(
          Effect.ignore(Effect.timeoutOption(count, INSPECT_MILLIS)),
          (): Status => ({ _tag: "Task", name: task.name, ...counts }),
        ),
        children: [
          worker({ name: "upkeep", run: upkeep, classify }),
          worker({ name: "dispatcher", run: Dispatcher.run(crew), classify }),
          ...Array.from({ length: settings.concurrency }, (_, at) =>
            worker({ name: `worker-${at + 1}`, run: Worker.run(crew) }),
          ),
          worker({ name: "intake", run: intake(crew), shutdown: "infinity" }),
        ],
      })
    }),
  )
