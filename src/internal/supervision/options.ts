/** The options of children and supervisors, their defaults, and their checked forms. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import * as Options from "../shared/options.js"
import type { AutoShutdown, Backoff, Restart, Severity, Strategy } from "./restartPolicy.js"

/** How long a stop waits for the work in hand. "brutal" does not wait, and "infinity" waits for ever. */
export type Shutdown = DurationInput | "brutal" | "infinity"

/** How restarts are spaced: the n-th in a row waits `min(max, min × factorⁿ) × (1 + random × jitter)`, n from 0. */
export interface BackoffOptions {
  /** The first wait. With 0, restarts are immediate, as in OTP. */
  readonly min?: DurationInput | undefined
  /** The longest wait, before jitter. */
  readonly max?: DurationInput | undefined
  /** How much each wait exceeds the one before: 1 or more. */
  readonly factor?: number | undefined
  /** The largest share of a wait that chance adds to it: 0 to 1. */
  readonly jitter?: number | undefined
  /** The uptime after which the next wait is `min` again. */
  readonly resetAfter?: DurationInput | undefined
}

/** What every child has, be it a worker or a group. */
export interface ChildOptions<E = never> {
  /** Unique among its siblings. */
  readonly name: string
  /** When it comes back: always, only after a failure, or never. */
  readonly restart?: Restart | undefined
  /** How long a stop waits before it abandons the fiber. The default for a supervisor is "infinity". */
  readonly shutdown?: Shutdown | undefined
  /** Whether its end counts for its supervisor's `autoShutdown`. */
  readonly significant?: boolean | undefined
  /** How its restarts are spaced. */
  readonly backoff?: BackoffOptions | undefined
  /**
   * What each typed failure means. Without it, and for defects, every failure is a "crash". Annotate the parameter:
   * TypeScript cannot infer it from a call like `Effect.map(…)` in the same object.
   */
  readonly classify?: ((error: E) => Severity) | undefined
  /** A quick report, which `tree` puts in this node's `info`. */
  readonly inspect?: Effect.Effect<unknown> | undefined
}

/** What every supervisor has, be it the root or a group. */
export interface SupervisorOptions {
  /** Which children restart when one does. */
  readonly strategy?: Strategy | undefined
  /** How many restarts `period` may hold. One more, and the supervisor gives up. */
  readonly intensity?: number | undefined
  /** The sliding window in which restarts are counted. */
  readonly period?: DurationInput | undefined
  /** Whether it ends when one, or the last, of its significant children has ended for good. */
  readonly autoShutdown?: AutoShutdown | undefined
}

/**
 * The value of each option that is left out. `period / intensity` exceeds the longest backoff, so a child that crashes
 * every time always escalates, while one crash a minute or fewer never does.
 */
export const defaults: {
  readonly strategy: Strategy
  readonly intensity: number
  readonly period: DurationInput
  readonly autoShutdown: AutoShutdown
  readonly restart: Restart
  readonly shutdown: Shutdown
  readonly backoff: {
    readonly min: DurationInput
    readonly max: DurationInput
    readonly factor: number
    readonly jitter: number
    readonly resetAfter: DurationInput
  }
} = {
  strategy: "one_for_one",
  intensity: 5,
  period: "4 minutes",
  autoShutdown: "never",
  restart: "permanent",
  shutdown: "5 seconds",
  backoff: { min: "100 millis", max: "30 seconds", factor: 2, jitter: 0.2, resetAfter: "30 seconds" },
}

/** The names of a child's options. */
export const CHILD: Options.Names<ChildOptions> = {
  name: true,
  restart: true,
  shutdown: true,
  significant: true,
  backoff: true,
  classify: true,
  inspect: true,
}

/** The names of a supervisor's options. */
export const SUPERVISOR: Options.Names<SupervisorOptions> = {
  strategy: true,
  intensity: true,
  period: true,
  autoShutdown: true,
}

const BACKOFF: Options.Names<BackoffOptions> = { min: true, max: true, factor: true, jitter: true, resetAfter: true }

/** Refuses an unknown name. `defaults` covers children and supervisors alike, and may be spread into either. */
export const known = (options: unknown, names: Readonly<Record<string, true>>): Options.Checked<void> => {
  if (!Predicate.isRecord(options)) return Options.known(options ?? null, names)
  const usual: Readonly<Record<string, unknown>> = defaults
  return Options.known(
    Object.fromEntries(Object.entries(options).filter(([name, value]) => value !== usual[name])),
    names,
  )
}

/** Checked `SupervisorOptions`. */
export interface Flags {
  readonly strategy: Strategy
  readonly intensity: number
  readonly period: number
  readonly autoShutdown: AutoShutdown
}

/** Checked `ChildOptions`. */
export interface Policy {
  readonly name: string
  readonly restart: Restart
  readonly shutdown: number | "brutal"
  readonly significant: boolean
  readonly backoff: Backoff
  readonly classify: (error: unknown) => Severity
  readonly inspect: Effect.Effect<unknown> | undefined
}

/** Checks a supervisor's options. */
export const flags = (options: SupervisorOptions): Options.Checked<Flags> =>
  Either.all({
    strategy: Options.oneOf("strategy", options.strategy ?? defaults.strategy, [
      "one_for_one",
      "one_for_all",
      "rest_for_one",
    ]),
    intensity: Options.integer("intensity", options.intensity ?? defaults.intensity),
    period: Options.millis("period", options.period ?? defaults.period, 1),
    autoShutdown: Options.oneOf("autoShutdown", options.autoShutdown ?? defaults.autoShutdown, [
      "never",
      "any_significant",
      "all_significant",
    ]),
  })

const between = (option: string, value: number, least: number, most: number): Options.Checked<number> =>
  typeof value === "number" && value >= least && value <= most
    ? Either.right(value)
    : Options.refuse(option, `${Options.quote(value)} is not a number from ${least} to ${most}.`)

const wait = (option: string, value: DurationInput): Options.Checked<number> =>
  Either.flatMap(Options.millis(option, value), (millis) =>
    Number.isFinite(millis) ? Either.right(millis) : Options.refuse(option, "a wait must be finite."),
  )

const backoff = (options: BackoffOptions): Options.Checked<Backoff> =>
  Either.gen(function* () {
    yield* Options.known(options, BACKOFF, "backoff")
    const min = yield* wait("backoff.min", options.min ?? defaults.backoff.min)
    const max = yield* wait("backoff.max", options.max ?? defaults.backoff.max)
    if (min > max && options.min !== undefined && options.max !== undefined) {
      return yield* Options.refuse("backoff.max", `${max} ms is less than backoff.min, ${min} ms.`)
    }
    return {
      min,
      max: options.max === undefined ? Math.max(min, max) : max,
      factor: yield* between("backoff.factor", options.factor ?? defaults.backoff.factor, 1, 1000),
      jitter: yield* between("backoff.jitter", options.jitter ?? defaults.backoff.jitter, 0, 1),
      resetAfter: yield* Options.millis("backoff.resetAfter", options.resetAfter ?? defaults.backoff.resetAfter),
    }
  })

/** Checks a `shutdown` option, and gives its wait in milliseconds. */
export const shutdownMillis = (value: Shutdown = defaults.shutdown): Options.Checked<number> => {
  if (value === "brutal") return Either.right(0)
  return value === "infinity" ? Either.right(Number.POSITIVE_INFINITY) : Options.millis("shutdown", value)
}

const shutdown = (value: Shutdown): Options.Checked<number | "brutal"> =>
  value === "brutal" ? Either.right(value) : shutdownMillis(value)

/** Checks a child's options against its supervisor's. */
export const policy = <E>(options: ChildOptions<E>, supervisor: Flags): Options.Checked<Policy> =>
  Either.gen(function* () {
    const name = yield* Options.name("name", options.name)
    const restart = yield* Options.oneOf("restart", options.restart ?? defaults.restart, [
      "permanent",
      "transient",
      "temporary",
    ])
    const significant = options.significant ?? false
    if (typeof significant !== "boolean") return yield* Options.refuse("significant", "it must be true or false.")
    if (options.classify !== undefined && typeof options.classify !== "function") {
      return yield* Options.refuse("classify", 'it must be a function that returns "crash", "outage" or "fatal".')
    }
    if (options.inspect !== undefined && !Effect.isEffect(options.inspect)) {
      return yield* Options.refuse("inspect", "it must be an Effect.")
    }
    if (significant && restart === "permanent") {
      return yield* Options.refuse("significant", `"${name}" is permanent and never ends. Make it "transient".`)
    }
    if (significant && supervisor.autoShutdown === "never") {
      return yield* Options.refuse("significant", `the supervisor of "${name}" has no autoShutdown. Set it there.`)
    }
    return {
      name,
      restart,
      significant,
      shutdown: yield* shutdown(options.shutdown ?? defaults.shutdown),
      backoff: yield* backoff(options.backoff ?? {}),
      classify: (error: unknown) => options.classify?.(error as E) ?? "crash",
      inspect: options.inspect,
    }
  })
