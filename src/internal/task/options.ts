/** The options of a task, their defaults, and their checked form. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import * as Check from "../shared/options.js"
import { type Shutdown, shutdownMillis, defaults as supervision } from "../supervision/api.js"
import type { TaskError } from "./error.js"
import { isMiddleware, type JobContext, type Middleware, none } from "./middleware.js"

/**
 * A task. `A` is the handler's result, and `Value` what the middleware hands it. The rest are the errors and services of
 * its functions: each has its own, since TypeScript infers no union from several places.
 */
export interface Options<
  Payload,
  A = unknown,
  Value = undefined,
  E = never,
  R = never,
  E2 = never,
  R2 = never,
  E3 = never,
  R3 = never,
  R4 = never,
  R5 = never,
  R6 = never,
> {
  /** The name of its queue in the store. */
  readonly name: string
  /** Converts payloads to and from plain data, and checks those that are read. Without it, they must be plain data. */
  // biome-ignore lint/suspicious/noExplicitAny: a Schema is invariant in its encoded type, which only the store sees
  readonly payload?: Schema.Schema<Payload, any> | undefined
  /** Names the work: a key that is pending, done or dead is not run again. The default is the event's id. */
  readonly key?: ((payload: Payload) => string) | undefined
  /** Jobs with the same group run one at a time, in order. */
  readonly group?: ((payload: Payload) => string | undefined) | undefined
  /** Steps round the handler, made with `Task.use`. */
  readonly middleware?: Middleware<Payload, Value, E2, R2> | undefined
  /** The work. It runs at least once, so after a crash it may run again. */
  readonly handler: (payload: Payload, job: JobContext<Value>) => Effect.Effect<A, E, R>
  /** When to try again after a failure. When it ends, the job becomes a dead letter. */
  readonly retry?: Schedule.Schedule<unknown, NoInfer<E | E2 | E3> | TaskError, R4> | undefined
  /** Runs after the handler, before the job is stored as done. Its failure is logged. */
  readonly onSuccess?:
    | ((result: A, payload: Payload, job: JobContext) => Effect.Effect<unknown, unknown, R5>)
    | undefined
  /** Runs before a job becomes a dead letter. Its failure is logged. */
  readonly onFailure?:
    | ((
        error: NoInfer<E | E2 | E3> | TaskError,
        payload: Payload,
        job: JobContext,
      ) => Effect.Effect<unknown, unknown, R6>)
    | undefined
  /** Undoes a finished job whose event left the chain. It is stored and retried as the handler is. */
  readonly onRetract?: ((payload: Payload, job: JobContext) => Effect.Effect<unknown, E3, R3>) | undefined
  /** How many jobs this process runs at once: 1 to 1,000. */
  readonly concurrency?: number | undefined
  /** How long a new job waits before it may start. */
  readonly delay?: DurationInput | undefined
  /** How long one attempt may take, with its middleware. */
  readonly timeout?: DurationInput | undefined
  /** How long after it was first due a job may still start. After that it becomes a dead letter. */
  readonly keepWaiting?: DurationInput | undefined
  /** How long a done job is remembered: so long its key is not run again, and `onRetract` can reach it. */
  readonly keepDone?: DurationInput | undefined
  /** Whether a retraction interrupts a running handler. With false, it finishes and then gets `onRetract`. */
  readonly interruptOnRetract?: boolean | undefined
  /** How long `onRetract` waits. If the key is enqueued again by then, the work stands and nothing runs. */
  readonly retractDelay?: DurationInput | undefined
  /** How long after a worker's last sign of life its job is taken again. */
  readonly lease?: DurationInput | undefined
  /** How many leases in a row a job may outlast before it becomes a dead letter. */
  readonly maxCrashes?: number | undefined
  /** How often workers look for other processes' changes that the store does not announce. */
  readonly pollInterval?: DurationInput | undefined
  /** How long running jobs may go on when the task stops. Then they are interrupted and put back. */
  readonly shutdown?: Shutdown | undefined
}

type Span = "delay" | "timeout" | "keepWaiting" | "keepDone" | "retractDelay" | "lease" | "pollInterval"

/** The options that are left out. `retry` makes ten more attempts, from 1 second to 5 minutes apart. */
export const defaults: {
  readonly concurrency: number
  readonly delay: DurationInput
  readonly timeout: DurationInput
  readonly keepWaiting: DurationInput
  readonly keepDone: DurationInput
  readonly interruptOnRetract: boolean
  readonly retractDelay: DurationInput
  readonly lease: DurationInput
  readonly maxCrashes: number
  readonly pollInterval: DurationInput
  readonly shutdown: Shutdown
  readonly retry: Schedule.Schedule<unknown>
} = {
  concurrency: 1,
  delay: 0,
  timeout: Number.POSITIVE_INFINITY,
  keepWaiting: Number.POSITIVE_INFINITY,
  keepDone: "7 days",
  interruptOnRetract: true,
  retractDelay: 0,
  lease: "30 seconds",
  maxCrashes: 10,
  pollInterval: "1 second",
  shutdown: supervision.shutdown,
  retry: Schedule.exponential("1 second").pipe(
    Schedule.union(Schedule.spaced("5 minutes")),
    Schedule.jittered,
    Schedule.intersect(Schedule.recurs(10)),
  ),
}

/** Options without the types that the compiler has checked where the task was made. */
export type Erased = Options<unknown, unknown, unknown, unknown, never, unknown, never, unknown>

/** Checked options, with times in milliseconds. */
export interface Settings
  extends Omit<Erased, keyof typeof defaults | "middleware">,
    Readonly<Record<Span | "shutdown" | "concurrency" | "maxCrashes", number>> {
  readonly interruptOnRetract: boolean
  readonly retry: Schedule.Schedule<unknown>
  readonly middleware: Middleware<unknown, unknown, unknown, never>
}

const NAMES: Check.Names<Erased> = {
  name: true,
  payload: true,
  key: true,
  group: true,
  middleware: true,
  handler: true,
  retry: true,
  onSuccess: true,
  onFailure: true,
  onRetract: true,
  concurrency: true,
  delay: true,
  timeout: true,
  keepWaiting: true,
  keepDone: true,
  interruptOnRetract: true,
  retractDelay: true,
  lease: true,
  maxCrashes: true,
  pollInterval: true,
  shutdown: true,
}

const MAX_CONCURRENCY = 1000

const checkFunctions = (options: Erased): Check.Checked<void> =>
  Either.gen(function* () {
    for (const name of ["handler", "key", "group", "onSuccess", "onFailure", "onRetract"] as const) {
      const value = options[name]
      if (value === undefined && name !== "handler") continue
      if (typeof value !== "function") {
        const given = Effect.isEffect(value) ? "an Effect" : Check.quote(value)
        return yield* Check.refuse(name, `it must be a function, not ${given}.`)
      }
      if (name !== "key" && name !== "group") yield* Check.callback(name, value)
    }
  })

/** Checks all but the name. */
export const check = (options: Erased): Check.Checked<Settings> =>
  Either.gen(function* () {
    yield* Check.known(options, NAMES)
    yield* checkFunctions(options)
    const { retry = defaults.retry, middleware = none, interruptOnRetract = defaults.interruptOnRetract } = options
    if (options.payload !== undefined && !Schema.isSchema(options.payload)) {
      return yield* Check.refuse("payload", "it must be a Schema.")
    }
    if (!Schedule.isSchedule(retry)) {
      return yield* Check.refuse("retry", "it must be a Schedule, such as Schedule.recurs(3).")
    }
    if (!isMiddleware(middleware)) return yield* Check.refuse("middleware", "make it with Task.use(step).")
    yield* middleware.checked
    if (typeof interruptOnRetract !== "boolean") {
      return yield* Check.refuse("interruptOnRetract", `${Check.quote(interruptOnRetract)} is not true or false.`)
    }
    const concurrency = yield* Check.integer("concurrency", options.concurrency ?? defaults.concurrency, 1)
    if (concurrency > MAX_CONCURRENCY) {
      return yield* Check.refuse(
        "concurrency",
        `${concurrency} is above ${MAX_CONCURRENCY}. Run more processes instead.`,
      )
    }
    const millis = (name: Span, least = 0) => Check.millis(name, options[name] ?? defaults[name], least)
    return {
      ...options,
      retry,
      middleware,
      concurrency,
      interruptOnRetract,
      maxCrashes: yield* Check.integer("maxCrashes", options.maxCrashes ?? defaults.maxCrashes, 1),
      delay: yield* millis("delay"),
      timeout: yield* millis("timeout", 1),
      keepWaiting: yield* millis("keepWaiting", 1),
      keepDone: yield* millis("keepDone", options.onRetract === undefined ? 0 : 1),
      retractDelay: yield* millis("retractDelay"),
      lease: yield* millis("lease", 100),
      pollInterval: yield* millis("pollInterval", 1),
      shutdown: yield* shutdownMillis(options.shutdown),
    }
  })
