/** Supervision, as the rest of the library uses it. */
export { type Added, type AddOptions, add, remove as delete, restart, terminate } from "./admin.js"
export { degraded, healthy } from "./attempt.js"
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
export type { AutoShutdown, Restart, Severity, Strategy } from "./core.js"
export { describe, locate } from "./describe.js"
export { type Enclave, make as enclave } from "./enclave.js"
export { SupervisionError } from "./error.js"
export type { Event } from "./events.js"
export { withoutFrames } from "./fault.js"
export { grace } from "./grace.js"
export {
  type BackoffOptions,
  type ChildOptions,
  defaults,
  type Shutdown,
  type SupervisorOptions,
  shutdownMillis,
} from "./options.js"
export { type Count, count, events, health, type Node, type NodeState, tree } from "./report.js"
export { join, launch, launchWith, layer, started, stopped } from "./root.js"
export { type Ignore, ignore, Supervision } from "./state.js"
