import { createServer } from "node:http"
import { inspect } from "node:util"
import { expect, it } from "@effect/vitest"
import { Chain, Listener, MemoryStore, RpcPool, Supervision } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import * as TestChain from "chainwarden/TestChain"
import { Context, Effect, Layer, Logger, LogLevel } from "effect"
import { abi, address, get, paid, until } from "./support.js"

const keyed = (scheme: string, port: number) => [
  `${scheme}://127.0.0.1:${port}/v3/SECRET-in-path`,
  `${scheme}://127.0.0.1:${port}/?apikey=SECRET-in-query`,
  `${scheme}://SECRET-user:SECRET-password@127.0.0.1:${port}`,
]

/** A node that says who it is, and answers all else with an error that repeats the URL and the login it was given. */
const talkative = Effect.acquireRelease(
  Effect.async<any>((resume) => {
    const server = createServer(async (request, response) => {
      const login = Buffer.from(request.headers.authorization?.slice(6) ?? "", "base64")
      const message = `cannot serve ${request.url} for ${login}`
      const text = Buffer.concat(await request.toArray()).toString()
      if (text === "") return response.writeHead(500, message).end(message)
      const { id, method } = JSON.parse(text)
      const answer = method === "eth_chainId" ? { result: "0x5" } : { error: { code: -32000, message, data: message } }
      response.end(JSON.stringify({ jsonrpc: "2.0", id, ...answer }))
    })
    server.listen(0, "127.0.0.1", () => resume(Effect.succeed(server)))
  }),
  (server) => Effect.sync(() => server.close().closeAllConnections()),
)

/** All that a status server shows. The page draws nothing but its feed. */
const shownBy = (url: string) =>
  Effect.forEach(["", "page/feed", "status", "ready", "health", "metrics"], (path) => get(`${url}/${path}`)).pipe(
    Effect.map((replies) => replies.map(({ body }) => body).join("\n")),
  )

const base = Layer.merge(MemoryStore.layer, Supervision.layer())

it.scopedLive("keeps a key in a URL's path, query or userinfo out of logs, errors, metrics and the page", () => {
  const logs: Array<string> = []
  const logger = Logger.map(Logger.jsonLogger, (line) => void logs.push(line))
  return Effect.gen(function* () {
    const { port } = (yield* talkative).address()
    const chain = Chain.layer({
      endpoints: [...keyed("http", port), ...keyed("ws", port)],
      retryFor: 200,
      pollInterval: 20,
    })
    const context = yield* Layer.merge(
      StatusServer.layer({ port: 0, pollInterval: 20, stalledAfter: 20, gracePeriod: 0 }),
      Listener.layer({ name: "keyed", address, abi }),
    ).pipe(Layer.provideMerge(chain), Layer.provide(base), Layer.build)
    const { url, status } = Context.get(context, StatusServer.StatusServer)
    yield* until(
      status,
      (now) => now.alarms.length > 0 && now.chains[0]!.endpoints.every((one) => one.lastError || one.calls > 2),
    )

    const client = yield* Effect.provide(Chain.client, context)
    const errors = [
      yield* Effect.flip(Effect.provide(RpcPool.request("eth_gasPrice", []), context)),
      yield* Effect.promise(() => client.getGasPrice().catch((error) => error)),
    ]
    const everything = [yield* shownBy(url), logs.join("\n"), inspect(errors, { depth: 20, showHidden: true })]
    for (const text of everything) {
      expect(text).toContain(`127.0.0.1:${port}`)
      expect(text).not.toMatch(/SECRET-/i)
      expect(text).not.toContain(btoa("SECRET-user:SECRET-password"))
    }
  }).pipe(Logger.withMinimumLogLevel(LogLevel.All), Effect.provide(Logger.replace(Logger.defaultLogger, logger)))
})

it.scopedLive("keeps the URLs that a handler's own error quotes off the page", () =>
  Effect.gen(function* () {
    const chain = yield* TestChain.make()
    yield* Effect.zipRight(chain.emit(paid(1n)), chain.mine())
    const handler = () => Effect.fail(new Error(`Request failed. URL: ${keyed("https", 1).join(" or ")}`))
    const context = yield* Layer.merge(
      StatusServer.layer({ port: 0, pollInterval: 20 }),
      Listener.layer({ name: "quoting", address, abi, fromBlock: 0, handler }),
    ).pipe(Layer.provide(TestChain.layer(chain)), Layer.provide(base), Layer.build)
    const { url } = Context.get(context, StatusServer.StatusServer)
    yield* until(get(`${url}/page/feed`), ({ body }) => body.includes("Request failed"))
    const shown = yield* shownBy(url)
    expect(shown).toContain("URL: https://127.0.0.1:1/… or https://127.0.0.1:1/… or https://127.0.0.1:1")
    expect(shown).not.toContain("SECRET-")
  }).pipe(Logger.withMinimumLogLevel(LogLevel.None)),
)
