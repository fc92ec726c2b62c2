/** Lines written to stdout. */
import * as Effect from "effect/Effect"
import { CliError } from "../error.js"
import { plain } from "../text.js"
import type { Output } from "./lines.js"

/** The reader of stdout has gone away, as `head` does. The command then ends quietly. */
class PipeClosed extends CliError {}

/** Waits for each write, so that a slow reader slows the fetching down. */
const write = (data: Uint8Array | string): Effect.Effect<void, CliError> =>
  Effect.async((resume) => {
    process.stdout.write(data, (error?: NodeJS.ErrnoException | null) => {
      if (!error) return resume(Effect.void)
      const Failure = error.code === "EPIPE" || error.code === "ERR_STREAM_DESTROYED" ? PipeClosed : CliError
      resume(Effect.fail(new Failure({ message: `Cannot write to stdout: ${error.message}`, exitCode: 1 })))
    })
  })

/** Stdout as the output of a listener. */
export const open = (durable: boolean): Output => ({ commit: durable ? "external" : "staged", write })

/** Writes part of a report. A reader that has gone away does not change how the command ends. */
export const print = (text: string): Effect.Effect<void, CliError> =>
  Effect.catchIf(
    write(`${plain(text)}\n`),
    (error) => error instanceof PipeClosed,
    () => Effect.void,
  )

/** Writes a value as one line of JSON, with bigints as decimal strings and bytes as hex. */
export const printJson = (value: unknown): Effect.Effect<void, CliError> =>
  print(
    JSON.stringify(value, (_, part) => {
      if (part instanceof Uint8Array) return `0x${Buffer.from(part).toString("hex")}`
      return typeof part === "bigint" ? `${part}` : part
    }),
  )

/** Ends a command quietly when its reader has gone away. */
export const untilClosed = <E, R>(work: Effect.Effect<void, E, R>): Effect.Effect<void, E, R> =>
  Effect.catchAll(work, (error) =>
    error instanceof Error && error.cause instanceof PipeClosed ? Effect.void : Effect.fail(error),
  )
