/** The options of the status server, their defaults and their checks. */
import type { DurationInput } from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Options from "../shared/options.js"
import type { AlarmChange, Thresholds } from "./alarms.js"

/** When alarms are raised, and who is told. */
export interface AlarmOptions<R = never> {
  /** Is told, in order, of each alarm and of its clearing. If it fails or takes 30 seconds, it is tried 3 more times. */
  readonly onAlarm?: ((alarm: AlarmChange) => Effect.Effect<unknown, unknown, R>) | undefined
  /** How long a chain's head, or a listener that has work to do, may stand still. */
  readonly stalledAfter?: DurationInput | undefined
  /** How many blocks a listener may be behind, beyond its own finality margin. Past it, `/ready` also says no. */
  readonly lagBlocks?: number | undefined
  /** How long a lag, or the loss of every endpoint, must last to be an alarm. */
  readonly gracePeriod?: DurationInput | undefined
  /** How often the tree is looked at. */
  readonly pollInterval?: DurationInput | undefined
}

/** The options of the routes. */
export interface RoutesOptions<R = never> extends AlarmOptions<R> {
  /** How far back the page's charts go: at most 3,600 intervals. */
  readonly history?: DurationInput | undefined
}

/** The options of a server of its own. */
export interface ServerOptions<R = never> extends RoutesOptions<R> {
  /** With 0, a free one. */
  readonly port?: number | undefined
  /** The address to bind. There is no login, so bind any other than loopback only inside a private network. */
  readonly host?: string | undefined
  /** Names, besides loopback's, that a request's Host header may have. Off loopback, the default is any. */
  readonly allowedHosts?: ReadonlyArray<string> | undefined
}

/** The values of options that are left out. */
export const defaults: {
  readonly port: number
  readonly host: string
  readonly pollInterval: DurationInput
  readonly history: DurationInput
  readonly stalledAfter: DurationInput
  readonly lagBlocks: number
  readonly gracePeriod: DurationInput
} = {
  port: 9464,
  host: "127.0.0.1",
  pollInterval: "2 seconds",
  history: "15 minutes",
  stalledAfter: "2 minutes",
  lagBlocks: 100,
  gracePeriod: "15 seconds",
}

/** The names of the options that say when alarms are raised. */
export const THRESHOLD_NAMES: Options.Names<Omit<AlarmOptions, "onAlarm">> = {
  stalledAfter: true,
  lagBlocks: true,
  gracePeriod: true,
  pollInterval: true,
}

/** The names of the options that a server adds to those of the alarms. */
export const SERVING_NAMES: Options.Names<Omit<ServerOptions, keyof AlarmOptions>> = {
  port: true,
  host: true,
  allowedHosts: true,
  history: true,
}

/** The names of `AlarmOptions`. */
export const ALARM_NAMES: Options.Names<AlarmOptions> = { ...THRESHOLD_NAMES, onAlarm: true }

/** The names of `RoutesOptions`. */
export const ROUTES_NAMES: Options.Names<RoutesOptions> = { ...ALARM_NAMES, history: true }

/** Refuses a name that one constructor lacks. What was spread in from `defaults`, which serve all three, may stay. */
export const known = (options: object, names: Readonly<Record<string, true>>): Options.Checked<void> => {
  const spread = Object.entries(defaults).filter(([name, value]) => Reflect.get(Object(options), name) === value)
  return Options.known(options, { ...names, ...Object.fromEntries(spread.map(([name]) => [name, true])) })
}

/** Checked `RoutesOptions`. */
export interface Settings extends Thresholds {
  readonly intervalMillis: number
  readonly samples: number
}

const MAX_SAMPLES = 3600

/** Checks the options of the routes. */
export const settings = <R>(options: RoutesOptions<R>): Options.Checked<Settings> =>
  Either.gen(function* () {
    yield* Options.optional("onAlarm", options.onAlarm, Options.callback)
    const intervalMillis = yield* Options.millis("pollInterval", options.pollInterval ?? defaults.pollInterval, 10)
    if (!Number.isFinite(intervalMillis)) return yield* Options.refuse("pollInterval", "it must be finite.")
    const samples = Math.ceil(
      (yield* Options.millis("history", options.history ?? defaults.history, 1)) / intervalMillis,
    )
    if (samples > MAX_SAMPLES && options.history !== undefined) {
      return yield* Options.refuse(
        "history",
        `it is over ${MAX_SAMPLES} intervals. Shorten it, or lengthen pollInterval.`,
      )
    }
    return {
      intervalMillis,
      samples: Math.min(samples, MAX_SAMPLES),
      stalledMillis: yield* Options.millis("stalledAfter", options.stalledAfter ?? defaults.stalledAfter, 1),
      graceMillis: yield* Options.millis("gracePeriod", options.gracePeriod ?? defaults.gracePeriod),
      lagBlocks: yield* Options.integer("lagBlocks", options.lagBlocks ?? defaults.lagBlocks),
    }
  })

/** Checked `ServerOptions`. */
export interface Binding {
  readonly port: number
  readonly host: string
  readonly allowedHosts: ReadonlyArray<string> | undefined
}

const hostName = (option: string, value: string): Options.Checked<string> => {
  const name = typeof value === "string" ? value.trim().toLowerCase() : ""
  return /^(?:[\w.-]+|[\da-f.]*:[\da-f.]*:[\da-f:.]*)$/.test(name)
    ? Either.right(name)
    : Options.refuse(option, "it must be a host name or an IP address, with no scheme, port or brackets.")
}

/** Checks the names of a server's options, and where it listens. */
export const binding = <R>(options: ServerOptions<R>): Options.Checked<Binding> =>
  Either.gen(function* () {
    yield* Options.known(options, { ...ALARM_NAMES, ...SERVING_NAMES })
    const port = yield* Options.integer("port", options.port ?? defaults.port)
    if (port > 65535) return yield* Options.refuse("port", `${port} is not a port from 0 to 65535.`)
    const names = options.allowedHosts
    if (names !== undefined && !Array.isArray(names)) return yield* Options.refuse("allowedHosts", "it must be a list.")
    return {
      port,
      host: yield* hostName("host", options.host ?? defaults.host),
      allowedHosts: names && (yield* Either.all(names.map((name) => hostName("allowedHosts", name)))),
    }
  })
