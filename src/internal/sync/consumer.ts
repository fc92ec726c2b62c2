/** What receives the events of a sync: a user's handlers, a stream, a queue of tasks, a file. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { ChainEvent } from "../abi/event.js"
import type { Hex } from "../shared/hex.js"
import type { JobChange, StoreError } from "../store/service.js"
import type { HandlerError } from "./error.js"

/** What a handler can add to the commit of the event in hand. If the handler fails, it is dropped. */
export interface DeliveryService {
  readonly follow: (address: Hex, since: ChainEvent | undefined) => void
  /** @internal */
  readonly stage: (change: JobChange) => void
}

/** The delivery that is under way. A listener provides it to its handlers. */
export class Delivery extends Context.Tag("chainwarden/Delivery")<Delivery, DeliveryService>() {}

/** What happens when a handler fails or throws. */
export type OnError = "retry" | "park" | "skip" | "fail"

type Callback<A> = (value: A) => Effect.Effect<unknown, unknown, Delivery>

/** The receiving end of a sync. Its effects run with the context in which the sync was made. */
export interface Consumer {
  /**
   * How its effects relate to the checkpoint. "external" ones may outlive a crash that loses the checkpoint, so events
   * are journalled beforehand. "staged" ones count only once it is written; "transactional" ones share its transaction.
   */
  readonly effects: "external" | "staged" | "transactional"
  readonly onError: OnError
  /** The most events in one call of `handle`. */
  readonly batchSize: number
  readonly handle: Callback<ReadonlyArray<ChainEvent>>
  readonly retract: Callback<ChainEvent>
  /** Whether `retract` needs only an event's id, and so can take one that no longer decodes. */
  readonly retractsById?: boolean | undefined
  /** Without it, a log that does not decode is handled and retracted like any other, with no name or arguments. */
  readonly undecodable: Callback<{ readonly event: ChainEvent; readonly problem: string }> | undefined
  /** Needed for "park": the changes that store a failed event, and that withdraw it after a reorg. */
  readonly parking?:
    | {
        readonly park: (event: ChainEvent, error: HandlerError) => Effect.Effect<JobChange>
        readonly unpark: (event: ChainEvent) => Effect.Effect<JobChange>
      }
    | undefined
  /** State that is stored with each checkpoint. `restore` gets the stored value whenever the checkpoint is loaded. */
  readonly attachment?:
    | {
        readonly restore: (stored: string | undefined) => Effect.Effect<void, HandlerError>
        readonly current: () => string
      }
    | undefined
  /** Says of an event that it is not for `handle`. It is journalled all the same, and never retracted. */
  readonly passesOver?: ((event: ChainEvent) => Effect.Effect<boolean, StoreError>) | undefined
  /** Is told what an endpoint left out in a cross-check, or with undefined that it did not answer. */
  readonly witnessed?:
    | ((endpoint: string, omitted: ReadonlyArray<ChainEvent> | undefined) => Effect.Effect<unknown>)
    | undefined
  /** Runs after each commit of deliveries, with the height up to which events can no longer be retracted. */
  readonly committed?: ((floor: number) => Effect.Effect<void>) | undefined
  /** Is awaited before each run of calls. No event is in hand meanwhile, so a stop does not wait for it. */
  readonly ready?: Effect.Effect<void> | undefined
  /** How long a stop waits for the event in hand. */
  readonly graceMillis: number
}
