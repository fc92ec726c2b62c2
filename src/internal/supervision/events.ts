/** The lifecycle events of a tree, and their delivery to subscribers. */
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import type * as Scope from "effect/Scope"
import type { Severity } from "./restartPolicy.js"

/** A step in the life of the node at `path`. Times are milliseconds since the epoch. */
export type Event =
  /** Its start phase is over. */
  | { readonly _tag: "Started"; readonly path: string; readonly time: number }
  /** It ended by itself, with no failure. */
  | { readonly _tag: "Ended"; readonly path: string; readonly time: number }
  /** An attempt failed. */
  | {
      readonly _tag: "Failed"
      readonly path: string
      readonly time: number
      readonly severity: Severity
      readonly error: string
    }
  /** A restart is planned. */
  | { readonly _tag: "Restarting"; readonly path: string; readonly time: number; readonly nextAttempt: number }
  /** It ran `degraded`. */
  | { readonly _tag: "Degraded"; readonly path: string; readonly time: number; readonly error: string }
  /** It ran `healthy` after that. */
  | { readonly _tag: "Recovered"; readonly path: string; readonly time: number }
  /** Its supervisor stopped it. */
  | { readonly _tag: "Stopped"; readonly path: string; readonly time: number }
  /** It did not stop within its `shutdown` time, and may run on. */
  | { readonly _tag: "Abandoned"; readonly path: string; readonly time: number }
  /** It left its supervisor's list. */
  | { readonly _tag: "Removed"; readonly path: string; readonly time: number }
  /** This supervisor went past its intensity. */
  | { readonly _tag: "GaveUp"; readonly path: string; readonly time: number; readonly error: string }

/** An event without its place and time. */
export type Change<E = Event> = E extends unknown ? Omit<E, "path" | "time"> : never

/** The subscribers of one tree. */
export interface Hub {
  readonly subscribers: Set<Mailbox.Mailbox<Event>>
  closed: boolean
}

/** How far a subscriber may fall behind before it loses the oldest events. Supervision never waits for one. */
const BACKLOG = 4096

/** A hub, whose subscriptions end with the scope. */
export const make: Effect.Effect<Hub, never, Scope.Scope> = Effect.acquireRelease(
  Effect.sync((): Hub => ({ subscribers: new Set(), closed: false })),
  (hub) => {
    hub.closed = true
    return Effect.forEach([...hub.subscribers], (mailbox) => mailbox.end)
  },
)

/** Hands an event to every subscriber. */
export const publish = (hub: Hub, event: Event): void => {
  for (const mailbox of hub.subscribers) mailbox.unsafeOffer(event)
}

/** The events from now until the scope or the hub closes. */
export const subscribe = (hub: Hub): Effect.Effect<Mailbox.ReadonlyMailbox<Event>, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.tap(Mailbox.make<Event>({ capacity: BACKLOG, strategy: "sliding" }), (mailbox) =>
      hub.closed ? mailbox.end : hub.subscribers.add(mailbox),
    ),
    (mailbox) => Effect.sync(() => hub.subscribers.delete(mailbox)),
  )
