/** Runs a store's scripts, and tells workers, here and in other processes, when a queue has changed. */
import { randomUUID } from "node:crypto"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as RcRef from "effect/RcRef"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../error.js"
import type { Jobs, Notice } from "../job.js"
import * as Notices from "../notices.js"
import { fromColumn, toColumn } from "../text.js"
import { type Client, type Connection, own, send } from "./connection.js"
import type { Layout } from "./layout.js"
import type { Script } from "./scripts.js"

/** What a script is given, or how that follows from the time. */
export type Input = Readonly<Record<string, unknown>> | ((now: number) => object)

/** A store's way to Redis. */
export interface Session {
  readonly layout: Layout
  /** Runs a script with the store's keys and then `keys`. In its input, text is escaped and null is left out. */
  readonly run: <A>(script: Script, keys: ReadonlyArray<string>, input?: Input) => Effect.Effect<A, StoreError>
  readonly notify: Notices.Notices["notify"]
  readonly watch: Jobs["watch"]
}

const PING_MILLIS = 5000
const RETRY_MILLIS = 1000

/** A time as scripts take it. */
export const time = (millis: number): string => String(Math.min(millis, Number.MAX_SAFE_INTEGER))

const escaped = (_: string, value: unknown): unknown =>
  typeof value === "string" ? toColumn(value) : (value ?? undefined)

/** Workers poll too, so a notice that is missed between two subscriptions only delays a job. */
const subscribe = (shared: Connection, channel: string, heard: (message: string) => void): Effect.Effect<never> =>
  Effect.gen(function* () {
    const connection = yield* own(() => shared.client.duplicate(), shared.timeout)
    connection.client.on("message", (_: string, message: string) => heard(message))
    yield* send(connection, (client) => client.subscribe(channel))
    const ping = send(connection, (client) => client.ping())
    return yield* Effect.forever(Effect.delay(ping, PING_MILLIS))
  }).pipe(
    Effect.scoped,
    Effect.catchAll((error) => Effect.logDebug(`Workers poll until the subscription is back. ${error.message}`)),
    Effect.zipRight(Effect.sleep(RETRY_MILLIS)),
    Effect.forever,
  )

/** A session on a connection. It has a second one for as long as a queue is watched. */
export const make = (connection: Connection, layout: Layout): Effect.Effect<Session, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { channel } = layout
    const origin = randomUUID()
    const notices = Notices.make()
    const heard = (message: string): void => {
      const [, sender, notice, queue] = /^([^:]*):(work|retraction):(.*)$/s.exec(message) ?? []
      if (queue !== undefined && sender !== origin) notices.notify(fromColumn(queue), notice as Notice)
    }
    const subscription = yield* RcRef.make({
      acquire: Effect.forkScoped(Effect.interruptible(subscribe(connection, channel, heard))),
    })
    return {
      layout,
      run: <A>({ lua, sha }: Script, keys: ReadonlyArray<string>, input?: Input) =>
        Effect.flatMap(Clock.currentTimeMillis, (now) => {
          const count = layout.store.length + keys.length
          const given = typeof input === "function" ? input(now) : input
          const json = JSON.stringify({ now: time(now), channel, origin, ...given }, escaped)
          const args = [...layout.store, ...keys, json]
          const sendText = (client: Client) => (error: unknown) =>
            /NOSCRIPT/.test(String(error)) ? client.eval(lua, count, args) : Promise.reject(error)
          return send(connection, (client) => client.evalsha(sha, count, args).catch(sendText(client)) as Promise<A>)
        }),
      notify: notices.notify,
      watch: (queue, listener) => Effect.zipLeft(notices.watch(queue, listener), RcRef.get(subscription)),
    }
  })
