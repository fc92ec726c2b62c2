/** Working on a queue from outside: adding jobs, looking at them, and dealing with dead letters. */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as Codec from "../shared/codec.js"
import { known, type Names, type OptionError } from "../shared/options.js"
import type { Counts, DeadPage, Job, JobState } from "../store/job.js"
import { Store, type StoreError } from "../store/service.js"
import type { Task } from "./definition.js"
import type { TaskError } from "./error.js"
import { changeFor, type EnqueueOptions, fit } from "./payload.js"

/** A task, or the name of a queue. A listener's parked events are in `listener:<name>`. */
export type Queue = Task<never, unknown> | string

/** A job as it is stored. */
export interface JobStatus {
  readonly key: string
  readonly state: JobState
  readonly group: string | undefined
  /** The payload as plain data, before the task's Schema; or its stored text, if that is damaged. */
  readonly payload: unknown
  readonly failures: number
  readonly error: string | undefined
  /** Whether its event left the chain. If it is not done, what remains is its `onRetract`. */
  readonly retracted: boolean
  /** In milliseconds since the epoch: when it may start, its lease ends, it is forgotten, or it died. */
  readonly at: number
}

const PAGE = 200
const ENQUEUE: Names<EnqueueOptions> = { key: true, delay: true }
const ENQUEUE_ALL: Names<Pick<EnqueueOptions, "delay">> = { delay: true }

const nameOf = (queue: Queue): string => (typeof queue === "string" ? queue : queue.name)

const statusOf = (job: Job): JobStatus => ({
  key: job.key,
  state: job.state,
  group: job.group ?? undefined,
  payload: Either.getOrElse(Codec.decode(job.payload), () => job.payload),
  failures: job.failures,
  error: job.error ?? undefined,
  retracted: job.source === null,
  at: job.due,
})

/**
 * Stores a job, unless its key is taken, and returns the key. In a transaction, it commits with the rest.
 *
 * @example
 * ```ts
 * import { Task } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const Remind = Task.make({ name: "remind", handler: (user: string) => Effect.log(user) })
 * const queued = Task.enqueue(Remind, "user-7", { key: "invoice-42", delay: "1 hour" })
 * ```
 */
export const enqueue = <Payload>(
  task: Task<Payload, unknown>,
  payload: NoInfer<Payload>,
  options: EnqueueOptions = {},
): Effect.Effect<string, TaskError | StoreError | OptionError, Store> =>
  Effect.gen(function* () {
    yield* known(options, ENQUEUE)
    const change = yield* changeFor(task, payload, { key: options.key, delay: options.delay })
    yield* (yield* Store).jobs.apply([change])
    return change.key
  })

/** Stores many jobs in one write, all or none, and returns their keys. */
export const enqueueAll = <Payload>(
  task: Task<Payload, unknown>,
  payloads: Iterable<NoInfer<Payload>>,
  options: Pick<EnqueueOptions, "delay"> = {},
): Effect.Effect<ReadonlyArray<string>, TaskError | StoreError | OptionError, Store> =>
  Effect.gen(function* () {
    yield* known(options, ENQUEUE_ALL)
    const changes = yield* Effect.forEach(payloads, (payload) => changeFor(task, payload, { delay: options.delay }))
    yield* (yield* Store).jobs.apply(changes)
    return changes.map((change) => change.key)
  })

/** The job that has a key. */
export const get = (queue: Queue, key: string): Effect.Effect<Option.Option<JobStatus>, StoreError, Store> =>
  Effect.flatMap(Store, ({ jobs }) =>
    Effect.map(jobs.get(nameOf(queue), fit(key)), (job) => Option.map(Option.fromNullable(job), statusOf)),
  )

/** How many jobs of a queue are in each state. */
export const counts = (queue: Queue): Effect.Effect<Counts, StoreError, Store> =>
  Effect.flatMap(Store, ({ jobs }) => jobs.counts(nameOf(queue)))

/** The names of the queues that hold jobs. */
export const queues: Effect.Effect<ReadonlyArray<string>, StoreError, Store> = Effect.flatMap(
  Store,
  ({ jobs }) => jobs.queues,
)

/** A queue's dead letters, in the order in which they were enqueued. They are read a page at a time. */
export const deadLetters = (queue: Queue): Stream.Stream<JobStatus, StoreError, Store> =>
  Stream.paginateChunkEffect(undefined as string | undefined, (after) =>
    Effect.flatMap(Store, ({ jobs }) => jobs.dead(nameOf(queue), { limit: PAGE, after })).pipe(
      Effect.map((page) => [Chunk.fromIterable(page.jobs.map(statusOf)), Option.fromNullable(page.next)] as const),
    ),
  )

const onDeadLetters =
  (operation: "retry" | "purge") =>
  (queue: Queue, keys: ReadonlyArray<string> | "all"): Effect.Effect<number, StoreError, Store> =>
    Effect.gen(function* () {
      const { jobs } = yield* Store
      const name = nameOf(queue)
      if (keys !== "all") return yield* jobs[operation](name, keys.map(fit))
      // A retried job that dies again joins the end of the list, so only as many are taken as there are now.
      let left = (yield* jobs.counts(name)).dead
      let total = 0
      for (let after: string | undefined; left > 0; ) {
        const page: DeadPage = yield* jobs.dead(name, { limit: Math.min(left, PAGE), after })
        const found = page.jobs.map((job) => job.key)
        total += yield* jobs[operation](name, found)
        left = page.next === undefined ? 0 : left - found.length
        after = page.next
      }
      return total
    })

/** Gives dead letters a fresh set of attempts, and returns how many there were. */
export const retry: (queue: Queue, keys: ReadonlyArray<string> | "all") => Effect.Effect<number, StoreError, Store> =
  onDeadLetters("retry")

/** Deletes dead letters, which frees their keys, and returns how many there were. */
export const purge: (queue: Queue, keys: ReadonlyArray<string> | "all") => Effect.Effect<number, StoreError, Store> =
  onDeadLetters("purge")
