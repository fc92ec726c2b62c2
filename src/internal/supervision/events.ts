/** The lifecycle events of a tree, and their delivery to subscribers. */
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import type * as Scope from "effect/Scope"

/** What happened to a child. */
export type Change =
  | { readonly _tag: "Started" }
  | { readonly _tag: "Ended" }
  | { readonly _tag: "Failed"; readonly severity: "crash" | "outage" | "fatal"; readonly error: string }
  | { readonly _tag: "Restarting"; readonly nextAttempt: number }
  | { readonly _tag: "Degraded"; readonly error: string }
  | { readonly _tag: "Recovered" }
  | { readonly _tag: "Stopped" }
  | { readonly _tag: "Abandoned" }
  | { readonly _tag: "Removed" }
  | { readonly _tag: "GaveUp"; readonly error: string }

/** A step in the life of the node at `path`. Times are milliseconds since the epoch. */
export type Event = Change & { readonly path: string; readonly time: number }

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
