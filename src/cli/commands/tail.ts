/** `chainwarden tail` */
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../flags.js"

/** Follows events for ever. */
export const tail = Command.make("tail", Flags.reading, (flags) =>
  Effect.flatMap(
    Effect.promise(() => import("../reading.js")),
    (reading) => reading.tail(flags),
  ),
).pipe(Command.withDescription("Follow events, from the head by default, and write each as a line of JSON."))
