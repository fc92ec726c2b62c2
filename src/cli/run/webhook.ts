/** Events as signed POST requests, in the form of the Standard Webhooks specification. */
import { createHmac } from "node:crypto"
import * as Clock from "effect/Clock"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { ChainEvent } from "../../ChainEvent.js"
import { toJsonLine } from "../../ChainEvent.js"
import { type Checked, refuse } from "../../internal/shared/options.js"
import type { Webhook } from "../config/schema.js"
import * as Http from "../http.js"

/** A webhook did not accept an event. */
export class WebhookError extends Data.TaggedError("WebhookError")<{ readonly message: string }> {}

const TIMEOUT_MILLIS = 10_000
/** The longest Retry-After that is honoured. */
const MAX_WAIT_MILLIS = 3_600_000
const LEAST_KEY_BYTES = 16

/** The headers that belong to the connection. With one of these, every call would fail. */
const RESERVED = ["connection", "content-length", "expect", "keep-alive", "transfer-encoding", "upgrade"]

/** The bytes that sign: base64 after "whsec_", and otherwise the text itself. */
const keyOf = (secret: string): Checked<Buffer> => {
  const encoded = /^whsec_(.*)$/s.exec(secret)?.[1]
  const key = Buffer.from(encoded ?? secret, encoded === undefined ? "utf8" : "base64")
  return key.length >= LEAST_KEY_BYTES && /^[A-Za-z0-9+/]*={0,2}$/.test(encoded ?? "")
    ? Either.right(key)
    : refuse("sink.webhook.secret", `it must be ${LEAST_KEY_BYTES} or more bytes: as text, or as whsec_ and base64.`)
}

/** A webhook that is ready for calls. */
export interface Sender {
  /** Waits out the Retry-After of the last answer. */
  readonly ready: Effect.Effect<void>
  /** Makes one attempt to post an event or its retraction, once `ready`. */
  readonly post: (event: ChainEvent, removed: boolean) => Effect.Effect<void, WebhookError>
}

/** Checks a webhook. */
export const make = (
  listener: string,
  { url, secret, headers = {}, attemptTimeout = TIMEOUT_MILLIS }: Webhook,
): Checked<Sender> =>
  Either.gen(function* () {
    const key = yield* keyOf(secret)
    if (attemptTimeout < 1) yield* refuse("sink.webhook.attemptTimeout", "it must be at least 1ms.")
    if (Object.keys(headers).some((name) => !/^[\w!#$%&'*+.^`|~-]+$/.test(name))) {
      yield* refuse("sink.webhook.headers", "a header's name has a space or a mark like : in it.")
    }
    const extra = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]))
    const reserved = RESERVED.find((name) => name in extra)
    if (reserved !== undefined) yield* refuse("sink.webhook.headers", `${reserved} is set for each call. Leave it out.`)

    let notBefore = 0
    const ready = Effect.flatMap(Clock.currentTimeMillis, (now) =>
      now < notBefore ? Effect.sleep(notBefore - now) : Effect.void,
    )
    const fail = ({ problem, retryAfterMillis = 0 }: Http.Failure) =>
      Effect.flatMap(Clock.currentTimeMillis, (now) => {
        const wait = Math.min(retryAfterMillis, MAX_WAIT_MILLIS)
        notBefore = now + wait
        const next = wait > 0 ? ` with Retry-After, so the next call waits ${Math.ceil(wait / 1000)} s` : ""
        return new WebhookError({ message: `the webhook at ${problem}${next}` })
      })
    const post: Sender["post"] = (event, removed) =>
      Effect.gen(function* () {
        yield* ready
        const [id, body] = [removed ? `${event.id}-removed` : event.id, toJsonLine(event, { removed }).trimEnd()]
        const timestamp = Math.floor((yield* Clock.currentTimeMillis) / 1000)
        const signature = createHmac("sha256", key).update(`${id}.${timestamp}.${body}`).digest("base64")
        yield* Http.send({
          url,
          body,
          timeoutMillis: attemptTimeout,
          headers: {
            ...extra,
            "content-type": "application/json",
            "chainwarden-listener": encodeURIComponent(listener),
            "webhook-id": id,
            "webhook-timestamp": `${timestamp}`,
            "webhook-signature": `v1,${signature}`,
          },
          read: Http.discard,
        })
      }).pipe(Effect.catchAll(fail))
    return { ready, post }
  })
