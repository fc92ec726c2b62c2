/** Events as lines of JSON. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../../ChainEvent.js"
import { lineMaker } from "../../internal/abi/line.js"
import type { Sink } from "../../internal/pipeline/types.js"
import { shutdownMillis } from "../../internal/supervision/api.js"
import { HandlerError } from "../../Listener.js"
import type { CliError } from "../error.js"

/** Where lines go. */
export interface Output {
  readonly commit: Sink<ChainEvent>["commit"]
  /**
   * Writes whole lines. The bytes may be overwritten once the Effect has ended. With `hasMore`, they are a piece of a
   * batch, and count only once its last piece is written.
   */
  readonly write: (bytes: Uint8Array, hasMore?: boolean) => Effect.Effect<void, CliError>
  /** Fails if lines that were written have gone since. */
  readonly verify?: Effect.Effect<void, CliError>
  /** What it stores with each checkpoint. */
  readonly state?: {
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

const BATCH_EVENTS = 16_384

/** A batch is written in pieces of about this size, as one line with a receipt can take a megabyte. */
const PIECE_BYTES = 4 << 20

/** Encodes each piece into one buffer that is used again, which spares building a long string. */
const batchWriter = (write: Output["write"]) => {
  const toLine = lineMaker()
  let buffer = Buffer.allocUnsafe(1 << 16)
  return (events: ReadonlyArray<ChainEvent>, removed: boolean): Effect.Effect<void, CliError> =>
    Effect.gen(function* () {
      let length = 0
      for (const event of events) {
        if (length >= PIECE_BYTES) {
          yield* write(buffer.subarray(0, length), true)
          length = 0
        }
        const line = toLine(event, removed)
        const most = length + 3 * line.length
        if (most > buffer.length) buffer = Buffer.concat([buffer.subarray(0, length)], 2 * most)
        length += buffer.write(line, length)
      }
      yield* write(buffer.subarray(0, length))
    })
}

/** Writes each event as a line. A log that does not decode is a line too, with no name or arguments. */
export const sink = (name: string, { commit, write, state }: Output): Sink<ChainEvent> => {
  const writeBatch = batchWriter(write)
  const atStart = { listener: name, during: "delivery", eventId: "", blockNumber: 0n } as const
  return {
    commit,
    onError: "fail",
    batchSize: BATCH_EVENTS,
    retractBatchSize: BATCH_EVENTS,
    graceMillis: Either.getOrThrow(shutdownMillis(undefined)),
    handle: (events) => writeBatch(events, false),
    retract: (events) => writeBatch(events, true),
    state: state && {
      current: state.current,
      restore: (stored) => Effect.mapError(state.restore(stored), (cause) => new HandlerError({ ...atStart, cause })),
    },
  }
}
