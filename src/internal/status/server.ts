/** The routes on an HTTP server of their own. */

import { createServer } from "node:http"
import * as HttpMiddleware from "@effect/platform/HttpMiddleware"
import type * as HttpServer from "@effect/platform/HttpServer"
import * as HttpServerRequest from "@effect/platform/HttpServerRequest"
import * as Response from "@effect/platform/HttpServerResponse"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../shared/options.js"
import * as Supervision from "../supervision/api.js"
import * as Monitor from "./monitor.js"
import * as Options from "./options.js"
import * as Routes from "./routes.js"
import type { Status } from "./schema.js"

const isLoopback = (name: string): boolean => /^(?:localhost|::1|(?:::ffff:)?127(?:\.\d{1,3}){3})$/.test(name)

/**
 * Whether a server that is bound to the address `bound` answers a request with this Host header. Any web site can point
 * a name of its own at 127.0.0.1 and so have a visitor's browser read a loopback server. Such a request carries that name.
 */
const admits = (bound: string, allowed: ReadonlyArray<string> | undefined, header = ""): boolean => {
  if (allowed === undefined && !isLoopback(bound)) return true
  const [, bracketed, plain] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d*)?$/.exec(header.toLowerCase()) ?? []
  const name = bracketed ?? plain
  return name !== undefined && (isLoopback(name) || (allowed?.includes(name) ?? false))
}

/** A status server that is listening. */
export interface Service {
  /** Where the page is, with no slash at the end. */
  readonly url: string
  readonly port: number
  /** What `/status` would answer now. */
  readonly status: Effect.Effect<Status>
}

/** The status server of this program. */
export class StatusServer extends Context.Tag("chainwarden/StatusServer")<StatusServer, Service>() {}

/** The server cannot listen: its port is taken or forbidden, or its host is not this machine's. */
export class StatusServerError extends Data.TaggedError("StatusServerError")<{
  readonly host: string
  readonly port: number
  readonly cause: unknown
}> {
  override get message(): string {
    const why = Supervision.describe(this.cause)
    return `The status server cannot listen on port ${this.port} of ${this.host} (${why}). Choose another port or host.`
  }
}

const FOREIGN = "This server does not answer to that host name. Use localhost, or add the name to allowedHosts.\n"

/** Listens until the scope closes. */
export const make = <R>(
  options: Options.ServerOptions<R>,
): Effect.Effect<Service, OptionError | StatusServerError, Supervision.Supervision | Scope.Scope | R> =>
  Effect.gen(function* () {
    const { host, port, allowedHosts } = yield* Options.binding(options)
    const monitor = yield* Monitor.make(options)
    const router = Routes.make(monitor)

    const node = createServer()
    const server = yield* NodeHttpServer.make(() => node, { host, port }).pipe(
      Effect.mapError(({ cause }) => new StatusServerError({ host, port, cause })),
    )
    // Without this, a client that has connected and sends nothing would hold up the shutdown.
    yield* Effect.addFinalizer(() => Effect.sync(() => node.close().closeAllConnections()))
    const bound = server.address as HttpServer.TcpAddress

    const app = Effect.gen(function* () {
      const { method, headers } = yield* HttpServerRequest.HttpServerRequest
      if (!admits(bound.hostname, allowedHosts, headers.host)) return Response.text(FOREIGN, { status: 403 })
      if (method !== "GET" && method !== "HEAD") return Response.empty({ status: 405, headers: { allow: "GET, HEAD" } })
      return yield* Effect.catchTag(router, "RouteNotFound", () => Response.text("Not found.\n", { status: 404 }))
    })
    // Probes and scrapes would bury the spans that matter.
    yield* HttpMiddleware.withTracerDisabledWhenEffect(server.serve(app), () => true)

    const name = bound.hostname === "0.0.0.0" ? "localhost" : bound.hostname
    const url = `http://${name.includes(":") ? `[${name}]` : name}:${bound.port}`
    yield* Effect.logInfo(`The status page is at ${url}`)
    return { url, port: bound.port, status: monitor.status }
  })
