/** Supervision, as the rest of the library uses it. */
export { type Added, type AddOptions, add, remove as delete, restart, terminate } from "./admin.js"
export { degraded, grace, healthy } from "./attempt.js"
export {
  type ChildLayer,
  type DynamicOptions,
  dynamic,
  type GroupOptions,
  group,
  spawn,
  type WorkerOptions,
  worker,
} from "./children.js"
export { describe, locate } from "./describe.js"
export { SupervisionError, withoutFrames } from "./error.js"
export type { Event } from "./events.js"
export {
  type BackoffOptions,
  type ChildOptions,
  defaults,
  type Shutdown,
  type SupervisorOptions,
  shutdownMillis,
} from "./options.js"
export { type Count, count, events, health, type Node, type NodeState, tree } from "./report.js"
export type { AutoShutdown, Restart, Severity, Strategy } from "./restartPolicy.js"
export { join, launch, launchWith, layer, started, stopped } from "./root.js"
export { type Ignore, ignore, Supervision } from "./state.js"
export { make as subtree } from "./subtree.js"
