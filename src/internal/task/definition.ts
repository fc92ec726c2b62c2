/** What a task is: its options, their defaults, and their checked form. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schedule from "effect/Schedule"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Types from "effect/Types"
import * as Check from "../options.js"
import type { TaskError } from "./error.js"
import { type JobContext, type Middleware, none } from "./middleware.js"

/** The options of a task that are plain values. */
export interface Limits {
  /** How many jobs this process runs at once: 1 to 1,000. */
  readonly concurrency?: number | undefined
  /** How long a new job waits before it may start. */
  readonly delay?: DurationInput | undefined
  /** How long one attempt may take, with its middleware. */
  readonly timeout?: DurationInput | undefined
  /** How long after it was first due a job may still start. After that it becomes a dead letter. */
  readonly keepPending?: DurationInput | undefined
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
  readonly shutdown?: DurationInput | undefined
}

/** A task. The type parameters from `E` on are the errors and the services of its functions. */
export interface Options<Payload, Encoded, Value, A, E, R, E2, R2, E3, R3, R4, R5, R6> extends Limits {
  /** The name of its queue in the store. */
  readonly name: string
  /** Converts payloads to and from plain data, and checks those that are read. Without it, they must be plain data. */
  readonly payload?: Schema.Schema<Payload, Encoded> | undefined
  /** Names the work: a key that is pending, done or dead is not run again. The default is the event's id. */
  readonly key?: ((payload: Payload) => string) | undefined
  /** Jobs with the same group run one at a time, in order. */
  readonly group?: ((payload: Payload) => string | undefined) | undefined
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
}

/** The options that are left out. `retry` makes ten more attempts, from 1 second to 5 minutes apart. */
export const defaults = {
  concurrency: 1,
  delay: 0,
  timeout: Number.POSITIVE_INFINITY,
  keepPending: Number.POSITIVE_INFINITY,
  keepDone: "7 days",
  interruptOnRetract: true,
  retractDelay: 0,
  lease: "30 seconds",
  maxCrashes: 10,
  pollInterval: "1 second",
  shutdown: "10 seconds",
  retry: Schedule.exponential("1 second").pipe(
    Schedule.union(Schedule.spaced("5 minutes")),
    Schedule.jittered,
    Schedule.intersect(Schedule.recurs(10)),
  ) as Schedule.Schedule<unknown>,
} as const

type Erased = Options<
  unknown,
  unknown,
  unknown,
  unknown,
  unknown,
  never,
  unknown,
  never,
  unknown,
  never,
  never,
  never,
  never
>

/** Checked options, with times in milliseconds. The types that `define` has checked are erased. */
export interface Settings
  extends Omit<Erased, keyof Limits | "retry" | "middleware">,
    Readonly<Record<Exclude<keyof Limits, "interruptOnRetract">, number>> {
  readonly interruptOnRetract: boolean
  readonly retry: Schedule.Schedule<unknown>
  readonly middleware: Middleware<unknown, unknown, unknown, never>
}

/** The key of a task's private part. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Task")

/** A kind of job, which takes a `Payload` and whose workers need `R`. */
export interface Task<in Payload, out R = never> {
  readonly name: string
  readonly [TypeId]: {
    readonly settings: Check.Checked<Settings>
    readonly _Payload?: Types.Contravariant<Payload>
    readonly _R?: Types.Covariant<R>
  }
}

/** Makes a task of its options. Bad options fail its Layer, and every enqueue. */
export type Define = <
  Payload,
  A,
  Encoded = Payload,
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
>(
  options: Options<Payload, Encoded, Value, A, E, R, E2, R2, E3, R3, R4, R5, R6>,
) => Task<NoInfer<Payload>, Exclude<R | R2 | R3 | R4 | R5 | R6, Scope.Scope>>

const MAX_CONCURRENCY = 1000

const check = (options: Erased): Check.Checked<Settings> =>
  Either.gen(function* () {
    for (const name of ["handler", "key", "group", "onSuccess", "onFailure", "onRetract"] as const) {
      if (typeof options[name] !== "function" && (name === "handler" || options[name] !== undefined)) {
        const given = Effect.isEffect(options[name]) ? "an Effect" : Check.quote(options[name])
        return yield* Check.refuse(name, `it must be a function, not ${given}.`)
      }
      if (name === "handler") yield* Check.callback(name, options[name])
    }
    const { retry = defaults.retry, middleware = none } = options
    if (!Schedule.isSchedule(retry))
      return yield* Check.refuse("retry", "it must be a Schedule, such as Schedule.recurs(3).")
    if (typeof middleware?.run !== "function") return yield* Check.refuse("middleware", "make it with Task.use(step).")
    const concurrency = yield* Check.integer("concurrency", options.concurrency ?? defaults.concurrency, 1)
    if (concurrency > MAX_CONCURRENCY) {
      return yield* Check.refuse(
        "concurrency",
        `${concurrency} is above ${MAX_CONCURRENCY}. Run more processes instead.`,
      )
    }
    const millis = (name: Exclude<keyof Limits, "concurrency" | "maxCrashes" | "interruptOnRetract">, least = 0) =>
      Check.millis(name, options[name] ?? defaults[name], least)
    return {
      ...options,
      retry,
      middleware,
      concurrency,
      interruptOnRetract: options.interruptOnRetract ?? defaults.interruptOnRetract,
      maxCrashes: yield* Check.integer("maxCrashes", options.maxCrashes ?? defaults.maxCrashes, 1),
      delay: yield* millis("delay"),
      timeout: yield* millis("timeout", 1),
      keepPending: yield* millis("keepPending", 1),
      keepDone: yield* millis("keepDone", options.onRetract === undefined ? 0 : 1),
      retractDelay: yield* millis("retractDelay"),
      lease: yield* millis("lease", 100),
      pollInterval: yield* millis("pollInterval", 1),
      shutdown: yield* millis("shutdown"),
    }
  })

const defineWith =
  (checkName: (name: string) => Check.Checked<unknown>): Define =>
  (options) => ({
    name: options.name,
    [TypeId]: { settings: Either.flatMap(checkName(options.name), () => check(options as unknown as Erased)) },
  })

/** A task of the library's own, under any queue name, such as `listener:<name>`. */
export const define: Define = defineWith(Either.right)

/** A user's task. */
export const make: Define = defineWith((name) =>
  Either.flatMap(Check.name("name", name), () => {
    if (name.length > 95) return Check.refuse("name", `${Check.quote(name)} is too long. Use at most 95 characters.`)
    return name.startsWith("listener:")
      ? Check.refuse("name", `${Check.quote(name)} is the queue of a listener's parked events. Choose another name.`)
      : Either.void
  }),
)

/** A task's checked options. */
export const settingsOf = (task: Task<never, unknown>): Check.Checked<Settings> => task[TypeId].settings
