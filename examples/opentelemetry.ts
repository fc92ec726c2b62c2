/**
 * Sends spans, metrics and logs to an OpenTelemetry collector: `npx tsx examples/opentelemetry.ts`. Set
 * OTEL_EXPORTER_OTLP_ENDPOINT to your collector's URL. Without it, a stand-in prints the names of what it receives.
 */
import { createServer } from "node:http"
import * as Otlp from "@effect/opentelemetry/Otlp"
import { FetchHttpClient, HttpServerRequest, HttpServerResponse } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Listener, MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Config, Console, Effect, Layer, Option } from "effect"

const shop = "0x00000000000000000000000000000000000000aa"
const abi = ["event Paid(uint256 amount)"] as const

/** This Layer is all that it takes. chainwarden records through Effect's own tracer, metrics and logger. */
const telemetry = (baseUrl: string) =>
  Otlp.layerJson({ baseUrl, resource: { serviceName: "payments" } }).pipe(Layer.provide(FetchHttpClient.layer))

const payments = Effect.gen(function* () {
  const chain = yield* TestChain.make()
  yield* chain.emit({ address: shop, abi, eventName: "Paid", args: { amount: 25n } })
  yield* chain.mine()

  const Services = Layer.merge(TestChain.layer(chain), MemoryStore.layer).pipe(Layer.provideMerge(Supervision.layer()))
  yield* Listener.start({
    name: "payments",
    address: shop,
    abi,
    fromBlock: 0,
    toBlock: 1,
    // A span of your own becomes a child of the batch's.
    handler: ({ args }) => Effect.log(`Paid ${args.amount}`).pipe(Effect.withSpan("payments.book")),
  }).pipe(
    Effect.flatMap((listener) => listener.await),
    Effect.scoped,
    Effect.provide(Services),
  )
})

const standIn = Effect.gen(function* () {
  const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
  yield* server.serve(
    Effect.gen(function* () {
      const { url, text } = yield* HttpServerRequest.HttpServerRequest
      const names = new Set((yield* text).match(/(?<="name":")(?:chainwarden[._]|payments\.)[^"]+/g))
      yield* Console.log([`POST ${url}`, ...names].join("\n  "))
      return HttpServerResponse.unsafeJson({})
    }),
  )
  return `http://127.0.0.1:${server.address._tag === "TcpAddress" ? server.address.port : ""}`
})

Config.option(Config.string("OTEL_EXPORTER_OTLP_ENDPOINT")).pipe(
  Effect.flatMap(Option.match({ onNone: () => standIn, onSome: Effect.succeed })),
  Effect.flatMap((baseUrl) => Effect.provide(payments, telemetry(baseUrl))),
  Effect.scoped,
  NodeRuntime.runMain,
)
