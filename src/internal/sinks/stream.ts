/**
 * A Stream as a sink. An event counts as handled when the reader asks for the next one, and not when the reader ends:
 * `takeWhile` ends on an event that it has thrown away.
 */
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Change } from "../abi/event.js"
import type { Failure } from "../pipeline/error.js"
import type { Sink } from "../pipeline/types.js"

interface Offer<E> {
  readonly changes: Chunk.Chunk<Change<E>>
  readonly taken: Deferred.Deferred<void>
}

/** With a checkpoint to keep exact, events go one by one. Without, chunks are faster. */
const UNSTORED_CHUNK = 1024

/** The events and retractions of the pipeline that `start` begins with this sink. It gives the wait for the last block. */
export const stream = <E, R>(
  isStored: boolean,
  start: (sink: Sink<E>) => Effect.Effect<Effect.Effect<unknown, Failure>, Failure, R>,
): Stream.Stream<Change<E>, Failure, Exclude<R, Scope.Scope>> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const offers = yield* Mailbox.make<Offer<E>, Failure>()
      let inHand: Offer<E> | undefined
      const offer = (events: ReadonlyArray<E>, removed: boolean): Effect.Effect<void> =>
        Effect.gen(function* () {
          const taken = yield* Deferred.make<void>()
          yield* offers.offer({ changes: Chunk.fromIterable(events.map((event) => ({ ...event, removed }))), taken })
          yield* Deferred.await(taken)
        })
      const end = yield* start({
        commit: "external",
        onError: "fail",
        batchSize: isStored ? 1 : UNSTORED_CHUNK,
        graceMillis: 0,
        handle: (events) => offer(events, false),
        retract: (events) => offer(events, true),
      })
      yield* Effect.forkScoped(Effect.interruptible(Mailbox.into(end, offers)))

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
