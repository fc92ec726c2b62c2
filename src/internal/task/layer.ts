/** A task's branch of the supervision tree. */

import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import type { Counts } from "../store/job.js"
import { isOutage } from "../store/outage.js"
import { Store, type StoreError } from "../store/service.js"
import { type ChildLayer, grace, group, type Severity, worker } from "../supervision/api.js"
import type { Task } from "./definition.js"
import * as Dispatcher from "./dispatcher.js"
import { Leases } from "./leases.js"
import * as Metrics from "./metrics.js"
import * as Worker from "./worker.js"

/** Registers a running task for as long as the scope is open, and gives the context that its workers are to use. */
export type Register = (
  context: Dispatcher.WorkerContext,
) => Effect.Effect<Dispatcher.WorkerContext, never, Scope.Scope>

/** How a test learns of the tasks that a program runs. It is present only under `TestChain.run`. */
export class TaskRegistry extends Context.Tag("chainwarden/TaskRegistry")<TaskRegistry, Register>() {}

/** What a task's node in the tree has as its `info`. */
export interface Status extends Counts {
  readonly _tag: "Task"
  readonly name: string
}

const UPKEEP_MILLIS = 10_000
const INSPECT_MILLIS = 250
const PRUNE_BATCH = 1000

const classify = (error: StoreError): Severity => (isOutage(error) ? "outage" : "fatal")

/** Lets the task claim jobs. It is the last child and so the first to stop, which lets all workers wind down together. */
const intake = ({ task, leases }: Dispatcher.WorkerContext): Effect.Effect<never> =>
  Effect.acquireUseRelease(
    Effect.sync(() => {
      leases.open = true
      Watch.notify(leases.changed)
    }),
    () => Effect.never,
    () => {
      leases.open = false
      leases.releaseReady()
      if (leases.isClear || task.shutdown === 0) return Effect.void
      const cleared = Effect.interruptible(Watch.until([leases.changed], () => leases.isClear))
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
      const register = Option.getOrElse(yield* Effect.serviceOption(TaskRegistry), (): Register => Effect.succeed)
      const context = yield* register({ task: settings, jobs, meter, leases: new Leases(settings.concurrency) })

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
        Effect.catchIf(isOutage, () => Effect.void),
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
          worker({ name: "dispatcher", run: Dispatcher.run(context), classify }),
          ...Array.from({ length: settings.concurrency }, (_, at) =>
            worker({ name: `worker-${at + 1}`, run: Worker.run(context) }),
          ),
          worker({ name: "intake", run: intake(context), shutdown: "infinity" }),
        ],
      })
    }),
  )
