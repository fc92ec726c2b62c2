/**
 * A listener's parked events, as dead letters of the queue `listener:<name>`. One that is retried goes to the listener's
 * own fiber, so the handler still gets one event at a time.
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import type { ChainEvent } from "../abi/event.js"
import { schema } from "../abi/schema.js"
import type { Failure, HandlerError } from "../pipeline/error.js"
import type { Pipeline } from "../pipeline/start.js"
import type { Sink } from "../pipeline/types.js"
import { Store } from "../store/service.js"
import type { Supervision } from "../supervision/api.js"
import { define, type Task } from "../task/definition.js"
import * as Workers from "../task/layer.js"
import { none, stop } from "../task/middleware.js"
import { fit, retractionFor } from "../task/payload.js"
import { jobFor } from "./jobs.js"

/**
 * The retry runs in middleware that then stops the job, so the queue never records the job as having done work. If the
 * same event is parked again before that job has ended, it is therefore run again and not taken for done.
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

/** A named listener's sink, able to park. Whatever its `onError` is now, it withdraws orphans that an earlier run parked. */
export const withDeadLetters = (name: string, sink: Sink<ChainEvent>): Sink<ChainEvent> => {
  const queue = queueOf(name, () => Effect.void)
  const unpark = (id: string) => retractionFor(queue, id)
  return {
    ...sink,
    deadLetters: { park: (event, error) => jobFor(queue, event, event.id, error.message), unpark },
    // A crash in the middle of a retry leaves an event that counts as handled, and still has its job.
    retract: (events, staging) =>
      Effect.tap(sink.retract(events, staging), () => staging.jobs(events.map(({ id }) => unpark(id)))),
  }
}

/** The `parked` child, which hands retried dead letters to the pipeline. */
export const retrier = ({ name, store, redeliver }: Pipeline): Layer.Layer<never, Failure, Supervision> => {
  const queue: Task<ChainEvent> = queueOf(name, (event) =>
    redeliver({
      id: event.id,
      item: { blockNumber: Number(event.blockNumber), blockHash: event.blockHash },
      event,
      isStillParked: Effect.map(
        store.jobs.get(queue.name, fit(event.id)),
        (job) => job !== undefined && job.source !== null,
      ),
    }),
  )
  return Layer.provide(Workers.layer(queue, "parked"), Layer.succeed(Store, store))
}
