/** How a coordinator reaches services that run in other processes. A cluster provides it; without one, there are none. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../../shared/options.js"
import type { Tracker } from "../tracker.js"
import type * as Guide from "./guide.js"

/** A service that has joined in this process. */
export interface Member extends Guide.Service {
  /** It keeps a checkpoint, and retracts events after a reorg. */
  readonly retracts: boolean
  checkedIn: { readonly height: number; readonly epoch: number } | undefined
  reach: number
  settledEpoch: number
}

/** What the peers may know of a service and its chain. */
export interface Local {
  readonly name: string
  readonly member: Readonly<Member>
  readonly tracker: Tracker
  /** All services of the chain in this process. */
  readonly members: ReadonlyMap<string, Readonly<Member>>
  /** To be called when an answer of the service's link has changed. */
  readonly changed: () => void
}

/** A service that runs elsewhere, and how far it has come on the branch that this process believes. */
export interface Remote {
  readonly margin: Guide.Margin
  readonly height: number
}

/** One service's view of the other processes. */
export interface Link {
  /** Whether those that it waits for can know of it. Until then it gets no guide. */
  readonly isKnown: () => boolean
  readonly dependency: (name: string) => Remote | undefined
  /** Waits until no dependant, wherever it runs, may still hold an orphaned event above `fork`. */
  readonly dependantsRetracted: (fork: number, epoch: number) => Effect.Effect<void>
}

/** Links a service to the other processes while the scope is open, and takes over the check of its `waitsFor`. */
export type Register = (local: Local) => Effect.Effect<Link, OptionError, Scope.Scope>

/** The other processes of a cluster. */
export class Peers extends Context.Tag("chainwarden/Peers")<Peers, { readonly register: Register }>() {}

/** Whether a member can no longer hold an orphaned event above the fork of an epoch. */
export const hasRetracted = (member: Readonly<Member>, fork: number, epoch: number): boolean =>
  member.settledEpoch >= epoch || member.reach <= fork
