/** Reading a running tree. Nothing here waits for a child. */
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Stream from "effect/Stream"
import { supervisorAt } from "./admin.js"
import { describe } from "./describe.js"
import type { SupervisionError } from "./error.js"
import * as Events from "./events.js"
import { root } from "./root.js"
import type * as State from "./state.js"

/** Where a node is in its life. It is "restarting" from a failure until its next start phase is over. */
export type NodeState = "starting" | "running" | "degraded" | "restarting" | "stopping" | "stopped"

/** A snapshot of one node and all below it, as plain data. */
export interface Node {
  readonly name: string
  /** "/" for the root, and like "/chain/heads" below it. */
  readonly path: string
  readonly kind: "worker" | "supervisor"
  readonly state: NodeState
  /** How often its supervisor has restarted it. */
  readonly restarts: number
  /** Its latest failure, on one line. It stays after a recovery. */
  readonly lastError: string | undefined
  /** When its next attempt is due, in milliseconds since the epoch. */
  readonly nextAttempt: number | undefined
  /** What its `inspect` reported. */
  readonly info: unknown
  readonly children: ReadonlyArray<Node>
}

/** The children of one supervisor, counted. */
export interface Count {
  /** All that are listed. */
  readonly specs: number
  /** Those that have a fiber now. */
  readonly active: number
  readonly supervisors: number
  readonly workers: number
}

const stateOf = ({ attempt, pending }: State.Child): NodeState => {
  if (pending !== undefined) return "restarting"
  if (attempt === undefined) return "stopped"
  if (attempt.stopping || attempt.exit !== undefined) return "stopping"
  if (attempt.degraded) return "degraded"
  return attempt.readyAt === undefined ? "starting" : "running"
}

const rootState = (supervisor: State.Supervisor): NodeState => {
  if (supervisor.outcome !== undefined) return supervisor.stopped ? "stopped" : "stopping"
  return supervisor.built || !supervisor.typed ? "running" : "starting"
}

const childrenOf = (supervisor: State.Supervisor | undefined): Array<State.Child> => [
  ...(supervisor?.children.values() ?? []),
]

const inspect = (child: State.Child): Effect.Effect<unknown> =>
  Effect.catchAllCause(child.policy.inspect ?? Effect.void, (cause) =>
    Effect.logWarning(`Inspecting ${child.path} failed: ${describe(cause)}`),
  )

const nodesOf = (supervisor: State.Supervisor | undefined): Effect.Effect<ReadonlyArray<Node>> =>
  Effect.forEach(childrenOf(supervisor), (child) =>
    Effect.zipWith(inspect(child), nodesOf(child.attempt?.inner), (info, children) => ({
      name: child.policy.name,
      path: child.path,
      kind: child.kind,
      state: stateOf(child),
      restarts: child.restarts,
      lastError: child.lastError,
      nextAttempt: child.attempt === undefined ? child.pending?.due : undefined,
      info,
      children,
    })),
  )

/** The whole tree, from its root, wherever it is asked. */
export const tree: Effect.Effect<Node, never, State.Supervision> = Effect.flatMap(root, (supervisor) =>
  Effect.map(nodesOf(supervisor), (children) => ({
    name: "root",
    path: "/",
    kind: "supervisor",
    state: rootState(supervisor),
    restarts: 0,
    lastError: supervisor.failure && describe(supervisor.failure),
    nextAttempt: undefined,
    info: undefined,
    children,
  })),
)

const isUnwell = (supervisor: State.Supervisor | undefined): boolean =>
  supervisor?.failure !== undefined ||
  childrenOf(supervisor).some(
    ({ attempt, pending }) => pending !== undefined || attempt?.degraded || isUnwell(attempt?.inner),
  )

/** "degraded" while any child in the tree is restarting or marked as degraded, and once the root has failed. */
export const health: Effect.Effect<"ok" | "degraded", never, State.Supervision> = Effect.map(root, (supervisor) =>
  isUnwell(supervisor) ? "degraded" : "ok",
)

/** The whole tree's lifecycle events, from when the stream is run until the root's scope closes. */
export const events: Stream.Stream<Events.Event, never, State.Supervision> = Stream.unwrapScoped(
  Effect.flatMap(root, (supervisor) => Effect.map(Events.subscribe(supervisor.shared.events), Mailbox.toStream)),
)

/** Counts the children of the supervisor at a path, or of the nearest one. */
export const count = (path?: string): Effect.Effect<Count, SupervisionError, State.Supervision> =>
  Effect.map(supervisorAt(path), (supervisor) => {
    const children = childrenOf(supervisor)
    const workers = children.filter((child) => child.kind === "worker").length
    const active = children.filter((child) => child.attempt !== undefined).length
    return { specs: children.length, active, supervisors: children.length - workers, workers }
  })
