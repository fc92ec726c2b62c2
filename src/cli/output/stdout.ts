/** Lines written to stdout. */
import * as Effect from "effect/Effect"
import { CliError } from "../error.js"
import type { Output } from "./consumer.js"

/** The reader of stdout has gone away, as `head` does. The command then ends quietly. */
export class PipeClosed extends CliError {}

/** Waits for each write, so that a slow reader slows the fetching down. */
export const open = (durable: boolean): Output => ({
  effects: durable ? "external" : "staged",
  write: (bytes) =>
    Effect.async((resume) => {
      process.stdout.write(bytes, (error?: NodeJS.ErrnoException | null) => {
        if (!error) return resume(Effect.void)
        const Failure = error.code === "EPIPE" || error.code === "ERR_STREAM_DESTROYED" ? PipeClosed : CliError
        resume(Effect.fail(new Failure({ message: `Cannot write to stdout: ${error.message}`, exitCode: 1 })))
      })
    }),
})
