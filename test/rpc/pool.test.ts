import { describe, expect, it } from "@effect/vitest"
import { Effect, Either, Fiber, Metric, Schema, TestClock } from "effect"
import * as Supervision from "../../src/internal/supervision/api.js"
import * as RpcPool from "../../src/RpcPool.js"
import { advance, over, refusal, ScriptedNode, settle, start } from "./support.js"

const pair = () => [new ScriptedNode(), new ScriptedNode()] as const
const after = <A, E>(millis: number, effect: Effect.Effect<A, E>, step?: number) =>
  Effect.flatMap(Effect.fork(effect), (fiber) => Effect.zipRight(advance(millis, step), Fiber.join(fiber)))

describe("the chain id", () => {
  it.scoped("sets a stranger aside, loudly, and takes it back once it is mended", () =>
    Effect.gen(function* () {
      const [stranger, good] = [new ScriptedNode(5), new ScriptedNode()]
      const rpc = yield* start({ endpoints: over(stranger, good), chainId: 1 })
      expect(yield* rpc.request("echo", ["a"])).toBe("a")
      expect(rpc.states()).toEqual(["set-aside", "up"])
      expect(stranger.calls.map(({ method }) => method)).toEqual(["eth_chainId"])
      expect(rpc.logs.join()).toMatch(/level=ERROR.*n0 is set aside: it is on chain 5, not 1/)
      stranger.chainId = 1
      yield* advance(60_000, 5000)
      expect(rpc.states()).toEqual(["up", "up"])
    }),
  )

  it.effect("stops the program when every endpoint is set aside", () =>
    Effect.gen(function* () {
      const [stranger, locked] = [new ScriptedNode(5), new ScriptedNode()]
      locked.script = () => refusal("Unauthorized")
      const error = yield* Effect.flip(
        Supervision.launch(RpcPool.layer({ endpoints: over(stranger, locked), chainId: 1 })),
      )
      expect(error._tag).toBe("NoUsableEndpointError")
      expect(error.message).toContain("n0: it is on chain 5, not 1; n1: it refuses the key (Unauthorized)")
    }),
  )

  it.scoped.each([
    { delay: 1500, chainId: 7, states: ["up", "set-aside"] },
    { delay: 2500, chainId: 1, states: ["set-aside", "up"] },
  ])("is $chainId when the first listed answers after $delay ms", ({ delay, chainId, states }) =>
    Effect.gen(function* () {
      const [slow, quick] = [new ScriptedNode(7), new ScriptedNode()]
      slow.on("eth_chainId", () => "hold")
      const rpc = yield* start({ endpoints: over(slow, quick) })
      yield* advance(delay)
      slow.socket.send({ id: 1, result: "0x7" })
      yield* settle
      expect(yield* rpc.chainId).toBe(chainId)
      expect(rpc.states()).toEqual(states)
    }),
  )

  it.scoped("does not wait for an endpoint that is down, and is checked on each reconnect", () =>
    Effect.gen(function* () {
      const [dead, moved, good] = [...pair(), new ScriptedNode()]
      dead.reachable = false
      const rpc = yield* start({ endpoints: over(dead, moved, good) })
      expect(rpc.states()).toEqual(["down", "up", "up"])
      moved.chainId = 9
      moved.drop()
      yield* advance(300)
      expect(rpc.states()).toEqual(["down", "set-aside", "up"])
    }),
  )
})

describe("connections", () => {
  it.scoped("fail their calls when dropped, and come back after any outage", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("slow", () => "hold")
      const rpc = yield* start({ endpoints: over(node) })
      const call = yield* Effect.fork(Effect.flip(rpc.request("slow", [], { endpoint: "n0" })))
      yield* settle
      node.reachable = false
      node.drop()
      expect(yield* call).toMatchObject({ reason: "connection", endpoint: "n0" })
      yield* advance(600_000, 5000)
      expect(rpc.states()).toEqual(["down"])
      node.reachable = true
      yield* advance(5000)
      expect(rpc.states()).toEqual(["up"])
      expect(rpc.events.slice(0, 3)).toMatchObject([{ _tag: "Open" }, { _tag: "Close", code: 1006 }, { _tag: "Error" }])
      expect(rpc.events.at(-1)).toEqual({ _tag: "Open", endpoint: "n0" })
    }),
  )

  it.scoped("that drop as soon as they are made are redialled ever more slowly", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      yield* start({ endpoints: over(node) })
      for (let step = 0; step < 50; step++) {
        node.drop()
        yield* advance(100)
      }
      expect(node.named("eth_chainId").length).toBeLessThan(9)
    }),
  )

  it.scoped.each(["lasted", "served"])("that have %s are redialled at once, however often they drop", (how) =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: over(node) })
      for (let drops = 0; drops < 10; drops++) {
        yield* how === "lasted" ? advance(600) : rpc.request("echo")
        node.drop()
        yield* advance(150, 50)
        expect(rpc.states()).toEqual(["up"])
      }
    }),
  )

  it.scoped("are found half open within a heartbeat and three seconds, even with every slot taken", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: [{ transport: node.transport, concurrency: 1 }] })
      node.socket.frozen = true
      const call = yield* Effect.fork(rpc.request("echo", ["a"]))
      yield* advance(12_900)
      expect(rpc.states()).toEqual(["up"])
      yield* advance(300)
      expect(yield* call).toBe("a")
      expect(rpc.events.map(({ _tag }) => _tag)).toEqual(["Open", "Close", "Open"])
    }),
  )

  it.scoped("cost no heartbeat while traffic flows, and one a beat when idle", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: over(node) })
      yield* Effect.repeatN(Effect.zipRight(advance(9000, 1000), rpc.request("echo")), 5)
      expect(node.named("eth_blockNumber")).toHaveLength(0)
      yield* advance(30_000, 1000)
      expect(node.named("eth_blockNumber")).toHaveLength(3)
    }),
  )

  it.scoped("with no heartbeat are tested only after a timeout", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: over(node), heartbeat: false, attemptTimeout: "2 seconds" })
      yield* advance(600_000, 60_000)
      expect(node.calls).toHaveLength(1)
      node.socket.frozen = true
      expect(yield* after(5000, rpc.request("echo", ["a"]))).toBe("a")
    }),
  )

  it.scoped("stay up through timeouts of wide queries, which are reported as slow once", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("eth_getLogs", () => "hold")
      const rpc = yield* start({ endpoints: over(node), attemptTimeout: "6 seconds" })
      const wide = Effect.flip(rpc.request("eth_getLogs", [], { endpoint: "n0" }))
      const errors = yield* after(6100, Effect.all(Array(10).fill(wide), { concurrency: "unbounded" }))
      expect(errors).toMatchObject(Array(10).fill({ reason: "timeout" }))
      expect(rpc.events).toHaveLength(1)
      expect(rpc.logs.filter((line) => line.includes("Slow query: eth_getLogs took 6000 ms on n0"))).toHaveLength(1)
    }),
  )

  it.scoped("reconnect by hand, at once and with no restart", () =>
    Effect.gen(function* () {
      const [a, b] = pair()
      const rpc = yield* start({ endpoints: over(a, b) })
      yield* Effect.zipRight(rpc.reconnect("n1"), settle)
      expect([a, b].map((node) => node.named("eth_chainId").length)).toEqual([1, 2])
      yield* Effect.zipRight(rpc.reconnect(), settle)
      expect([a, b].map((node) => node.named("eth_chainId").length)).toEqual([2, 3])
      expect(rpc.states()).toEqual(["up", "up"])
      expect((yield* Effect.flip(rpc.reconnect("n2"))).message).toContain("n0, n1")
    }),
  )
})

describe("replies on a socket", () => {
  const threeOpenCalls = Effect.gen(function* () {
    const node = new ScriptedNode()
    node.on("open", () => "hold")
    const rpc = yield* start({ endpoints: over(node), attemptTimeout: "1 second" })
    const call = Effect.merge(
      Effect.mapError(rpc.request("open", [], { endpoint: "n0" }), (error: any) => error.reason),
    )
    const results = yield* Effect.fork(Effect.all([call, call, call], { concurrency: "unbounded" }))
    yield* settle
    return { rpc, send: node.socket.send, ids: node.named("open").map(({ id }) => id), results }
  })

  it.scoped("are matched by id, and a missing one fails alone", () =>
    Effect.gen(function* () {
      const { send, ids, results } = yield* threeOpenCalls
      send([
        { id: String(ids[2]), result: "third" },
        { id: 999, result: "stray" },
        { id: ids[0], result: "first" },
      ])
      yield* advance(1000)
      expect(yield* results).toEqual(["first", "timeout", "third"])
    }),
  )

  it.scoped("all fail on an error without an id", () =>
    Effect.gen(function* () {
      const { send, results } = yield* threeOpenCalls
      send({ id: null, ...refusal("execution reverted") })
      expect(yield* results).toEqual(Array(3).fill("malformed-reply"))
    }),
  )

  it.scoped("that are bad count against the endpoint, and an error wins over a result", () =>
    Effect.gen(function* () {
      const { rpc, send, ids, results } = yield* threeOpenCalls
      for (const junk of ["", "null", "<html>", "{}"]) send(junk)
      send(`{"jsonrpc":"2.0","id":${ids[0]},"result":[{"a`)
      send({ id: ids[1] })
      send({ id: ids[2], result: null, ...refusal("header not found") })
      expect(yield* results).toEqual(["malformed-reply", "malformed-reply", "block-not-available-yet"])
      yield* settle
      expect(rpc.status()).toMatchObject({ state: "up", failures: 6 })
    }),
  )
})

describe("failover", () => {
  it.scoped("avoids an endpoint that answers wrongly, and returns to it later", () =>
    Effect.gen(function* () {
      const [a, b] = pair()
      a.on("count", () => ({ result: { not: "a number" } }))
      const rpc = yield* start({ endpoints: over(a, b) })
      const count = rpc.request("count", ["7"], { schema: Schema.NumberFromString })
      expect(yield* Effect.all([count, count, count])).toEqual([7, 7, 7])
      expect(a.named("count")).toHaveLength(1)
      yield* advance(120_000, 10_000)
      a.on("count", () => undefined)
      yield* Effect.all([count, count], { concurrency: 2 })
      expect(a.named("count").length).toBeGreaterThan(1)
    }),
  )

  it.scoped("prefers the quicker endpoint", () =>
    Effect.gen(function* () {
      const [far, near] = pair()
      far.on("eth_chainId", () => "hold")
      const rpc = yield* start({ endpoints: over(far, near), chainId: 1 })
      yield* advance(300)
      far.socket.send({ id: 1, result: "0x1" })
      yield* settle
      expect(rpc.pool.ranked().map(({ name }) => name)).toEqual(["n1", "n0"])
    }),
  )

  it.scoped.each([
    { message: "pruned history unavailable", reason: "history-pruned", calls: [1, 1] },
    { message: "Method not found", reason: "method-unsupported", calls: [1, 1] },
    { message: "what?", reason: "unknown", calls: [1, 1] },
    { message: "execution reverted", reason: "execution-reverted", calls: [1, 0] },
    { message: "nonce too low", reason: "nonce-too-low", calls: [1, 0] },
  ])("fails as $reason after $calls calls", ({ message, reason, calls }) =>
    Effect.gen(function* () {
      const nodes = pair()
      for (const node of nodes) node.on("ask", () => refusal(message))
      const rpc = yield* start({ endpoints: over(...nodes) })
      expect(yield* Effect.flip(rpc.request("ask"))).toMatchObject({ reason, detail: message })
      expect(nodes.map((node) => node.named("ask").length)).toEqual(calls)
    }),
  )

  it.scoped("finds the endpoint that holds a filter, and names a lost one", () =>
    Effect.gen(function* () {
      const [other, holder] = pair()
      other.on("eth_getFilterChanges", () => refusal("filter not found"))
      holder.on("eth_getFilterChanges", ({ params }) =>
        params[0] === "0x1" ? { result: [] } : refusal("filter not found"),
      )
      const rpc = yield* start({ endpoints: over(other, holder) })
      expect(yield* rpc.request("eth_getFilterChanges", ["0x1"])).toEqual([])
      expect(yield* Effect.flip(rpc.request("eth_getFilterChanges", ["0x2"]))).toMatchObject({
        reason: "filter-not-found",
      })
    }),
  )

  it.scoped("finds pruned history on another endpoint", () =>
    Effect.gen(function* () {
      const [pruned, archive] = pair()
      pruned.on("ask", () => refusal("pruned history unavailable", 4444))
      const rpc = yield* start({ endpoints: over(pruned, archive) })
      expect(yield* rpc.request("ask", [255n])).toBe("0xff")
    }),
  )

  it.scoped("resends eth_sendTransaction only when it certainly had no effect", () =>
    Effect.gen(function* () {
      const [a, b] = pair()
      a.on("eth_sendTransaction", () => refusal("rate limited"))
      b.on("eth_sendTransaction", () => {
        b.drop()
        return "hold"
      })
      const rpc = yield* start({ endpoints: over(a, b) })
      expect(yield* Effect.flip(rpc.request("eth_sendTransaction"))).toMatchObject({
        reason: "connection",
        endpoint: "n1",
      })
      expect([a, b].map((node) => node.named("eth_sendTransaction").length)).toEqual([1, 1])
    }),
  )

  it.scoped("does not call a transaction unprocessed when an earlier attempt may have got through", () =>
    Effect.gen(function* () {
      const [a, b] = pair()
      a.on("eth_sendRawTransaction", () => {
        a.reachable = false
        a.drop()
        return "hold"
      })
      b.on("eth_sendRawTransaction", () => refusal("Method not found"))
      const rpc = yield* start({ endpoints: over(a, b) })
      const send = after(100, Effect.flip(rpc.request("eth_sendRawTransaction", ["0x01"])))
      expect(yield* send).toMatchObject({ reason: "method-unsupported", endpoint: "n1", unprocessed: false })
      expect(yield* send).toMatchObject({ reason: "method-unsupported", unprocessed: true })
    }),
  )

  it.scoped("waits a bounded time for an endpoint to be up", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.reachable = false
      const rpc = yield* start({ endpoints: over(node), retryFor: "5 seconds" })
      expect((yield* after(5000, Effect.flip(rpc.request("echo")))).message).toContain(
        "no endpoint is up (n0: refused)",
      )
      node.reachable = true
      expect(yield* after(5000, rpc.request("echo", [1]))).toBe(1)
    }),
  )
})

describe("a request's timeout", () => {
  it.scoped("bounds its retries and its wait for an endpoint, and says why none answered", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("busy", () => refusal("rate limited"))
      const rpc = yield* start({ endpoints: over(node) })
      const busy = Effect.flip(rpc.request("busy", [], { timeout: "3 seconds" }))
      expect(yield* after(3000, busy)).toMatchObject({ reason: "timeout", detail: "no answer within 3000 ms" })
      expect(node.named("busy").length).toBeGreaterThan(1)
      node.reachable = false
      node.drop()
      expect((yield* after(3000, Effect.uninterruptible(busy))).message).toContain("no endpoint is up (n0: refused)")
    }),
  )

  it.scoped.each([undefined, "n0"])("lets a two-minute trace through in one attempt (endpoint: %s)", (endpoint) =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("trace_block", () => "hold")
      const rpc = yield* start({ endpoints: over(node) })
      const trace = yield* Effect.fork(rpc.request("trace_block", [], { timeout: "3 minutes", endpoint }))
      yield* advance(120_000, 5000)
      expect(node.named("trace_block")).toHaveLength(1)
      node.socket.send({ id: node.named("trace_block")[0]!.id, result: "traced" })
      expect(yield* trace).toBe("traced")
    }),
  )

  it.scoped.each([
    { timeout: 5000, wait: 2500 },
    { timeout: 120_000, wait: 30_000 },
  ])("of $timeout ms is not all spent on an endpoint that sits on the call", ({ timeout, wait }) =>
    Effect.gen(function* () {
      const [stuck, good] = pair()
      stuck.on("echo", () => "hold")
      stuck.on("eth_call", () => "hold")
      good.on("eth_call", () => refusal("execution reverted", 3))
      const rpc = yield* start({ endpoints: over(stuck, good) })
      const calls = [rpc.request("echo", ["a"], { timeout }), rpc.request("eth_call", [], { timeout })]
      const answers = []
      for (const call of calls) answers.push(yield* after(wait * 2, Effect.merge(call), wait / 5))
      expect(answers).toMatchObject(["a", { reason: "execution-reverted" }])
      expect(stuck.named("echo")).toHaveLength(1)
    }),
  )

  it.scoped("keeps a slow attempt going while it asks elsewhere, and asks for no second transaction", () =>
    Effect.gen(function* () {
      const [slow, other] = pair()
      slow.on("trace_block", () => "hold")
      slow.on("eth_sendTransaction", () => "hold")
      other.on("trace_block", () => refusal("Method not found", -32601))
      const rpc = yield* start({ endpoints: over(slow, other) })
      const send = Effect.flip(rpc.request("eth_sendTransaction", [], { timeout: "5 seconds" }))
      expect(yield* after(5000, send)).toMatchObject({ reason: "timeout" })
      expect(other.named("eth_sendTransaction")).toEqual([])
      const trace = yield* Effect.fork(rpc.request("trace_block", [], { timeout: "3 minutes" }))
      yield* advance(120_000, 5000)
      slow.socket.send({ id: slow.named("trace_block")[0]!.id, result: "traced" })
      expect(yield* trace).toBe("traced")
    }),
  )
})

it.scoped("a request to a named endpoint waits for its first connection", () =>
  Effect.gen(function* () {
    const node = new ScriptedNode()
    node.on("eth_chainId", () => "hold")
    const rpc = yield* start({ endpoints: over(node) })
    const call = yield* Effect.fork(rpc.request("echo", ["a"], { endpoint: "n0" }))
    yield* settle
    node.socket.send({ id: 1, result: "0x1" })
    expect(yield* call).toBe("a")
  }),
)

it.scoped("an endpoint that is stopped while it connects is down, and keeps no call waiting", () =>
  Effect.gen(function* () {
    const node = new ScriptedNode()
    node.on("eth_chainId", () => "hold")
    const rpc = yield* start({ endpoints: over(node) })
    const call = yield* Effect.fork(Effect.flip(rpc.request("echo", [], { endpoint: "n0" })))
    yield* Effect.provide(Supervision.terminate("rpc/endpoint:n0"), rpc.root)
    expect(rpc.states()).toEqual(["down"])
    expect(yield* call).toMatchObject({ reason: "connection", unprocessed: true })
  }),
)

describe("limits", () => {
  it.scoped("serve calls in order, and the wait is no part of the timeout", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: [{ transport: node.transport, rateLimit: 2 }], attemptTimeout: "1 second" })
      const numbers = [1, 2, 3, 4, 5, 6]
      const call = (number: number) => Effect.zip(rpc.request("echo", [number]), TestClock.currentTimeMillis)
      const results = yield* after(3000, Effect.forEach(numbers, call, { concurrency: "unbounded" }))
      expect(results).toEqual(numbers.map((number) => [number, number * 500]))
    }),
  )

  it.scoped("cap the calls under way, and free the slots of interrupted ones", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("slow", () => "hold")
      const rpc = yield* start({ endpoints: [{ transport: node.transport, concurrency: 2 }] })
      const calls = yield* Effect.forEach([0, 1, 2, 3, 4], (at) => Effect.fork(rpc.request("slow", [at])))
      yield* settle
      expect([node.named("slow").length, rpc.status().inFlight]).toEqual([2, 5])
      yield* Effect.zipRight(Fiber.interruptAll([calls[2]!, calls[0]!]), settle)
      expect(node.named("slow").map(({ params }) => params[0])).toEqual([0, 1, 3])

      yield* Fiber.interruptAll(calls)
      expect(rpc.status().inFlight).toBe(0)
    }),
  )

  it.scoped("fail the waiting calls at once when the endpoint goes down", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("slow", () => "hold")
      const rpc = yield* start({ endpoints: [{ transport: node.transport, concurrency: 1 }] })
      const call = Effect.flip(rpc.pool.endpoints[0]!.call({ method: "slow", params: [], decode: Either.right }))
      const errors = yield* Effect.fork(Effect.all([call, call, call], { concurrency: "unbounded" }))
      yield* settle
      node.drop()
      expect((yield* errors).map(({ unprocessed }) => unprocessed)).toEqual([undefined, true, true])
    }),
  )

  it.scoped("learn a node's rate: 150 calls at 15 a second take under 13 s and draw few refusals", () =>
    Effect.gen(function* () {
      const [node, clock] = [new ScriptedNode(), yield* Effect.clock]
      let [recent, refused] = [[] as Array<number>, 0]
      node.script = () => {
        recent = recent.filter((at) => at > clock.unsafeCurrentTimeMillis() - 1000)
        if (recent.length < 15) return void recent.push(clock.unsafeCurrentTimeMillis())
        refused++
        return refusal("Too Many Requests", 429)
      }
      const rpc = yield* start({ endpoints: over(node) })
      const all = yield* Effect.fork(Effect.all(Array(150).fill(rpc.request("echo")), { concurrency: 16 }))
      yield* advance(13_000, 20)
      expect(all.unsafePoll()).toMatchObject({ _tag: "Success" })
      expect(refused).toBeLessThan(25)
      expect(rpc.status().concurrency).toBeLessThan(16)
      yield* advance(70_000, 10_000)
      expect(rpc.status()).toMatchObject({ state: "up", concurrency: 16 })
    }),
  )
})

it.scoped("metrics count calls and misses, under a bounded set of labels", () =>
  Effect.gen(function* () {
    const rpc = yield* start({ endpoints: [{ transport: new ScriptedNode().transport, name: "metered" }] })
    for (let at = 0; at < 100; at++) yield* rpc.request(`my_method${at}`)
    rpc.pool.endpoints[0]!.noteMissed(3)
    const counts = (name: string) =>
      Metric.unsafeSnapshot()
        .filter(({ metricKey }) => metricKey.name === name && metricKey.tags.some(({ value }) => value === "metered"))
        .map(({ metricState }: any) => metricState.count)
    expect(counts("chainwarden_rpc_calls_total")).toHaveLength(65)
    expect(counts("chainwarden_rpc_call_duration_seconds").reduce((a, b) => a + b)).toBe(101)
    expect(counts("chainwarden_endpoint_missed_logs_total")).toEqual([3])
    expect(rpc.status()).toMatchObject({ calls: 101, missedLogs: 3 })
  }),
)
