/** Reads the store's queues and their dead letters. */
import * as Effect from "effect/Effect"
import type { Jobs } from "../store/job.js"
import type { StoreError } from "../store/service.js"
import type { QueueStatus } from "./schema.js"
import { shown } from "./text.js"

const MAX_QUEUES = 200
const MAX_LETTERS = 5

/** Each queue's counts, and its oldest dead letters. */
export const read = (jobs: Jobs): Effect.Effect<ReadonlyArray<QueueStatus>, StoreError> =>
  Effect.flatMap(jobs.queues, (names) =>
    Effect.forEach(names.slice(0, MAX_QUEUES), (name) =>
      Effect.gen(function* () {
        const { waiting, running, done, dead } = yield* jobs.counts(name)
        const letters = dead === 0 ? [] : (yield* jobs.dead(name, { limit: MAX_LETTERS })).jobs
        const deadLetters = letters.map(({ key, error, due }) => ({
          key: shown(key),
          error: error && shown(error),
          at: due,
        }))
        return { name, waiting, running, done, dead, deadLetters }
      }),
    ),
  )
