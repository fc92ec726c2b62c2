/**
 * The live state of a tree. It changes only in synchronous steps, and whatever takes time (a start, a stop, a backoff)
 * runs in a fiber of its own. So nothing is locked, and a child may call its supervisor at any moment.
 */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type * as Deferred from "effect/Deferred"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import type * as Watch from "../shared/watch.js"
import type { SupervisionError } from "./error.js"
import * as Events from "./events.js"
import type { Flags, Policy } from "./options.js"
import type { Faults } from "./restartPolicy.js"

/** What a start phase returns to say that there is nothing to run. The child stays listed as stopped. */
export const ignore: unique symbol = Symbol.for("chainwarden/Supervision/ignore")

/** The type of `ignore`. */
export type Ignore = typeof ignore

/** A start phase: it returns the Effect to run. */
export type Start<E = unknown, R = Scope.Scope> = Effect.Effect<Effect.Effect<unknown, E, R> | Ignore, E, R>

/** One run of a child, from its start phase to its last finalizer. */
export interface Attempt {
  readonly child: Child
  /** Ends once the attempt is over, or abandoned, and its supervisor has acted on that. */
  monitor?: Fiber.RuntimeFiber<void> | undefined
  /** When the start phase ended. */
  readyAt?: number | undefined
  /** The supervisor means to stop it, so its end calls for no restart. */
  dismissed: boolean
  /** Its turn to stop has come. */
  stopping: boolean
  /** How it ended, known before its finalizers run. */
  exit?: Exit.Exit<unknown, unknown> | undefined
  /** It has called `healthy`. */
  proven: boolean
  degraded: boolean
  /** The supervisor that it runs, if the child is a group. */
  inner?: Supervisor | undefined
}

/** A Layer that was added at run time. Its scope closes when its last child has left. */
export interface Addition {
  readonly scope: Scope.CloseableScope
  readonly children: Set<Child>
  readonly paths: Array<string>
  built: boolean
}

/** Holds the fiber that carries out a restart: a child under one_for_one, otherwise the supervisor. */
export interface Lane {
  job?: Fiber.RuntimeFiber<void> | undefined
}

/** A child, through all its attempts. */
export interface Child extends Lane {
  readonly kind: "worker" | "supervisor"
  readonly policy: Policy
  readonly start: (attempt: Attempt) => Start
  /** The services and FiberRefs of the Layer that declared it. */
  readonly runtime: Runtime.Runtime<never>
  readonly supervisor: Supervisor
  readonly path: string
  /** Its path for metrics, where all children added at run time share one name. */
  readonly label: string
  /** It came at run time, and so is no part of its supervisor's own Layers. */
  readonly late: boolean
  readonly addition: Addition | undefined
  readonly watch: Watch.Watch
  attempt?: Attempt | undefined
  /** The restart that is planned, until its start phase is over. */
  pending?: { readonly due: number; readonly reason: "crash" | "outage" | "exit" | "sibling" } | undefined
  /** Whoever waits for a start that was asked for, and is told if it fails. */
  starter?: Deferred.Deferred<void, unknown> | undefined
  /** Its Layer is being released. */
  leaving: boolean
  restarts: number
  /** Restarts since it was last well. */
  streak: number
  faults: Faults
  lastError?: string | undefined
}

/** What all supervisors of one tree share. */
export interface Shared {
  readonly clock: Clock.Clock
  readonly events: Events.Hub
}

/** The root, or one attempt of a group. */
export interface Supervisor extends Lane {
  readonly shared: Shared
  readonly flags: Flags
  /** The child that it runs as. The root has none. */
  readonly self: Child | undefined
  /** Its children stop in parallel, and leave the list when they end. */
  readonly dynamic: boolean
  /** The errors of its own Layers are in the type of `launch`. */
  readonly typed: boolean
  readonly children: Map<string, Child>
  readonly jobs: Set<Fiber.RuntimeFiber<void>>
  /** Holds its own Layers. */
  readonly scope: Scope.CloseableScope
  /** Holds the Layers added at run time. */
  readonly additions: Scope.CloseableScope
  readonly watch: Watch.Watch
  /** The times of recent restarts. */
  window: ReadonlyArray<number>
  built: boolean
  /** Set once a significant child has ended for good. */
  concluded?: { readonly failure: SupervisionError | undefined } | undefined
  /** The fatal error, if any, with which one of its own Layers failed. */
  fatalAtStart?: unknown
  /** Set once it is to stop. From then on it starts nothing. */
  outcome?: Exit.Exit<void, unknown> | undefined
  /** The failed outcome as `join` reports it. */
  failure?: SupervisionError | undefined
  stopped: boolean
}

/** The brand of the service. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Supervision")

/** A handle on a supervisor. It is opaque: use the functions of the Supervision module. */
export interface Service {
  readonly [TypeId]: typeof TypeId
  /** @internal */
  readonly supervisor: Supervisor
  /** @internal */
  readonly addition: Addition | undefined
}

/** The nearest supervisor. Inside a group's Layers, and inside a running child, it is that child's supervisor. */
export class Supervision extends Context.Tag("chainwarden/Supervision")<Supervision, Service>() {}

/** The service for a supervisor. */
export const serviceOf = (supervisor: Supervisor, addition?: Addition): Service => ({
  [TypeId]: TypeId,
  supervisor,
  addition,
})

/** The root above a supervisor. */
export const rootOf = (supervisor: Supervisor): Supervisor =>
  supervisor.self === undefined ? supervisor : rootOf(supervisor.self.supervisor)

/** A supervisor's path. The root's is "/". */
export const pathOf = (supervisor: Supervisor): string => supervisor.self?.path ?? "/"

/** The time on the tree's clock. */
export const now = (supervisor: Supervisor): number => supervisor.shared.clock.unsafeCurrentTimeMillis()

/** Tells the tree's subscribers what happened to a child. */
export const emit = (child: Child, change: Events.Change): void =>
  Events.publish(child.supervisor.shared.events, { ...change, path: child.path, time: now(child.supervisor) })
