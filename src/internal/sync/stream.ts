/**
 * A sync as a Stream. An event counts as handled when the reader asks for the next one, and not when the reader ends:
 * `takeWhile` ends on an event that it has thrown away.
 */
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { ChainEvent, Change } from "../abi/event.js"
import type { Checked } from "../shared/options.js"
import * as Engine from "./engine.js"
import type { Failure } from "./error.js"
import { type AnyHandlers, consumerOf } from "./handlers.js"
import type { Erased } from "./options.js"

interface Offer {
  readonly changes: Chunk.Chunk<Change<ChainEvent>>
  readonly taken: Deferred.Deferred<void>
}

/** With a checkpoint to keep exact, events go one by one. Without, chunks are faster. */
const UNNAMED_CHUNK = 1024

/** The events and retractions of a sync. */
export const stream = (
  kind: Engine.Launch["kind"],
  options: Checked<Erased>,
): Stream.Stream<Change<ChainEvent>, Failure, Engine.Needs> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const input = yield* options
      const offers = yield* Mailbox.make<Offer, Failure>()
      let inHand: Offer | undefined
      const offer = (events: ReadonlyArray<ChainEvent>, removed: boolean): Effect.Effect<void> =>
        Effect.gen(function* () {
          const taken = yield* Deferred.make<void>()
          yield* offers.offer({ changes: Chunk.fromIterable(events.map((event) => ({ ...event, removed }))), taken })
          yield* Deferred.await(taken)
        })
      const handlers: AnyHandlers = {
        onUndecodable: input.onUndecodable,
        batchHandler: (events) => offer(events, false),
        batchSize: input.name === undefined ? UNNAMED_CHUNK : 1,
        onRetract: (event) => offer([event], true),
        onError: "fail",
        shutdown: 0,
      }
      const handle = yield* Engine.start({
        kind,
        input,
        consumer: (name) => consumerOf(name, handlers),
        fatalTo: "caller",
      })
      yield* Effect.forkScoped(Effect.interruptible(Mailbox.into(handle.await, offers)))

      const pull = Effect.gen(function* () {
        if (inHand !== undefined) yield* Deferred.succeed(inHand.taken, undefined)
        inHand = yield* offers.take
        return inHand.changes
      })
      return Stream.repeatEffectChunkOption(
        Effect.mapError(pull, (error) =>
          error._tag === "NoSuchElementException" ? Option.none() : Option.some(error),
        ),
      )
    }),
  )
