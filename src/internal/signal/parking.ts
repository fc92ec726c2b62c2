/**
 * A listener's parked events, as dead letters of the queue `listener:<name>`.
 *
 * A retried one goes to the listener's own fiber. So the handler still gets one event at a time, and one commit both
 * deletes the job and marks the event as handled in the journal, from where a reorg retracts it like any other.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import type { ChainEvent } from "../abi/event.js"
import { schema } from "../abi/schema.js"
import * as Watch from "../shared/watch.js"
import { Store } from "../store/service.js"
import { type Consumer, Delivery } from "../sync/consumer.js"
import type { Launch } from "../sync/engine.js"
import type { HandlerError } from "../sync/error.js"
import * as Journal from "../sync/journal.js"
import { call, execute, type RunError } from "../sync/run.js"
import type { Open, Sync } from "../sync/sync.js"
import { define, type Task } from "../task/definition.js"
import * as Workers from "../task/layer.js"
import { none, stop } from "../task/middleware.js"
import { fit, retractionFor } from "../task/payload.js"
import { jobFor } from "./outlet.js"

/**
 * The work is done in middleware that stops the job, so no work of the job's own ever stands. If the same event is
 * parked again while its last job is still being settled, that job is run and not taken for done.
 */
const queueOf = (name: string, retry: (event: ChainEvent) => Effect.Effect<void, HandlerError>): Task<ChainEvent> =>
  define({
    name: `listener:${name}`,
    payload: Schema.typeSchema(schema),
    middleware: none.use({ before: (event: ChainEvent) => Effect.as(retry(event), stop) }),
    handler: () => Effect.void,
    retry: Schedule.stop,
    interruptOnRetract: false,
    keepDone: 0,
  })

/** Delivers a parked event once more, unless it has been retracted or delivered since. */
const redeliver = (sync: Open, queue: Task<ChainEvent>, event: ChainEvent): Effect.Effect<void, RunError> =>
  Effect.gen(function* () {
    const { state } = sync.opened.ledger
    const job = yield* sync.store.jobs.get(queue.name, fit(event.id))
    if (job === undefined || job.source === null) return
    const release = retractionFor(queue, event.id)
    // An event that no reorg can reach has left the journal.
    const entry = state.events.get(event.id)
    if (entry !== undefined && (entry.outcome !== "parked" || state.unsure.has(event.id))) {
      return yield* sync.store.jobs.apply([release])
    }
    const { unsure } = state
    const marked = (outcome: Journal.Entry["outcome"]) => (entry === undefined ? [] : [{ ...entry, outcome }])
    let handled = false
    yield* execute(sync, {
      intent: entry && Journal.intend(state, marked("handled")),
      calls: (run) =>
        Effect.gen(function* () {
          const error = yield* call(sync, run, "delivery", [event], () => sync.consumer.handle([event]))
          if (error) return yield* error
          run.jobs.push(release)
          handled = true
        }),
      outcome: (run) =>
        run.inHand.length > 0
          ? Journal.unchanged(state)
          : {
              ...Journal.unchanged(state),
              unsure,
              putEvents: marked(handled ? "handled" : "parked"),
              follow: run.follow,
            },
      onCommit: () => sync.meters.add("delivered", handled ? 1 : 0),
    })
  })

/** Has the listener's fiber do some work, and waits. If that fiber restarts meanwhile, the work is begun again. */
const inHandlerFiber = (
  sync: Sync,
  work: (sync: Open) => Effect.Effect<void, RunError>,
): Effect.Effect<void, HandlerError> =>
  Effect.flatMap(Deferred.make<void, HandlerError>(), (result) => {
    const end = (exit: Exit.Exit<void, HandlerError>) =>
      Effect.suspend(() => {
        sync.errands.delete(errand)
        return Deferred.done(result, exit)
      })
    const errand = (open: Open): Effect.Effect<void, RunError> =>
      work(open).pipe(
        Effect.zipRight(end(Exit.void)),
        Effect.catchTag("HandlerError", (error) => end(Exit.fail(error))),
      )
    return Effect.acquireUseRelease(
      Effect.sync(() => {
        sync.errands.add(errand)
        Watch.notify(sync.changes)
      }),
      () => Deferred.await(result),
      () => Effect.sync(() => sync.errands.delete(errand)),
    )
  })

/**
 * A named listener's consumer, able to park. Whatever its `onError` is now, it withdraws the orphans that an earlier run
 * parked.
 */
export const consumer = (name: string, plain: Consumer): Consumer => {
  const queue = queueOf(name, () => Effect.void)
  const unpark = (event: ChainEvent) => Effect.succeed(retractionFor(queue, event.id))
  return {
    ...plain,
    parking: { park: (event, error) => jobFor(queue, event, event.id, error.message), unpark },
    // A crash in the middle of a retry leaves an event that counts as handled, and still has its job.
    retract: (event) =>
      Effect.zipRight(
        plain.retract(event),
        Effect.zipWith(Delivery, unpark(event), (delivery, change) => delivery.stage(change)),
      ),
  }
}

/** The child that takes retried events, for a listener that parks. */
export const children: NonNullable<Launch["children"]> = (sync) => {
  if (sync.consumer.onError !== "park") return []
  const queue: Task<ChainEvent> = queueOf(sync.settings.name, (event) =>
    inHandlerFiber(sync, (open) => redeliver(open, queue, event)),
  )
  return [Layer.provide(Workers.layer(queue, "parked"), Layer.succeed(Store, sync.store))]
}
