/** Runs the server and the watcher in this process, each under a supervisor of its own. */
import { Supervision } from "chainwarden"
import * as ConfigProvider from "effect/ConfigProvider"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Server from "../server/layer.js"
import * as Client from "../shared/client.js"
import { Listening } from "../shared/http.js"
import * as Watcher from "../watcher/layer.js"
import type { Settings } from "./network.js"
import { identity } from "./wallet.js"

/** Settings as the variables that the services read. */
export const environment = (settings: Settings): Record<string, string> =>
  Object.fromEntries(Object.entries(settings).map(([name, value]) => [`PLASMA_${name}`, value]))

/** The settings, and the key that only the server is given. */
export const withKey = (settings: Settings): Settings => ({ AUTHORITY_KEY: identity("authority").key, ...settings })

const start = Effect.fnUntraced(function* <E>(
  layer: Layer.Layer<Listening, E, Supervision.Supervision>,
  settings: Settings,
) {
  const provider = ConfigProvider.fromMap(new Map(Object.entries(environment(settings))), { pathDelim: "_" })
  const ready = yield* Deferred.make<Listening["Type"]>()
  const fiber = yield* Layer.tap(layer, (context) => Deferred.succeed(ready, Context.get(context, Listening))).pipe(
    Supervision.launch,
    Effect.withConfigProvider(provider),
    Effect.forkScoped,
  )
  const ended = Effect.flatten(Fiber.await(fiber))
  const { url, port } = yield* Effect.raceFirst(ready, Effect.zipRight(ended, Effect.never))
  return { url, port, ended, call: yield* Client.make(url, "1 minute"), stop: Effect.asVoid(Fiber.interrupt(fiber)) }
})

/** Starts the server. */
export const server = (settings: Settings) => start(Server.layer, withKey(settings))

/** Starts the watcher of a server. */
export const watcher = (settings: Settings, serverUrl: string) =>
  start(Watcher.layer, { ...settings, SERVER_URL: serverUrl })
