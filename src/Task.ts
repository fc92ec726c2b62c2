/**
 * Durable jobs: slow and fallible work that survives restarts and knows about reorgs.
 *
 * @module
 */
import type { Store, StoreError } from "./internal/store/service.js"
import type { ChildLayer } from "./internal/supervision/api.js"
import type { Task } from "./internal/task/definition.js"
import * as Internal from "./internal/task/layer.js"
import { type Middleware, none, type Passed, type Step } from "./internal/task/middleware.js"

export type { Counts } from "./internal/store/job.js"
export { make, type Task } from "./internal/task/definition.js"
export { TaskError } from "./internal/task/error.js"
export type { Status } from "./internal/task/layer.js"
export { type JobContext, type Middleware, type Step, type Stop, stop } from "./internal/task/middleware.js"
export { defaults, type Options } from "./internal/task/options.js"
export type { EnqueueOptions } from "./internal/task/payload.js"
export {
  counts,
  deadLetters,
  enqueue,
  enqueueAll,
  get,
  type JobStatus,
  purge,
  type Queue,
  queues,
  retry,
} from "./internal/task/queue.js"

/** Runs a task's workers, as the supervised group `task:<name>`. A process that only enqueues does not need it. */
export const layer = <R>(task: Task<never, R>): ChildLayer<StoreError, Store | R> => Internal.layer(task)

/**
 * Middleware of one step. Add more with its `use`: they run in that order, and their `after` halves in reverse.
 *
 * @example
 * ```ts
 * import { Task } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const skipZero = Task.use({ before: (amount: bigint) => Effect.succeed(amount === 0n ? Task.stop : undefined) })
 * const Pay = Task.make({ name: "pay", middleware: skipZero, handler: (amount: bigint) => Effect.log(amount) })
 * ```
 */
export const use = <Payload = unknown, Out = void, E = never, R = never, E2 = never, R2 = never>(
  step: Step<Payload, undefined, Out, E, R, E2, R2>,
): Middleware<Payload, Passed<undefined, Out>, E | E2, R | R2> => none.use(step)
