/** `chainwarden replay` */
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../flags.js"

/** Reads a range of blocks, and ends. */
export const replay = Command.make("replay", Flags.replaying, (flags) =>
  Effect.flatMap(
    Effect.promise(() => import("../reading.js")),
    (reading) => reading.replay(flags),
  ),
).pipe(Command.withDescription("Write the events of a range of blocks, by default the last 500,000, as lines of JSON."))
