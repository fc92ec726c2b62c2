/** The HTTP routes. All of them only read. */
import { readFile } from "node:fs/promises"
import * as HttpRouter from "@effect/platform/HttpRouter"
import * as HttpServerRequest from "@effect/platform/HttpServerRequest"
import * as Response from "@effect/platform/HttpServerResponse"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Schema from "effect/Schema"
import type { Feed } from "./history.js"
import type { Monitor } from "./monitor.js"
import * as Prometheus from "./prometheus.js"
import { Status } from "./schema.js"

const POLICY = [
  "default-src 'none'",
  ...["script-src", "style-src", "img-src", "connect-src"].map((directive) => `${directive} 'self'`),
  ...["base-uri", "form-action", "frame-ancestors", "trusted-types"].map((directive) => `${directive} 'none'`),
  "require-trusted-types-for 'script'",
].join("; ")

const HEADERS = {
  "cache-control": "no-store",
  "content-security-policy": POLICY,
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
}

const SCRIPTS = ["main", "dom", "format", "charts", "overview", "listeners", "tables", "tree"]
const ASSETS = [
  ["style.css", "text/css"],
  ["icon.svg", "image/svg+xml"],
  ...SCRIPTS.map((name) => [`${name}.js`, "text/javascript"] as const),
] as const

const asset = (file: string, type: string): Effect.Effect<Response.HttpServerResponse> =>
  Effect.map(
    Effect.promise(() => readFile(new URL(`./page/${file}`, import.meta.url))),
    (bytes) => Response.uint8Array(bytes, { contentType: `${type}; charset=utf-8` }),
  )

/** The page's links are relative, so that it works under any prefix. They need its own URL to end in a slash. */
const page = Effect.flatMap(HttpServerRequest.HttpServerRequest, ({ originalUrl }) => {
  const last = originalUrl.split("?", 1)[0]?.split("/").at(-1)
  return last ? Effect.succeed(Response.redirect(`./${last}/`)) : asset("index.html", "text/html")
})

const encode = Schema.encodeSync(Status)
const probe = (passes: boolean, body: object) => Response.unsafeJson(body, { status: passes ? 200 : 503 })

/** The routes over a monitor. */
export const make = ({ status, recall, settings }: Monitor): HttpRouter.HttpRouter => {
  const health = Effect.map(status, ({ health }) => probe(health !== "down", { health }))
  const ready = Effect.map(status, ({ ready, unready }) => probe(ready, { ready, unready }))
  const metrics = Effect.map(Effect.zipRight(status, Metric.snapshot), (snapshot) =>
    Response.text(Prometheus.format(snapshot), { contentType: "text/plain; version=0.0.4; charset=utf-8" }),
  )
  const feed = Effect.map(HttpServerRequest.ParsedSearchParams, (query) => {
    const [since, kept] = [Number(query.since) || 0, recall()]
    return Response.unsafeJson({
      status: encode(kept.status),
      intervalMillis: settings.intervalMillis,
      windowMillis: settings.intervalMillis * settings.samples,
      samples: kept.samples.filter((sample) => sample.time > since),
      incidents: kept.incidents,
    } satisfies Feed)
  })
  const json = Effect.map(status, (now) => Response.unsafeJson(encode(now)))

  return HttpRouter.fromIterable(
    ASSETS.map(([file, type]) => HttpRouter.makeRoute("GET", `/page/${file}`, asset(file, type))),
  ).pipe(
    HttpRouter.get("/", page),
    HttpRouter.get("/page/feed", feed),
    HttpRouter.get("/health", health),
    HttpRouter.get("/ready", ready),
    HttpRouter.get("/status", json),
    HttpRouter.get("/metrics", metrics),
    HttpRouter.use(Effect.map(Response.setHeaders(HEADERS))),
  )
}
