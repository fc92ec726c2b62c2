/** HTTP-RPC: POST /<method> with a JSON object, answered in one envelope. */
import { createServer } from "node:http"
import * as HttpMiddleware from "@effect/platform/HttpMiddleware"
import type { ServeError } from "@effect/platform/HttpServerError"
import * as HttpServerRequest from "@effect/platform/HttpServerRequest"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { constTrue } from "effect/Function"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { Endpoint } from "./config.js"
import * as Json from "./json.js"

const VERSION = "1.0.4+example"

/** A refusal, as the caller gets it. */
export class ApiError extends Data.TaggedError("ApiError")<{
  readonly code: string
  readonly description?: string | null | undefined
  readonly messages?: unknown
}> {
  override get message(): string {
    return this.description ? `${this.code}: ${this.description}` : this.code
  }
}

/** Where a service listens. */
export class Listening extends Context.Tag("plasma/Listening")<
  Listening,
  { readonly url: string; readonly port: number }
>() {}

/** The body of a request. */
export type Params = Readonly<Record<string, unknown>>

/** A method. Any failure but an ApiError is logged, and answered as an internal error. */
export type Method<R = never> = (params: Params) => Effect.Effect<unknown, unknown, R>

/** The refusal of a service that may be tried again later. */
export const unavailable = (why: string): ApiError =>
  new ApiError({ code: "operation:service_unavailable", description: `The service is not ready: ${why}.` })

const badRequest = (description: string, messages?: unknown): ApiError =>
  new ApiError({ code: "operation:bad_request", description, messages })

const param = <A, I>(validator: string, schema: Schema.Schema<A, I>) => {
  const decode = Schema.decodeUnknownEither(schema)
  return (params: Params, parameter: string): Either.Either<A, ApiError> =>
    Either.mapLeft(decode(params[parameter]), () =>
      badRequest("A parameter is missing or incorrect.", { validation_error: { parameter, validator } }),
    )
}

/** Readers of one parameter. */
export const read = {
  bytes: param(":hex", Json.Bytes),
  hash: param(":hex", Json.Hash),
  address: param(":hex", Json.Address),
  integer: param(":integer", Json.Integer),
  optionalAddresses: param(":list", Schema.NullishOr(Schema.Array(Json.Address))),
  optionalIntegers: param(":list", Schema.NullishOr(Schema.Array(Json.Integer))),
} as const

const paramsOf = (request: HttpServerRequest.HttpServerRequest, limit: number): Effect.Effect<Params, ApiError> => {
  const tooLarge = () => badRequest(`The body must be whole, and no longer than ${limit} bytes.`)
  if (Number(request.headers["content-length"]) > limit) return tooLarge()
  return Effect.flatMap(Effect.mapError(request.text, tooLarge), (text) => {
    const body = Either.getOrUndefined(Either.try(() => Json.parse(text.trim() || "{}")))
    return Predicate.isRecord(body) ? Effect.succeed(body) : badRequest("The body must be a JSON object.")
  })
}

const refusalOf = (cause: Cause.Cause<unknown>): Effect.Effect<ApiError> => {
  const error = Cause.squash(cause)
  if (error instanceof ApiError) return Effect.succeed(error)
  const internal = new ApiError({
    code: "server:internal_server_error",
    description: "The service's log has the cause.",
  })
  return Effect.as(Cause.isInterruptedOnly(cause) ? Effect.void : Effect.logError("A request failed.", cause), internal)
}

/** Serves methods until the scope closes. */
export const serve = <R>(
  service: "child_chain" | "watcher",
  { host, port, maxBodyBytes }: Endpoint,
  methods: Readonly<Record<string, Method<R>>>,
): Effect.Effect<Listening["Type"], ServeError, R | Scope.Scope> =>
  Effect.gen(function* () {
    const routes = new Map(Object.entries(methods).map(([name, method]) => [`/${name}`, method]))
    const reply = (success: boolean, data: unknown) =>
      HttpServerResponse.text(Json.stringify({ success, data, version: VERSION, service_name: service }), {
        contentType: "application/json",
      })

    const app = Effect.flatMap(HttpServerRequest.HttpServerRequest, (request) => {
      const path = request.url.split("?", 1)[0] ?? ""
      const readable = request.method === "GET" && ["/alarm.get", "/configuration.get"].includes(path)
      const method = request.method === "POST" || readable ? routes.get(path) : undefined
      return method === undefined
        ? new ApiError({ code: "operation:not_found", description: `POST to one of ${[...routes.keys()].join(", ")}.` })
        : Effect.flatMap(paramsOf(request, maxBodyBytes), method)
    }).pipe(
      Effect.matchCauseEffect({
        onSuccess: (data) => Effect.succeed(reply(true, data)),
        onFailure: (cause) =>
          Effect.map(refusalOf(cause), ({ code, description = null, messages }) =>
            reply(false, { object: "error", code, description, messages }),
          ),
      }),
    )

    const node = createServer()
    const server = yield* NodeHttpServer.make(() => node, { host, port })
    yield* Effect.addFinalizer(() => Effect.sync(() => node.closeAllConnections()))
    yield* server
      .serve(app)
      .pipe(
        HttpServerRequest.withMaxBodySize(Option.some(maxBodyBytes)),
        HttpMiddleware.withTracerDisabledWhenEffect(constTrue),
      )
    const bound = server.address._tag === "TcpAddress" ? server.address.port : port
    const url = `http://${host.includes(":") ? `[${host}]` : host}:${bound}`
    yield* Effect.logInfo(`The ${service} service listens on ${url}`)
    return { url, port: bound }
  })
