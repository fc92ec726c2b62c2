/** The consumer of an event signal: it turns events into job changes, which are stored with the checkpoint. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { ChainEvent } from "../abi/event.js"
import type * as Check from "../shared/options.js"
import type { JobChange } from "../store/job.js"
import { type Consumer, Delivery } from "../sync/consumer.js"
import { type AnyHandlers, consumerOf } from "../sync/handlers.js"
import * as Outlet from "./outlet.js"

const stage = (changes: ReadonlyArray<JobChange>): Effect.Effect<void, never, Delivery> =>
  Effect.map(Delivery, (delivery) => {
    for (const change of changes) delivery.stage(change)
  })

/** Checks a signal's options, and makes its consumer. */
export const consumer = (
  name: string,
  options: AnyHandlers,
  outlet: Outlet.Outlet<ChainEvent, Delivery>,
): Check.Checked<Consumer> =>
  Either.map(
    consumerOf(name, {
      ...options,
      handler: (event) => Effect.flatMap(Outlet.jobsFor(outlet, event, event.id), stage),
      onRetract: (event) => stage(Outlet.retractionsFor(outlet, event.id)),
    }),
    (plain) => ({ ...plain, retractsById: true, effects: options.transactional ? "transactional" : "staged" }),
  )
