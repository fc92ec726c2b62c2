/** The queues of a store, as `tasks list` and `status` show them. */
import * as Effect from "effect/Effect"
import { grouped } from "../internal/shared/words.js"
import type { Counts } from "../internal/store/job.js"
import { Store, type StoreError } from "../internal/store/service.js"
import { table } from "./text.js"

/** One queue's counts. */
export interface Queue extends Counts {
  readonly name: string
}

/** Every queue that holds jobs. */
export const readQueues: Effect.Effect<ReadonlyArray<Queue>, StoreError, Store> = Effect.gen(function* () {
  const { jobs } = yield* Store
  return yield* Effect.forEach(yield* jobs.queues, (name) =>
    Effect.map(jobs.counts(name), (counts) => ({ name, ...counts })),
  )
})

/** Queues as a table. */
export const queueTable = (queues: ReadonlyArray<Queue>): string =>
  table([
    ["QUEUE", "WAITING", "RUNNING", "DONE", "DEAD"],
    ...queues.map(({ name, waiting, running, done, dead }) => [name, ...[waiting, running, done, dead].map(grouped)]),
  ])
