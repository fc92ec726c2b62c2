/** An HTTP signal: a POST route that answers once its jobs are stored. */

import { randomUUID } from "node:crypto"
import type * as HttpRouter from "@effect/platform/HttpRouter"
import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Check from "../shared/options.js"
import * as Sink from "../sinks/jobs.js"
import type { Enqueue, Jobs } from "../store/job.js"
import { isOutage } from "../store/outage.js"
import { isForgotten } from "../store/rules.js"
import { Store, type StoreError } from "../store/service.js"
import { describe } from "../supervision/api.js"
import { changeFor } from "../task/payload.js"
import * as Request from "./request.js"

/** A signal of HTTP requests. */
export interface HttpOptions<Payload, Encoded, R = never, R2 = never> extends Sink.FanOutOptions<NoInfer<Payload>, R> {
  /** A fixed path, without parameters. */
  readonly path: `/${string}`
  /** Decodes the JSON body into the tasks' payload. */
  readonly body: Schema.Schema<Payload, Encoded, R2>
  /** The bearer token that callers must send, or false to let anyone call. */
  readonly token: Redacted.Redacted | false
  /** The largest body that is taken. */
  readonly maxBodyBytes?: number | undefined
}

const NAMES: Check.Names<HttpOptions<unknown, unknown>> = {
  path: true,
  body: true,
  token: true,
  maxBodyBytes: true,
  tasks: true,
  gate: true,
}

/** The options that are left out. */
export const defaults: { readonly maxBodyBytes: number } = { maxBodyBytes: 2 ** 20 }

interface Settings<Payload, Encoded, R> {
  readonly path: `/${string}`
  readonly body: Schema.Schema<Payload, Encoded, R>
  /** The token's digest. */
  readonly token: Buffer | undefined
  readonly limit: number
  readonly fanOut: Sink.FanOut<Payload, R>
}

const tokenOf = (token: Redacted.Redacted | false): Check.Checked<Buffer | undefined> => {
  if (token === false) return Either.right(undefined)
  const text = Redacted.isRedacted(token) ? String(Redacted.value(token) ?? "").trim() : ""
  return /^[\x21-\x7e]+$/.test(text)
    ? Either.right(Request.digest(text))
    : Check.refuse("token", "it must be a Redacted of ASCII text without spaces, or false to let anyone call.")
}

const check = <Payload, Encoded, R, R2>(
  options: HttpOptions<Payload, Encoded, R, R2>,
): Check.Checked<Settings<Payload, Encoded, R | R2>> =>
  Either.all({
    known: Check.known(options, NAMES),
    path: /^\/[\w.~/-]*$/.test(options.path)
      ? Either.right(options.path)
      : Check.refuse("path", `${Check.quote(options.path)} is not a fixed path. Write it like "/jobs".`),
    body: Schema.isSchema(options.body) ? Either.right(options.body) : Check.refuse("body", "it must be a Schema."),
    token: tokenOf(options.token),
    limit: Check.integer("maxBodyBytes", options.maxBodyBytes ?? defaults.maxBodyBytes, 1),
    fanOut: Sink.check(options),
  })

/** Whether the jobs of an earlier request with this idempotency key are there. Their `source` is its body's hash. */
const isStored = (
  jobs: Jobs,
  changes: ReadonlyArray<Enqueue>,
): Effect.Effect<boolean, Request.RefusalError | StoreError> =>
  Effect.gen(function* () {
    const now = yield* Effect.clockWith((clock) => clock.currentTimeMillis)
    let found = false
    for (const { queue, key, source } of changes) {
      const job = source === undefined ? undefined : yield* jobs.get(queue, key)
      if (job === undefined || isForgotten(job, now)) continue
      if (job.source !== source) {
        return yield* new Request.RefusalError({
          status: 409,
          message: "This Idempotency-Key was used with another body.",
        })
      }
      found = true
    }
    return found
  })

const accept = <Payload, Encoded, R>(settings: Settings<Payload, Encoded, R>, jobs: Jobs, request: HttpServerRequest) =>
  Effect.gen(function* () {
    if (settings.token !== undefined) yield* Request.authorize(request, settings.token)
    const given = yield* Request.idempotencyKey(request)
    const bytes = yield* Request.bytes(request, settings.limit)
    const payload = yield* Request.payload(settings.body, bytes)
    const defaultKey = `${settings.path}:${given ?? randomUUID()}`
    const source = given && `${defaultKey}:${Request.digest(bytes).toString("hex")}`
    const changes = yield* Effect.forEach(settings.fanOut.tasks, (task) =>
      Effect.flatMap(task.settings, ({ key }) => changeFor(task, payload, key ? {} : { defaultKey, source })),
    )
    if (!(yield* isStored(jobs, changes))) {
      // The gate's own errors are not the caller's to see, whatever their type.
      if (!(yield* Effect.orDie(settings.fanOut.admits(payload)))) {
        return yield* new Request.RefusalError({ status: 403, message: "The request was vetoed." })
      }
      yield* jobs.apply(changes)
      // Another request may have taken the key meanwhile.
      yield* isStored(jobs, changes)
      // A route has no fiber of its own, so each request looks after the jobs of those before it.
      for (const monitor of settings.fanOut.monitors.values()) yield* monitor.look(jobs)
      for (const change of changes) yield* Sink.note(settings.fanOut, change)
    }
    return { jobs: changes.map(({ queue, key }) => ({ task: queue, key })) }
  }).pipe(
    Effect.catchIf(
      isOutage,
      () =>
        new Request.RefusalError({
          status: 503,
          message: "The store is unavailable. Send the request again, with the same Idempotency-Key.",
          headers: { "retry-after": "1" },
        }),
    ),
  )

const load = Effect.promise(() =>
  Promise.all([
    import("@effect/platform/HttpRouter"),
    import("@effect/platform/HttpServerRequest"),
    import("@effect/platform/HttpServerResponse"),
  ]),
)

/** A router with one POST route, which stores a job for each task and only then answers 202. */
export const make = <Payload, Encoded, R = never, R2 = never>(
  options: HttpOptions<Payload, Encoded, R, R2>,
): Effect.Effect<
  HttpRouter.HttpRouter<never, never>,
  Check.OptionError,
  Store | Exclude<R | R2, HttpRouter.HttpRouter.Provided>
> =>
  Effect.gen(function* () {
    const settings = yield* check(options)
    const { jobs } = yield* Store
    const services = yield* Effect.context<Exclude<R | R2, HttpRouter.HttpRouter.Provided>>()
    const [Router, { HttpServerRequest }, { unsafeJson }] = yield* load
    const handler = Effect.flatMap(HttpServerRequest, (request) => accept(settings, jobs, request)).pipe(
      Effect.map((stored) => unsafeJson(stored, { status: 202 })),
      Effect.catchTag("RefusalError", ({ status, headers, message, issues }) =>
        Effect.succeed(unsafeJson({ error: message, issues }, { status, headers })),
      ),
      Effect.catchAllCause((cause) =>
        Effect.as(
          Effect.logError(`POST ${settings.path} failed: ${describe(cause)}`),
          unsafeJson({ error: "The request could not be taken. The server's log says why." }, { status: 500 }),
        ),
      ),
      Effect.mapInputContext(
        (request: Context.Context<HttpRouter.HttpRouter.Provided>) =>
          // What is excluded from the one is provided by the other.
          Context.merge(services, request) as Context.Context<HttpServerRequest | R | R2>,
      ),
    )
    return Router.post(Router.empty, settings.path, handler)
  })
