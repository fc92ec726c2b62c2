/**
 * A running program, seen from outside: a live page, `/health`, `/ready`, `/status` and `/metrics`, and alarms.
 * It only reads, and by default it binds to loopback.
 *
 * @module
 */
import type * as HttpRouter from "@effect/platform/HttpRouter"
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { readConfig } from "./internal/shared/config.js"
import type { OptionError } from "./internal/shared/options.js"
import * as Monitor from "./internal/status/monitor.js"
import {
  ALARM_NAMES,
  type AlarmOptions,
  known,
  ROUTES_NAMES,
  type RoutesOptions,
  type ServerOptions,
} from "./internal/status/options.js"
import * as Routes from "./internal/status/routes.js"
import { make, StatusServer, type StatusServerError } from "./internal/status/server.js"
import type { Supervision } from "./internal/supervision/api.js"

export type { AlarmChange } from "./internal/status/alarms.js"
export {
  type AlarmOptions,
  defaults,
  type RoutesOptions,
  type ServerOptions as Options,
} from "./internal/status/options.js"
export {
  type Alarm,
  type ChainStatus,
  type DeadLetter,
  type EndpointStatus,
  type ListenerStatus,
  type NodeStatus,
  type QueueStatus,
  type Reorg,
  Status,
} from "./internal/status/schema.js"
export { type Service, StatusServer, StatusServerError } from "./internal/status/server.js"

/**
 * Serves the whole tree on a port of its own. Where it is given the Store, it also shows the dead letters there.
 *
 * @example
 * ```ts
 * import { Supervision } from "chainwarden"
 * import * as StatusServer from "chainwarden/StatusServer"
 * import { Effect } from "effect"
 *
 * StatusServer.layer({ port: 9464 }).pipe(Supervision.launch, Effect.runFork)
 * ```
 */
export const layer = <R = never>(
  options: ServerOptions<R> = {},
): Layer.Layer<StatusServer, OptionError | StatusServerError, Supervision | Exclude<R, Scope.Scope>> =>
  Layer.scoped(StatusServer, make(options))

/** `layer`, with its options read from Config. */
export const layerConfig = <R = never>(
  options: Config.Config.Wrap<Omit<ServerOptions, "onAlarm">>,
  hooks: Pick<ServerOptions<R>, "onAlarm"> = {},
): Layer.Layer<StatusServer, OptionError | StatusServerError | ConfigError, Supervision | Exclude<R, Scope.Scope>> =>
  Layer.unwrapEffect(
    Effect.map(readConfig<Omit<ServerOptions, "onAlarm">>(options), (given) => layer({ ...given, ...hooks })),
  )

/** The same routes, to mount under any prefix of your own server, which then decides who may see them. */
export const routes = <R = never>(
  options: RoutesOptions<R> = {},
): Effect.Effect<HttpRouter.HttpRouter, OptionError, Supervision | Scope.Scope | R> =>
  Effect.zipRight(known(options, ROUTES_NAMES), Effect.map(Monitor.make(options), Routes.make))

/** The alarms and the gauges alone, for a program that opens no port. */
export const alarms = <R = never>(
  options: AlarmOptions<R> = {},
): Layer.Layer<never, OptionError, Supervision | Exclude<R, Scope.Scope>> =>
  Layer.scopedDiscard(Effect.zipRight(known(options, ALARM_NAMES), Monitor.make(options)))
