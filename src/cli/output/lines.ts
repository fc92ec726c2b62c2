/** Events as lines of JSON. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../../internal/abi/event.js"
import { toLine } from "../../internal/abi/line.js"
import { HandlerError } from "../../internal/pipeline/error.js"
import type { Sink } from "../../internal/pipeline/types.js"
import { shutdownMillis } from "../../internal/supervision/api.js"
import type { CliError } from "../error.js"

/** Where lines go. */
export interface Output {
  readonly effects: Sink<ChainEvent>["commit"]
  /** The bytes may be overwritten once the Effect has ended. */
  readonly write: (bytes: Uint8Array) => Effect.Effect<void, CliError>
  /** Fails if lines that were written have gone since. */
  readonly verify?: Effect.Effect<void, CliError>
  readonly attachment?: {
    readonly restore: (stored: string | undefined) => Effect.Effect<void, CliError>
    readonly current: () => string
  }
}

/**
 * Verifies an output once: when the Effect that it gives is run, or else when the scope closes. Lines that are lost
 * after the last write then still fail the command. One that has failed already keeps its own error.
 */
export const verifyAtEnd = ({ verify = Effect.void }: Output): Effect.Effect<Effect.Effect<void>, never, Scope.Scope> =>
  Effect.tap(Effect.cached(Effect.orDie(verify)), (once) =>
    Effect.addFinalizer((exit) => (Exit.isFailure(exit) && Cause.isFailure(exit.cause) ? Effect.void : once)),
  )

/** Encodes lines into one buffer that is used again, which spares building one long string per batch. */
const encoder = (): ((events: ReadonlyArray<ChainEvent>, removed: boolean) => Uint8Array) => {
  let buffer = Buffer.allocUnsafe(1 << 16)
  return (events, removed) => {
    let length = 0
    for (const event of events) {
      const line = toLine(event, removed)
      const most = length + 3 * line.length
      if (most > buffer.length) buffer = Buffer.concat([buffer.subarray(0, length)], 2 * most)
      length += buffer.write(line, length)
    }
    return buffer.subarray(0, length)
  }
}

/** Writes each event as a line. A log that does not decode is a line too, with no name or arguments. */
export const sink = (name: string, { effects, write, attachment }: Output): Sink<ChainEvent> => {
  const encode = encoder()
  const atStart = { listener: name, during: "delivery", eventId: "", blockNumber: 0n } as const
  return {
    commit: effects,
    onError: "fail",
    batchSize: 16_384,
    graceMillis: Either.getOrThrow(shutdownMillis(undefined)),
    handle: (events) => write(encode(events, false)),
    retract: (events) => write(encode(events, true)),
    state: attachment && {
      current: attachment.current,
      restore: (stored) =>
        Effect.mapError(attachment.restore(stored), (cause) => new HandlerError({ ...atStart, cause })),
    },
  }
}
