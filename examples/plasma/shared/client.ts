/** Calls the methods of a service. */
import * as HttpClient from "@effect/platform/HttpClient"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import * as HttpIncomingMessage from "@effect/platform/HttpIncomingMessage"
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as Data from "effect/Data"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { ApiError, type Params } from "./http.js"
import * as Json from "./json.js"

/** A full block of the largest payments takes about 100 MB. */
const MAX_REPLY_BYTES = 128 * 2 ** 20

/** No answer came, or none that could be read. */
export class UnreachableError extends Data.TaggedError("UnreachableError")<{ readonly message: string }> {}

/** Calls a method, and decodes its data. */
export type Client = <A, I>(
  method: string,
  params: Params,
  data: Schema.Schema<A, I>,
) => Effect.Effect<A, ApiError | UnreachableError>

/** The data of `transaction.submit`. */
export const Receipt = Schema.Struct({ txhash: Json.Hash, blknum: Schema.Int, txindex: Schema.Int })

const Refusal = Schema.Struct({
  success: Schema.Literal(false),
  data: Schema.Struct({
    code: Schema.String,
    description: Schema.optional(Schema.NullOr(Schema.String)),
    messages: Schema.optional(Schema.Unknown),
  }),
})

/** A client of the service at a URL. */
export const make = (url: string, timeout: DurationInput): Effect.Effect<Client, never, Scope.Scope> =>
  Effect.gen(function* () {
    const agent = NodeHttpClient.makeAgent()
    const http = yield* Effect.provideServiceEffect(NodeHttpClient.make, NodeHttpClient.HttpAgent, agent)
    const scoped = HttpClient.withScope(http)
    return (method, params, data) =>
      HttpClientRequest.post(`${url.replace(/\/+$/, "")}/${method}`).pipe(
        HttpClientRequest.bodyText(Json.stringify(params), "application/json"),
        scoped.execute,
        Effect.flatMap((response) => response.text),
        HttpIncomingMessage.withMaxBodySize(Option.some(MAX_REPLY_BYTES)),
        Effect.scoped,
        Effect.timeout(timeout),
        Effect.flatMap((text) => Effect.try(() => Json.parse(text))),
        Effect.flatMap(
          Schema.decodeUnknown(Schema.Union(Schema.Struct({ success: Schema.Literal(true), data }), Refusal)),
        ),
        Effect.mapError(
          (error) => new UnreachableError({ message: `${method} got no usable answer (${error._tag}).` }),
        ),
        Effect.flatMap((reply) => (reply.success ? Effect.succeed(reply.data) : new ApiError(reply.data))),
      )
  })
