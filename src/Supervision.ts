/**
 * Erlang/OTP's supervisors for Effect. Children are Layers: each joins the supervisor in its context when it is built,
 * is restarted with backoff when it fails, and is stopped when its scope closes. Nothing here knows of Ethereum.
 *
 * @example
 * ```ts
 * import { Supervision } from "chainwarden"
 * import { Effect, Schedule } from "effect"
 *
 * const Ticker = Supervision.worker({
 *   name: "ticker",
 *   run: Effect.repeat(Effect.log("tick"), Schedule.spaced("1 second")),
 * })
 *
 * Ticker.pipe(Supervision.launch, Effect.runFork)
 * ```
 *
 * @module
 */

// Changing a running tree.
export {
  type Added,
  type AddOptions,
  add,
  remove as delete,
  restart,
  terminate,
} from "./internal/supervision/admin.js"
// Speaking from inside a child.
export { degraded, healthy } from "./internal/supervision/attempt.js"
// Declaring children.
export {
  type ChildLayer,
  type DynamicOptions,
  dynamic,
  type GroupOptions,
  group,
  type WorkerOptions,
  worker,
} from "./internal/supervision/children.js"
export { SupervisionError } from "./internal/supervision/error.js"
export type { Event } from "./internal/supervision/events.js"
export {
  type BackoffOptions,
  type ChildOptions,
  defaults,
  type Shutdown,
  type SupervisorOptions,
} from "./internal/supervision/options.js"
// Reading a running tree.
export { type Count, count, events, health, type Node, type NodeState, tree } from "./internal/supervision/report.js"
export type { AutoShutdown, Restart, Severity, Strategy } from "./internal/supervision/restartPolicy.js"
// Running a tree.
export { join, launch, launchWith, layer, started } from "./internal/supervision/root.js"
export { type Ignore, ignore, type Service, Supervision } from "./internal/supervision/state.js"
