/** Replies that look like one thing and are another: a result that is not whole, and a refusal that will pass. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Either, Fiber } from "effect"
import { advance, eventually, over, refusal, ScriptedNode, serve, start } from "./support.js"

const call = (method, ...params) => ({ method, params, decode: Either.right })

describe.each(["http", "ws"])("a streamed result over %s", (kind) => {
  it.scopedLive.each([1, 5000])("of %i items counts only if it is complete", (length) =>
    Effect.gen(function* () {
      const server = yield* serve()
      const result = Array.from({ length }, (_, at) => ({ at, pad: "x".repeat(50) }))
      server.node.on("eth_getLogs", ({ params }) => ({ result, _streamStatus: params[0] }))
      const rpc = yield* start({ endpoints: [server[kind]] })
      yield* eventually(() => rpc.status().state === "up")
      for (const beforeParsing of [undefined, Effect.void]) {
        const ask = (status) =>
          Effect.match(rpc.pool.endpoints[0].call({ ...call("eth_getLogs", status), beforeParsing }), {
            onFailure: ({ reason }) => reason,
            onSuccess: ({ value }) => value.length,
          })
        const answers = yield* Effect.forEach(["truncated", "timeout", "cancelled", "failed", 7, "complete"], ask)
        expect(answers).toEqual(["too-many-results", "timeout", "timeout", "timeout", "timeout", length])
      }
    }),
  )
})

describe("a refusal", () => {
  it.scopedLive.each([
    [403, "<html>Forbidden</html>"],
    [401, '{"message":"Unauthorized"}'],
  ])("by an HTTP gateway with %i delays a call, and does not fail it", ([status, body]) =>
    Effect.gen(function* () {
      const { hooks, http } = yield* serve()
      const rpc = yield* start({ endpoints: [http] })
      yield* eventually(() => rpc.status().state === "up")
      hooks.respond = (_, response) => response.writeHead(status).end(body)
      const asked = yield* Effect.fork(rpc.pool.call(call("echo", 5)))
      yield* eventually(() => rpc.events.some(({ _tag }) => _tag === "Error"))
      expect(rpc.status()).toMatchObject({ state: "down", lastError: expect.stringContaining(`HTTP ${status}`) })
      hooks.respond = () => false
      expect(yield* Fiber.join(asked)).toBe(5)
    }),
  )

  /** A node whose handshake is answered with `gate.status`, while that is set. */
  const gated = (status) =>
    Effect.gen(function* () {
      const [node, gate] = [new ScriptedNode(), { status }]
      const open = (receive) =>
        gate.status ? Effect.fail({ detail: "refused", httpStatus: gate.status }) : node.transport.open(receive)
      const rpc = yield* start({ endpoints: [{ name: "gated", transport: { open } }, ...over(new ScriptedNode())] })
      return { node, gate, rpc }
    })

  it.scoped.each([401, 403])("of the handshake with %i never sets aside an endpoint that has worked", (status) =>
    Effect.gen(function* () {
      const { node, gate, rpc } = yield* gated(undefined)
      gate.status = status
      node.drop()
      yield* advance(120_000, 2000)
      expect(rpc.status().state).toBe("down")
      gate.status = undefined
      yield* advance(6000, 500)
      expect(rpc.status().state).toBe("up")
    }),
  )

  it.scoped("with 403 from the start is blamed on the key only once it has lasted", () =>
    Effect.gen(function* () {
      const { rpc } = yield* gated(403)
      yield* advance(8000, 500)
      expect(rpc.status().state).toBe("down")
      yield* advance(10_000, 500)
      expect(rpc.status().state).toBe("set-aside")
    }),
  )

  it.scoped("of a key that has worked, in the node's own words, sets it aside once it has lasted", () =>
    Effect.gen(function* () {
      const { node, rpc } = yield* gated(undefined)
      node.script = () => refusal("invalid api key")
      node.drop()
      yield* advance(8000, 500)
      expect(rpc.status().state).toBe("down")
      yield* advance(10_000, 500)
      expect(rpc.status().state).toBe("set-aside")
    }),
  )
})
