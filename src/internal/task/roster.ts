/** How a test learns of the tasks that a program runs. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Crew } from "./dispatcher.js"

/** Takes note of a crew for as long as the scope is open, and gives the crew to work with. */
export type Enlist = (crew: Crew) => Effect.Effect<Crew, never, Scope.Scope>

/** Present only under `TestChain.run`. */
export class Roster extends Context.Tag("chainwarden/Roster")<Roster, Enlist>() {}

/** Enters a crew in the roster, if there is one. */
export const enlisted: Enlist = (crew) =>
  Effect.flatMap(Effect.serviceOption(Roster), (roster) =>
    Option.isSome(roster) ? roster.value(crew) : Effect.succeed(crew),
  )
