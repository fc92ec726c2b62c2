import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Schema, Scope, Stream } from "effect"
import * as Subscription from "../../src/Subscription.js"
import { address, advance, collect, head, over, refusal, ScriptedNode, settle, start, word } from "./support.js"

const numbers = (heads: Array<Subscription.Head>) => heads.map(({ number }) => Number(number))
const log = (index: number, more = {}) => ({
  address: address(0xab),
  topics: [word(1)],
  data: "0x",
  blockNumber: "0x5",
  blockHash: word(5),
  transactionHash: word(9),
  transactionIndex: "0x0",
  logIndex: index,
  ...more,
})
const following = (options = {}, node = new ScriptedNode()) =>
  Effect.gen(function* () {
    const rpc = yield* start({ endpoints: over(node), ...options })
    return { node, rpc, heads: yield* collect(rpc.provide(Subscription.newHeads())) }
  })
const pushing = <A>(stream: Subscription.Subscription<A>, kind: string, results: Array<unknown>) =>
  Effect.gen(function* () {
    const node = new ScriptedNode()
    const rpc = yield* start({ endpoints: over(node) })
    const values = yield* collect(rpc.provide(stream))
    for (const result of results) node.push(kind, result)
    yield* settle
    return { values, rpc, params: node.named("eth_subscribe")[0]!.params }
  })

describe("kinds", () => {
  it.scoped("newHeads are typed, and a bad one counts against the endpoint", () =>
    Effect.gen(function* () {
      const results = [null, { ...head(1), hash: "0x1" }, { ...head(2), baseFeePerGas: "0x7" }]
      const { values, rpc } = yield* pushing(Subscription.newHeads(), "newHeads", results)
      expect(values).toMatchObject([
        { number: 2n, hash: word(2), parentHash: word(1), timestamp: 1n, baseFeePerGas: 7n },
      ])
      expect(rpc.status()).toMatchObject({
        failures: 2,
        lastError: "a newHeads notification is wrong: its hash is malformed",
      })
      expect(rpc.logs.filter((line) => line.includes("Ignoring bad notifications"))).toHaveLength(1)
    }),
  )

  it.scoped("logs pass the filter, and can be withdrawn and come back", () =>
    Effect.gen(function* () {
      const filter = { address: ` ${address(0xab).replace("ab", "AB")}`, topics: [word(1), null] }
      const results = [log(0), log(0), log(1, { address: address(2) }), log(0, { removed: true }), log(0)]
      const { values, params } = yield* pushing(Subscription.logs(filter), "logs", results)
      expect(params).toEqual(["logs", { address: [address(0xab)], topics: [[word(1)]] }])
      expect(values).toMatchObject([false, true, false].map((removed) => ({ blockNumber: 5n, logIndex: 0, removed })))
    }),
  )

  it.scoped("pending transactions come as hashes or whole", () =>
    Effect.gen(function* () {
      const whole = { hash: word(2), from: address(1), to: null, nonce: "0x1", value: word(3), gas: "0x4", input: "0x" }
      const hashes = yield* pushing(Subscription.newPendingTransactions(), "newPendingTransactions", [
        word(1),
        whole,
        7,
      ])
      expect(hashes.values).toEqual([word(1), word(2)])
      const full = yield* pushing(Subscription.newPendingTransactions({ full: true }), "newPendingTransactions", [
        word(1),
        whole,
      ])
      expect(full.params).toEqual(["newPendingTransactions", true])
      expect(full.values).toMatchObject([{ hash: word(2), to: null, nonce: 1, value: 3n, gas: 4n }])
    }),
  )

  it.scoped("syncing reads each node's form", () =>
    Effect.gen(function* () {
      const results = [
        { syncing: true, status: { CurrentBlock: 2, HighestBlock: 9 } },
        false,
        { currentBlock: "0x3" },
        "x",
        false,
      ]
      expect((yield* pushing(Subscription.syncing(), "syncing", results)).values).toEqual([
        { syncing: true, currentBlock: 2n, highestBlock: 9n },
        { syncing: false },
        { syncing: true, currentBlock: 3n },
        { syncing: false },
      ])
    }),
  )

  it.scoped("a custom kind is decoded by its Schema", () =>
    Effect.gen(function* () {
      const options = {
        kind: "aer_anchorConfirmed",
        params: [{ depth: 2 }],
        schema: Schema.Struct({ height: Schema.BigInt }),
      }
      const results = [{ height: "1" }, { height: true }, { height: "1" }]
      const plain = yield* pushing(Subscription.custom(options), options.kind, results)
      expect(plain.params).toEqual([options.kind, { depth: 2 }])
      expect(plain.values).toEqual([{ height: 1n }, { height: 1n }])
      const keyed = yield* pushing(
        Subscription.custom({ ...options, key: ({ height }) => `${height}` }),
        options.kind,
        results,
      )
      expect(keyed.values).toEqual([{ height: 1n }])
    }),
  )

  it.scoped.each([
    { options: { address: [] }, option: "address" },
    { options: { address: "0x12" }, option: "address" },
    { options: { topics: [null, "0x1"] }, option: "topics[1]" },
    { options: { topics: Array(5).fill(null) }, option: "topics" },
    { options: { capacity: 0 }, option: "capacity" },
  ])("refuses $options", ({ options, option }) =>
    Effect.gen(function* () {
      const rpc = yield* start({ endpoints: over(new ScriptedNode()) })
      expect(yield* Effect.flip(Stream.runDrain(rpc.provide(Subscription.logs(options))))).toMatchObject({ option })
    }),
  )
})

describe("a subscription", () => {
  it.scoped("merges endpoints without repeats, and outlives their sockets", () =>
    Effect.gen(function* () {
      const [a, b] = [new ScriptedNode(), new ScriptedNode()]
      const { heads } = yield* following({ endpoints: over(a, b) })
      for (const node of [a, b, b, a]) node.mine()
      a.drop()
      for (const node of [a, b]) node.mine()
      yield* advance(200)
      b.drop()
      a.mine()
      yield* settle
      expect(numbers(heads)).toEqual([2, 3, 4, 5])
    }),
  )

  it.scoped("loses no notification right behind, or just ahead of, its id", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("eth_subscribe", ({ id, socket }) => {
        const push = (number: number) => ({
          method: "eth_subscription",
          params: { subscription: "0xa", result: head(number) },
        })
        for (const message of [push(1), { id, result: "0xa" }, push(2)]) socket.send(message)
        return "hold"
      })
      expect(numbers((yield* following({}, node)).heads)).toEqual([1, 2])
    }),
  )

  it.scoped("is shared, and ends with its last reader", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: over(node) })
      const [first, second] = [yield* Scope.make(), yield* Scope.make()]
      const read = (...contracts: Array<number>) =>
        collect(rpc.provide(Subscription.logs({ address: contracts.map(address) })))
      const lists = [yield* Scope.extend(read(1, 0xab), first), yield* Scope.extend(read(0xab, 1), second)]
      node.push("logs", log(0))
      yield* settle
      yield* Effect.zipRight(Scope.close(first, Exit.void), settle)
      expect([node.subscribed, lists.map(({ length }) => length)]).toEqual([[1], [1, 1]])
      yield* Effect.zipRight(Scope.close(second, Exit.void), settle)
      expect(node.subscribed).toEqual([0])
    }),
  )

  it.scoped.each(["stated", "learned"])("opens further sockets past a %s limit, and closes them again", (limit) =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      node.on("eth_subscribe", ({ socket }) =>
        socket.subscriptions.size >= 20 ? refusal("too many subscriptions") : undefined,
      )
      const rpc = yield* start({
        endpoints: [{ transport: node.transport, maxSubscriptions: limit === "stated" ? 20 : undefined }],
      })
      const scope = yield* Scope.make()
      const read = (at: number) =>
        collect(rpc.provide(Subscription.custom({ kind: "k", params: [at], schema: Schema.Number })))
      const lists = yield* Scope.extend(Effect.forEach([...Array(45).keys()], read), scope)
      node.push("k", 7)
      yield* settle
      expect([node.subscribed, node.named("eth_subscribe").length]).toEqual([[20, 20, 5], limit === "stated" ? 45 : 46])
      expect(lists).toEqual(Array(45).fill([7]))
      ;[...node.sockets][2]!.close({ detail: "gone" })
      yield* advance(1000)
      expect(node.subscribed).toEqual([20, 20, 5])
      yield* Effect.zipRight(Scope.close(scope, Exit.void), advance(1000))
      expect(node.subscribed).toEqual([0])
    }),
  )

  it.scoped("fails only when every endpoint refuses the kind", () =>
    Effect.gen(function* () {
      const [a, b] = [new ScriptedNode(), new ScriptedNode()]
      a.on("eth_subscribe", () => refusal("no such kind", -32601))
      b.on("eth_subscribe", () => refusal("rate limited"))
      const rpc = yield* start({ endpoints: over(a, b) })
      const reader = yield* Effect.fork(Effect.flip(Stream.runDrain(rpc.provide(Subscription.syncing()))))
      yield* advance(10_000, 1000)
      expect(reader.unsafePoll()).toBeNull()
      b.on("eth_subscribe", () => refusal("invalid params", -32602))
      yield* advance(20_000, 1000)
      expect(yield* reader).toMatchObject({ _tag: "RpcError", method: "eth_subscribe", endpoint: "n1" })
    }),
  )

  it.scoped("gives a slow reader the newest, with a warning, and holds nobody else back", () =>
    Effect.gen(function* () {
      const { node, rpc, heads } = yield* following()
      const gate = yield* Effect.makeLatch()
      const slow = Stream.tap(rpc.provide(Subscription.newHeads({ capacity: 3 })), () => gate.await)
      const reader = yield* Effect.fork(Stream.runCollect(Stream.take(slow, 4)))
      yield* settle
      yield* Effect.repeatN(
        Effect.zipRight(
          Effect.sync(() => node.mine()),
          settle,
        ),
        8,
      )
      yield* gate.open
      expect(numbers([...(yield* Fiber.join(reader))])).toEqual([2, 8, 9, 10])
      expect(heads).toHaveLength(9)
      expect(rpc.logs.join()).toContain("A slow reader lost 5 newHeads notifications")
    }),
  )
})

describe("silence", () => {
  it.scoped("of calls, on a socket that still pushes, ends the connection", () =>
    Effect.gen(function* () {
      const { node, rpc } = yield* following({ attemptTimeout: "5 seconds" })
      const deaf = node.socket
      node.script = ({ socket }) => (socket === deaf ? "hold" : undefined)
      yield* Effect.fork(Effect.ignore(rpc.request("echo", [], { endpoint: "n0" })))
      const mine = (blocks: number) =>
        Effect.repeatN(
          Effect.zipRight(
            advance(2000, 1000),
            Effect.sync(() => node.mine()),
          ),
          blocks - 1,
        )
      yield* mine(24)
      expect(rpc.events).toHaveLength(1)
      yield* mine(2)
      expect(rpc.events.map(({ _tag }) => _tag)).toEqual(["Open", "Close", "Open"])
    }),
  )

  it.scoped("on a socket that still answers is noticed, and all its subscriptions are renewed", () =>
    Effect.gen(function* () {
      const { node, rpc, heads } = yield* following()
      yield* collect(rpc.provide(Subscription.logs()))
      node.mine()
      node.socket.subscriptions.clear()
      node.mine()
      yield* advance(13_500, 500)
      node.mine()
      yield* settle
      expect([numbers(heads), node.subscribed]).toEqual([[2, 4], [2]])
      expect(rpc.events.slice(1)).toEqual([{ _tag: "Resubscribe", endpoint: "n0", reason: "silent" }])
    }),
  )

  it.scoped("that renewing does not mend ends the connection", () =>
    Effect.gen(function* () {
      const { node, rpc } = yield* following()
      node.mine()
      yield* Effect.repeatN(
        Effect.zipRight(
          Effect.sync(() => node.height++),
          advance(5000, 500),
        ),
        5,
      )
      expect(rpc.events.map(({ _tag }) => _tag)).toEqual(["Open", "Resubscribe", "Close", "Open"])
    }),
  )

  it.scoped("costs nothing with a block every 12 seconds, and renews nothing on an idle chain", () =>
    Effect.gen(function* () {
      const { node } = yield* following()
      yield* Effect.repeatN(
        Effect.zipRight(
          advance(12_000, 4000),
          Effect.sync(() => node.mine()),
        ),
        9,
      )
      expect(node.calls.map(({ method }) => method)).toEqual(["eth_chainId", "eth_subscribe"])
      yield* advance(50_000, 2500)
      expect(node.calls.slice(2).map(({ method }) => method)).toEqual(Array(4).fill("eth_blockNumber"))
    }),
  )

  it.scoped("on a socket without heads is met by renewing, ever more rarely", () =>
    Effect.gen(function* () {
      const node = new ScriptedNode()
      const rpc = yield* start({ endpoints: over(node) })
      const logs = yield* collect(rpc.provide(Subscription.logs()))
      node.socket.subscriptions.clear()
      yield* advance(210_000, 10_000)
      node.push("logs", log(0))
      yield* settle
      expect([node.named("eth_subscribe").length, node.subscribed, logs.length]).toEqual([4, [1], 1])
    }),
  )

  it.scoped("is forestalled by a timer, which subscribes anew before it lets go", () =>
    Effect.gen(function* () {
      const { node } = yield* following({ resubscribeEvery: "1 minute", heartbeat: false })
      yield* advance(120_000, 10_000)
      const renewal = ["eth_subscribe", "eth_unsubscribe"]
      expect(node.calls.slice(2).map(({ method }) => method)).toEqual([...renewal, ...renewal])
      expect(node.subscribed).toEqual([1])
    }),
  )
})
