import { describe, expect, it } from "@effect/vitest"
import * as TestChain from "chainwarden/TestChain"
import { Cause, Deferred, Effect, Exit, Fiber, Option, Queue, Runtime, TestClock } from "effect"
import { createPublicClient, custom, parseAbi } from "viem"

const abi = parseAbi(["event Paid(address indexed to, uint256 amount)"])
const address = `0x${"aa".repeat(20)}`
const to = `0x${"11".repeat(20)}`
const paid = (amount: bigint) => ({ address, abi, eventName: "Paid", args: { to, amount } })
const amounts = (logs) => logs.map((log) => Number(log.data))

/** A bare JSON-RPC client. Whatever is no reply to a call of its own lands in `others`. */
const connect = (endpoint) =>
  Effect.gen(function* () {
    const waiting = new Map()
    const others = yield* Queue.unbounded<any>()
    const link = yield* endpoint.transport.open((text) => {
      const message = text.startsWith("{") ? JSON.parse(text) : text
      if (waiting.has(message.id)) Deferred.unsafeDone(waiting.get(message.id), Exit.succeed(message))
      else Queue.unsafeOffer(others, message.params?.result ?? message)
    })
    const ask = (method, ...params) =>
      Effect.gen(function* () {
        const reply = yield* Deferred.make<any>()
        waiting.set(waiting.size + 1, reply)
        link.send(JSON.stringify({ jsonrpc: "2.0", id: waiting.size, method, params }))
        return yield* reply
      })
    const call = (method, ...params) => Effect.map(ask(method, ...params), (reply) => reply.result)
    // Messages keep their order, so a round trip brings in everything that was pushed before it.
    const pushed = Effect.andThen(ask("net_version"), Effect.map(Queue.takeAll(others), Array.from<any>))
    return { link, ask, call, pushed, others }
  })

const setup = (options?) =>
  Effect.gen(function* () {
    const chain = yield* TestChain.make(options)
    return { chain, node: yield* chain.node(), ...(yield* connect(chain.endpoint)) }
  })

describe("the chain", () => {
  it.scoped("serves blocks, logs, transactions and receipts that viem reads", () =>
    Effect.gen(function* () {
      const { chain, call } = yield* setup({ chainId: 5 })
      const run = Runtime.runPromise(yield* Effect.runtime())
      const client = createPublicClient({
        transport: custom({ request: (r) => run(call(r.method, ...(r.params ?? []))) }),
      })
      const failed = yield* chain.transact({ failed: true, value: 3n, logs: [TestChain.log(paid(9n))] })
      const hash = yield* chain.transact({ logs: [TestChain.log(paid(1n)), TestChain.log(paid(2n))] })
      expect(yield* chain.logs).toEqual([])
      expect(yield* call("eth_getTransactionByHash", hash)).toMatchObject({ hash, blockHash: null })
      expect(yield* call("eth_getTransactionReceipt", hash)).toBeNull()
      const head = yield* chain.mine()
      yield* Effect.promise(async () => {
        expect(await client.getChainId()).toBe(5)
        expect(await client.getBlock({ includeTransactions: true })).toMatchObject({
          ...head,
          transactions: [
            { hash: failed, value: 3n },
            { hash, nonce: 1, to: address },
          ],
        })
        expect(await client.getLogs({ event: abi[0], args: { to }, fromBlock: 0n })).toMatchObject([
          { args: { to, amount: 1n }, logIndex: 0, transactionIndex: 1, blockHash: head.hash },
          { args: { to, amount: 2n }, logIndex: 1, transactionHash: hash },
        ])
        expect(await client.getTransactionReceipt({ hash: failed })).toMatchObject({ status: "reverted", logs: [] })
      })
      for (const block of ["0x1", head.hash]) {
        expect((yield* call("eth_getBlockReceipts", block)).map((receipt) => receipt.logs.length)).toEqual([0, 2])
      }
      expect((yield* chain.logs).map((log) => log.id)).toEqual([0, 1].map((at) => `${head.hash}:${hash}:${at}`))
    }),
  )

  it.effect("has the same hashes on every run", () =>
    Effect.gen(function* () {
      const run = Effect.flatMap(TestChain.make(), (chain) =>
        Effect.all([chain.emit(paid(1n)), chain.mine(3), chain.reorg(2)]),
      )
      expect(yield* run).toEqual(yield* run)
    }),
  )

  it.scoped("filters logs, answers past the head with what it has, and refuses what a node would", () =>
    Effect.gen(function* () {
      const { chain, call, ask } = yield* setup()
      yield* chain.emit(paid(1n))
      yield* chain.emit({ address: to, topics: [], data: "0x02" })
      const { hash } = yield* chain.mine()
      const find = (filter) => Effect.map(call("eth_getLogs", filter), amounts)
      expect(yield* find({ fromBlock: "0x0", toBlock: "0xff" })).toEqual([1, 2])
      expect(yield* find({ fromBlock: "0x9", toBlock: "0xff" })).toEqual([])
      expect(yield* find({ blockHash: hash, address: [to] })).toEqual([2])
      expect(yield* find({ topics: [[], null] })).toEqual([1])
      expect((yield* ask("eth_getLogs", { blockHash: `0x${"0".repeat(64)}` })).error.message).toBe("unknown block")
      expect((yield* ask("eth_getLogs", { fromBlock: "0x1", toBlock: "0x0" })).error.code).toBe(-32602)
      expect((yield* ask("eth_getLogs", { address: "0x1" })).error.code).toBe(-32602)
      expect((yield* ask("eth_mine")).error.code).toBe(-32601)
      expect((yield* ask("eth_subscribe", "gossip")).error.code).toBe(-32601)
      expect(yield* call("eth_getBlockByNumber", "0x2", false)).toBeNull()
    }),
  )

  it.scoped("reorgs: orphans stay known by hash, and a kept transaction keeps its hash", () =>
    Effect.gen(function* () {
      const { chain, call } = yield* setup()
      yield* chain.mine(2)
      const hash = yield* chain.emit(paid(1n))
      const orphan = yield* chain.mine()
      yield* chain.emit(paid(2n))
      expect((yield* chain.reorg(2, { keepTransactions: true })).number).toBe(4n)
      expect(amounts(yield* chain.logs)).toEqual([1, 2])
      expect(yield* call("eth_getTransactionReceipt", hash)).toMatchObject({ blockNumber: "0x2" })
      expect((yield* chain.reorg(3, { length: 1 })).number).toBe(2n)
      expect(yield* chain.logs).toEqual([])
      expect(yield* call("eth_getTransactionReceipt", hash)).toBeNull()
      expect(yield* call("eth_getBlockByHash", orphan.hash, false)).toMatchObject({ transactions: [hash] })
      expect(amounts(yield* call("eth_getLogs", { blockHash: orphan.hash }))).toEqual([1])
    }),
  )

  it.scoped("keeps the finalized block where it is when the chain gets shorter", () =>
    Effect.gen(function* () {
      const { chain, call } = yield* setup({ finalityDepth: 4 })
      const heights = Effect.forEach(["earliest", "finalized", "safe", "latest"], (tag) =>
        Effect.map(call("eth_getBlockByNumber", tag, false), (block) => Number(block.number)),
      )
      expect(yield* heights).toEqual([0, 0, 0, 0])
      yield* chain.mine(10)
      expect(yield* heights).toEqual([0, 6, 8, 10])
      yield* chain.reorg(2, { length: 1 })
      expect(yield* heights).toEqual([0, 6, 8, 9])
    }),
  )

  it.effect("names the argument that a test got wrong", () =>
    Effect.gen(function* () {
      const chain = yield* TestChain.make()
      const overloaded = [...abi, "event Paid(uint256 amount)"]
      for (const [option, mistake] of [
        ["depth", chain.reorg(1)],
        ["count", chain.mine(-1)],
        ["eventName", chain.emit({ ...paid(1n), eventName: "Payed" })],
        ["eventName", chain.emit({ ...paid(1n), abi: overloaded })],
        ["args", chain.emit({ ...paid(1n), args: { to } })],
        ["args", chain.emit(paid(-1n))],
        ["topics", chain.emit({ address, topics: ["0x1"], data: "0x" })],
        ["chainId", TestChain.make({ chainId: 0 })],
      ]) {
        expect(Cause.squash(yield* Effect.flip(Effect.sandbox(mistake)))).toMatchObject({ _tag: "OptionError", option })
      }
    }),
  )
})

describe("subscriptions", () => {
  it.scoped("push removed logs before those of the new branch, until unsubscribed", () =>
    Effect.gen(function* () {
      const { chain, call, pushed } = yield* setup()
      const id = yield* call("eth_subscribe", "logs", { address })
      yield* Effect.all([chain.emit(paid(1n)), chain.mine(), chain.emit(paid(2n)), chain.reorg(1)])
      expect((yield* pushed).map((log) => [Number(log.data), log.removed])).toEqual([
        [1, false],
        [1, true],
        [2, false],
      ])
      expect(yield* call("eth_unsubscribe", id)).toBe(true)
      yield* chain.reorg(2)
      expect(yield* pushed).toEqual([])
    }),
  )

  it.scoped("push pending transactions as hashes or whole", () =>
    Effect.gen(function* () {
      const { chain, call, pushed } = yield* setup()
      yield* call("eth_subscribe", "newPendingTransactions")
      yield* call("eth_subscribe", "newPendingTransactions", true)
      const hash = yield* chain.emit(paid(1n))
      expect(yield* pushed).toMatchObject([hash, { hash, blockNumber: null }])
    }),
  )
})

describe("faults", () => {
  it.scoped("a lagging node knows no newer block, and pushes what it missed when it catches up", () =>
    Effect.gen(function* () {
      const { chain, call } = yield* setup()
      const slow = yield* chain.node({ name: "slow" })
      const client = yield* connect(slow.endpoint)
      yield* client.call("eth_subscribe", "newHeads")
      yield* client.call("eth_subscribe", "syncing")
      yield* slow.lag(2)
      const head = yield* chain.mine(3)
      expect([yield* call("eth_blockNumber"), yield* client.call("eth_blockNumber")]).toEqual(["0x3", "0x1"])
      expect(yield* client.call("eth_getBlockByHash", head.hash, false)).toBeNull()
      expect(yield* client.pushed).toMatchObject([{ syncing: true }, { number: "0x1" }])
      yield* slow.lag(0)
      expect(yield* client.pushed).toMatchObject([{ number: "0x2" }, { hash: head.hash }, false])
    }),
  )

  it.scoped("down refuses connections until up, and drop only closes them", () =>
    Effect.gen(function* () {
      const { chain, node, link } = yield* setup()
      yield* node.down
      expect((yield* link.closed).code).toBe(1006)
      expect(yield* Effect.flip(connect(chain.endpoint))).toEqual({ detail: "connection refused" })
      yield* node.up
      const again = yield* connect(chain.endpoint)
      yield* chain.drop
      yield* again.link.closed
      expect(yield* Effect.scoped(Effect.andThen(connect(chain.endpoint), node.connections))).toBe(1)
      expect(yield* node.connections).toBe(0)
    }),
  )

  it.scoped("silence stops present subscriptions, and freeze present connections", () =>
    Effect.gen(function* () {
      const { chain, node, call, pushed, link } = yield* setup()
      yield* call("eth_subscribe", "newHeads")
      yield* Effect.andThen(node.silence, chain.mine())
      yield* call("eth_subscribe", "newHeads")
      yield* chain.mine()
      expect(yield* pushed).toMatchObject([{ number: "0x2" }])
      yield* node.freeze
      const waiting = yield* Effect.fork(Effect.race(call("eth_chainId"), link.closed))
      yield* TestClock.adjust("1 hour")
      expect(Option.isNone(yield* Fiber.poll(waiting))).toBe(true)
      expect(yield* (yield* connect(chain.endpoint)).call("eth_blockNumber")).toBe("0x2")
    }),
  )

  it.scoped("latency passes on the test clock, for calls side by side", () =>
    Effect.gen(function* () {
      const { node, call } = yield* setup()
      yield* node.latency("2 seconds")
      const both = yield* Effect.fork(Effect.all([call("eth_chainId"), call("eth_chainId")], { concurrency: 2 }))
      yield* TestClock.adjust(1999)
      expect(Option.isNone(yield* Fiber.poll(both))).toBe(true)
      yield* TestClock.adjust(1)
      expect(yield* both).toEqual(["0x7a69", "0x7a69"])
      expect(yield* node.calls).toEqual({ eth_chainId: 2 })
    }),
  )

  it.scoped("hooks change replies and pushes", () =>
    Effect.gen(function* () {
      const { chain, node, call, ask, link, others, pushed } = yield* setup()
      yield* chain.mine(5)
      yield* node.intercept(({ method }, next) => {
        if (method === "eth_getLogs") return Effect.succeed({ error: { code: 429, message: "slow down" } })
        if (method === "eth_chainId") return Effect.succeed({ text: "<html>" })
        return method === "eth_syncing" ? Effect.never : next({ lag: 3 })
      })
      yield* Effect.fork(call("eth_syncing"))
      expect(yield* call("eth_blockNumber")).toBe("0x2")
      expect((yield* ask("eth_getLogs", {})).error.code).toBe(429)
      link.send('{"id":99,"method":"eth_chainId"}')
      expect(yield* Queue.take(others)).toBe("<html>")
      yield* node.intercept(undefined)
      yield* call("eth_subscribe", "newHeads")
      yield* node.interceptPushes((push) =>
        Effect.succeed(push.result.number === "0x6" ? [] : [push, push, { text: "?" }]),
      )
      yield* chain.mine(2)
      expect(yield* pushed).toMatchObject([{ number: "0x7" }, { number: "0x7" }, "?"])
    }),
  )

  it.scoped("answers batches, and text that is no request", () =>
    Effect.gen(function* () {
      const { link, others } = yield* setup()
      link.send("{")
      expect((yield* Queue.take(others)).error.code).toBe(-32700)
      link.send('[{"id":8,"method":"eth_blockNumber"},7]')
      expect(JSON.parse(yield* Queue.take(others))).toMatchObject([
        { id: 8, result: "0x0" },
        { error: { code: -32600 } },
      ])
    }),
  )
})
