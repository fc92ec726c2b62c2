/** What a warden lends to the listeners and loops that run on it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import * as Scope from "effect/Scope"
import type { Run } from "./border.js"

/** Where a listener or a loop runs. */
export interface Host<R> {
  readonly run: Run<R>
  readonly scope: Scope.Scope
  /** Completes when the host is stopping, and fails if a failure is why. */
  readonly ending: Effect.Effect<void, unknown>
  readonly isEnding: () => boolean
}

/** How a scope closes when the event that a loop has in hand may not have been handled. */
export const cutShort: Exit.Exit<never> = Exit.interrupt(FiberId.none)

/** Closes a scope once `until` has ended, and tells how that ended. */
export const closing = <E, R>(
  scope: Scope.CloseableScope,
  until: Effect.Effect<unknown, E, R>,
): Effect.Effect<Exit.Exit<void, E>, never, R> =>
  Effect.exit(Effect.ensuring(Effect.asVoid(until), Scope.close(scope, cutShort)))
