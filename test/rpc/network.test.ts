import { inspect } from "node:util"
import { gzipSync } from "node:zlib"
import { describe, expect, it } from "@effect/vitest"
import { Cause, Config, ConfigProvider, Effect, Layer, Metric, Redacted, Schema, Stream, Tracer } from "effect"
import * as Supervision from "../../src/internal/supervision/api.js"
import * as RpcPool from "../../src/RpcPool.js"
import * as Subscription from "../../src/Subscription.js"
import { collect, eventually, refusal, serve, start } from "./support.js"

const connected = (scheme: "http" | "ws", options = {}) =>
  Effect.gen(function* () {
    const server = yield* serve()
    const rpc = yield* start({ endpoints: [{ url: server[scheme], name: "n" }], ...options })
    yield* eventually(() => rpc.status().state === "up")
    const once = (method: string, ...params: Array<unknown>) => rpc.request(method, params, { endpoint: "n" })
    return { ...server, rpc, once }
  })

describe("HTTP", () => {
  it.scopedLive("keeps its socket alive, and reads gzip, a byte-order mark and text beyond ASCII", () =>
    Effect.gen(function* () {
      const { hooks, requests, once } = yield* connected("http")
      hooks.respond = ({ id }, response) =>
        response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(`\ufeff{"id":${id},"result":"é😀"}`))
      expect([yield* once("a"), yield* once("b")]).toEqual(["é😀", "é😀"])
      expect(new Set(requests.map(({ socket }) => socket)).size).toBe(1)
    }),
  )

  it.scopedLive.each([
    { status: 502, body: "<html>Bad Gateway</html>", reason: "malformed-reply" },
    { status: 200, body: '{"id":2,"result":["a', reason: "malformed-reply" },
    { status: 200, body: "", reason: "malformed-reply" },
    { status: 200, body: '{"id":77,"result":1}', reason: "malformed-reply" },
    { status: 200, body: "[".repeat(1e5) + "]".repeat(1e5), reason: "malformed-reply" },
    { status: 500, body: '{"id":2,"result":1}', reason: "malformed-reply" },
    { status: 301, body: "", reason: "malformed-reply" },
    { status: 504, body: "<html>", reason: "timeout" },
    { status: 429, body: "slow down", reason: "rate-limited" },
    {
      status: 403,
      body: JSON.stringify({ id: 2, ...refusal("rpc method is not whitelisted") }),
      reason: "method-unsupported",
    },
    { status: 413, body: JSON.stringify({ id: null, ...refusal("limited to a 10 range") }), reason: "range-too-large" },
  ])("reads bad reply %# (status $status) as $reason, and stays up", ({ status, body, reason }) =>
    Effect.gen(function* () {
      const { hooks, once, rpc } = yield* connected("http")
      hooks.respond = ({ method }, response) => method === "eth_getLogs" && response.writeHead(status).end(body)
      expect(yield* Effect.flip(once("eth_getLogs"))).toMatchObject({ reason })
      expect(yield* once("echo", 1)).toBe(1)
      expect(rpc.events).toHaveLength(1)
    }),
  )

  it.scopedLive("gets every call through when one reply in five is spoilt", () =>
    Effect.gen(function* () {
      const { hooks, rpc } = yield* connected("http")
      let count = 0
      hooks.respond = (_call, response) => {
        if (++count % 5 !== 0) return false
        if (count % 10 === 0) return response.writeHead(502).end("<html>")
        response.writeHead(200, { "content-length": 99 }).write('{"id":', () => response.destroy())
        return true
      }
      const numbers = [...Array(200).keys()]
      expect(yield* Effect.forEach(numbers, (number) => rpc.request("echo", [number]), { concurrency: 4 })).toEqual(
        numbers,
      )
      expect(rpc.events).toHaveLength(1)
    }),
  )

  it.scopedLive.each(["plain", "gzip"])("stops reading a %s reply at the limit on its size", (form) =>
    Effect.gen(function* () {
      const { hooks, once } = yield* connected("http", { maxReplyBytes: 10_000 })
      const body = Buffer.alloc(1e6, " ")
      let closed = false
      hooks.respond = (_call, response) => {
        response
          .on("close", () => (closed = true))
          .writeHead(200, form === "gzip" ? { "content-encoding": "gzip" } : {})
        response.write(form === "gzip" ? gzipSync(body) : body)
        return true
      }
      expect(yield* Effect.flip(once("eth_getLogs"))).toMatchObject({ reason: "too-many-results" })
      yield* eventually(() => closed)
    }),
  )

  it.scopedLive("retries a stale socket at once, but never an eth_sendTransaction", () =>
    Effect.gen(function* () {
      const { hooks, once, rpc, requests } = yield* connected("http")
      const stale = requests[0]!.socket
      hooks.respond = ({ method }, _response, { socket }) =>
        (socket === stale || method === "eth_sendTransaction") && socket.destroy()
      expect(yield* once("echo", 1)).toBe(1)
      expect(rpc.status().failures).toBe(0)
      expect(yield* Effect.flip(rpc.request("eth_sendTransaction"))).toMatchObject({ reason: "connection" })
      expect(requests).toHaveLength(4)
    }),
  )

  it.scopedLive("waits out Retry-After", () =>
    Effect.gen(function* () {
      const { hooks, rpc } = yield* connected("http")
      const times: Array<number> = []
      hooks.respond = (_call, response) =>
        times.push(Date.now()) === 1 && response.writeHead(429, { "retry-after": "2" }).end()
      expect(yield* rpc.request("echo", [1])).toBe(1)
      expect(times[1]! - times[0]!).toBeGreaterThanOrEqual(2000)
    }),
  )

  it.scopedLive.each(["dropped", "garbled"])("goes down when all calls are %s, and is probed back", (fault) =>
    Effect.gen(function* () {
      const { hooks, rpc } = yield* connected("http")
      hooks.respond = (_call, response) => (fault === "dropped" ? response.destroy() : response.writeHead(502).end())
      const call = yield* Effect.fork(rpc.request("echo", [1]))
      yield* eventually(() => rpc.status().state === "down")
      hooks.respond = () => false
      expect(yield* call).toBe(1)
    }),
  )

  it.scopedLive("cannot subscribe, and says so", () =>
    Effect.gen(function* () {
      const { rpc } = yield* connected("http")
      const error = yield* Effect.flip(Stream.runDrain(rpc.provide(Subscription.newHeads())))
      expect(error.message).toContain("subscriptions need a WebSocket or IPC endpoint")
    }),
  )
})

describe("WebSocket", () => {
  it.scopedLive("reports the close code, and subscribes again", () =>
    Effect.gen(function* () {
      const { node, rpc } = yield* connected("ws")
      const heads = yield* collect(rpc.provide(Subscription.newHeads()))
      for (const [at, code] of [1006, 4001].entries()) {
        yield* eventually(() => node.subscribed[0] === 1)
        node.mine()
        yield* eventually(() => heads.length > at)
        node.drop({ code, detail: "bye" })
      }
      yield* eventually(() => rpc.events.length === 5)
      expect(rpc.events.flatMap((event) => (event._tag === "Close" ? event.code : []))).toEqual([1006, 4001])
    }),
  )

  it.scopedLive.each(["node", "pool"])(
    "fails eth_getLogs as too-many-results when the %s finds a message too large",
    (who) =>
      Effect.gen(function* () {
        const { node, once, rpc } = yield* connected("ws", { maxReplyBytes: 10_000 })
        node.on("other", () => "hold")
        node.on("eth_getLogs", () => {
          if (who === "pool") return { result: "x".repeat(20_000) }
          node.drop({ code: 1009, detail: "" })
          return "hold"
        })
        const errors = yield* Effect.all([Effect.flip(once("other")), Effect.flip(once("eth_getLogs"))], {
          concurrency: 2,
        })
        expect(errors).toMatchObject([{ reason: "connection" }, { reason: "too-many-results" }])
        expect(yield* rpc.request("echo", [1])).toBe(1)
      }),
  )

  it.scopedLive("stops the program when the handshake refuses the key", () =>
    Effect.gen(function* () {
      const { hooks, ws } = yield* serve()
      hooks.upgrade = () => 401
      const error = yield* Effect.flip(Supervision.launch(RpcPool.layer({ endpoints: [ws] })))
      expect(error.message).toContain("it refuses the key (HTTP 401")
    }),
  )
})

it.scopedLive("layerConfig reads a redacted URL, and closing the layer closes the socket", () =>
  Effect.gen(function* () {
    const { node, ws } = yield* serve()
    const layer = RpcPool.layerConfig({ endpoints: Config.array(Config.redacted(), "RPC") })
    const height = yield* RpcPool.request("eth_blockNumber").pipe(
      Effect.provide(Layer.provide(layer, Supervision.layer())),
      Effect.withConfigProvider(ConfigProvider.fromMap(new Map([["RPC", ws]]))),
    )
    expect(height).toBe("0x1")
    yield* eventually(() => node.sockets.size === 0)
  }),
)

describe.each(["http", "ws"])("keys over %s", (scheme) => {
  const keys = ["PathKey0123456789", "Query+Key/98765", "UserName42", "pa$$:w0rd", "HeaderKey555", "k3y"]
  const basic = Buffer.from(`${keys[2]}:${keys[3]}`).toString("base64")

  it.scopedLive("are sent, and shown nowhere although the node echoes them", () =>
    Effect.gen(function* () {
      const spans: Array<Tracer.Span> = []
      const native = yield* Effect.tracer
      const span: Tracer.Tracer["span"] = (...args) => {
        spans.push(native.span(...args))
        return spans.at(-1)!
      }
      yield* Effect.withTracerScoped(Tracer.make({ span, context: (run) => run() }))
      const { node, host, requests } = yield* serve()
      const [path, query, user, password, header, short] = keys.map(encodeURIComponent)
      const url = `${scheme}://${user}:${password}@${host}/v3/${path}?apikey=${query}&${short}`
      const rpc = yield* start({ endpoints: [{ url: Redacted.make(url), headers: { "X-Key": `Bearer ${header}` } }] })
      yield* rpc.request("echo")
      expect(requests[0]).toMatchObject({
        url: `/v3/${path}?apikey=${query}&${short}`,
        headers: { authorization: `Basic ${basic}`, "x-key": `Bearer ${header}` },
      })

      const echo = `\u001b[2J${url} ${keys.join(" ")} ${keys[0]!.toLowerCase()} ${basic}`
      node.on("refused", () => refusal(`${"x".repeat(380)} ${echo}`, -32000, { [keys[0]!]: [echo] }))
      node.on("wrong", () => ({ result: echo }))
      const endpoint = rpc.status().name
      const causes = [
        yield* Effect.cause(rpc.request("refused")),
        yield* Effect.cause(rpc.request("wrong", [], { endpoint, schema: Schema.Number })),
        yield* Effect.cause(rpc.request("echo", [], { endpoint: url })),
      ]
      node.script = () => refusal(`Unauthorized: ${echo}`)
      node.drop({ code: 4000, detail: keys.join(" ") })
      yield* rpc.reconnect()
      causes.push(yield* Effect.cause(Effect.provide(Supervision.join, rpc.root)))

      const tree = yield* Effect.provide(Supervision.tree, rpc.root)
      const traces = spans.map(({ name, attributes, status }) => ({ name, attributes, status }))
      const all = [
        causes,
        causes.map((cause) => Cause.pretty(cause)),
        rpc.logs,
        rpc.events,
        rpc.status(),
        rpc.pool,
        tree,
        traces,
      ]
      const shown = inspect([all, Metric.unsafeSnapshot()], { depth: 12, maxStringLength: null, maxArrayLength: null })
      expect(shown).toContain("it refuses the key (Unauthorized: ")
      expect(spans.filter(({ attributes }) => attributes.get("rpc.method") === "refused")).toHaveLength(1)
      for (const key of [...keys, basic, query!, password!])
        expect(shown.toLowerCase()).not.toContain(key.toLowerCase())
      expect(causes.map((cause) => Cause.pretty(cause)).join()).not.toContain("\u001b")
    }),
  )
})
