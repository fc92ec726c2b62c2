/** `include` against nodes that leave out, refuse or garble what it asks for. */
import { describe, expect, it } from "@effect/vitest"
import { Chain, Listener, Replayer } from "chainwarden"
import { Effect, Layer, TestClock } from "effect"
import { eventually, makeWorld, mapLogs, OTHER, recorder, refusal, transferLog, transfers } from "../support/world.js"

const isOfBlock = {
  receipt: ({ method }) => method === "eth_getBlockReceipts",
  transaction: ({ method, params }) => method === "eth_getBlockByHash" && params[1],
}
const isSingle = ({ method }) => /^eth_getTransaction(Receipt|ByHash)$/.test(method)
const isAbout = (extra) => (call) => isOfBlock[extra](call) || isSingle(call)

/** A hook that changes the lists of a block's receipts or transactions. */
const mapList = (extra, change) => (call, next) =>
  isOfBlock[extra](call)
    ? Effect.map(next(), ({ result }) => ({
        result: extra === "receipt" ? change(result) : { ...result, transactions: change(result.transactions) },
      }))
    : next()
const answering = (test, reply) => (call, next) => (test(call) ? reply : next())
const nothing = Effect.succeed({ result: null })

/** Replays one block of three transfers, and gives the events or the failure. */
const replay = (extra, hooks, { withSpare = false, giveUpAfter = "10 seconds" } = {}) =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    yield* world.block(1, 2, 3)
    yield* world.node.intercept(hooks.reduce((outer, inner) => (call, next) => outer(call, () => inner(call, next))))
    const endpoints = [
      world.chain.endpoint,
      ...(withSpare ? [(yield* world.chain.node({ name: "spare" })).endpoint] : []),
    ]
    const app = yield* world.launch(Layer.empty, { endpoints })
    const events = []
    const handler = (event) => Effect.sync(() => events.push(event))
    const outcome = yield* app.run(
      Effect.either(Replayer.run({ ...transfers, toBlock: 1, include: [extra], giveUpAfter, handler })),
    )
    const isWhole = (event) => (event.receipt?.transactionHash ?? event.transaction?.hash) === event.transactionHash
    return { ...world, events, whole: events.filter(isWhole).length, error: outcome.left }
  })

describe.each(["receipt", "transaction"])("including each %s", (extra) => {
  it.scoped.each([
    ["empty", mapList(extra, () => [])],
    ["partial", mapList(extra, (list) => list.slice(1))],
    ["holed", mapList(extra, (list) => [null, ...list.slice(1)])],
    ["garbled in one entry", mapList(extra, ([first, ...rest]) => [{ ...first, from: "0xNaN" }, ...rest])],
    ["null", answering(isOfBlock[extra], nothing)],
    ["refused", answering(isOfBlock[extra], refusal(-32000, "busy"))],
  ])("asks one by one where the block's list is %s", ([, hook]) =>
    Effect.map(replay(extra, [hook]), ({ whole, error }) => expect([whole, error]).toEqual([3, undefined])),
  )

  it.scoped("asks for the list again where the node cannot be asked one by one", () => {
    let lists = 0
    const hooks = [
      mapList(extra, (list) => (lists++ === 0 ? [] : list)),
      answering(isSingle, refusal(-32601, "method not found")),
    ]
    return Effect.map(replay(extra, hooks), ({ whole }) => expect(whole).toBe(3))
  })

  it.scoped.each([
    ["the block's list", (_call, next) => next()],
    ["a call of its own", answering(isOfBlock[extra], nothing)],
  ])("gives the events of one transaction one object, from %s", ([, hook]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      yield* world.block(1, 2)
      yield* world.node.intercept(hook)
      const app = yield* world.launch(Layer.empty)
      const events = []
      const handler = (event) => Effect.sync(() => events.push(event))
      yield* app.run(Replayer.run({ ...transfers, toBlock: 1, include: [extra], handler }))
      const { extras } = (yield* app.run(Chain.Chain)).runtime
      const sibling = { ...events[0], blockNumber: 1, logIndex: 7 }
      expect(events[0][extra]).toMatchObject({ blockNumber: 1n })
      expect((yield* app.run(extras(sibling, [extra])))[extra]).toBe(events[0][extra])
    }),
  )

  const hiding = [mapList(extra, () => []), answering(isSingle, nothing)]

  it.scoped("asks another endpoint for what one lacks", () =>
    Effect.map(replay(extra, hiding, { withSpare: true }), ({ whole }) => expect(whole).toBe(3)),
  )

  it.scoped.each([
    [`it has no ${extra} for 0x`, hiding],
    ["pruned history", [answering(isAbout(extra), refusal(4444, "pruned history"))]],
    ["out of cheese", [answering(isAbout(extra), refusal(-32603, "out of cheese"))]],
    ["gave-up", [answering(isAbout(extra), Effect.never)]],
  ])("gives up, with no event delivered, and says: %s", ([words, hooks]) =>
    Effect.map(replay(extra, hooks), ({ events, error }) => {
      expect([events, error._tag]).toEqual([[], "SyncError"])
      expect(`${error.reason} ${error.message}`).toContain(words)
    }),
  )

  it.scoped("does not give up while slow answers keep coming", () => {
    // One answer every 7 seconds, however many calls are under way.
    const oneAtATime = Effect.unsafeMakeSemaphore(1).withPermits(1)
    const slow = (call, next) => (isSingle(call) ? oneAtATime(Effect.delay(next(), 7000)) : next())
    return Effect.map(replay(extra, [mapList(extra, () => []), slow]), ({ whole }) => expect(whole).toBe(3))
  })

  it.scoped("delivers a system log without one, and says so", () => {
    const derived = mapLogs((logs) =>
      logs.map((log, at) => (at ? log : { ...log, transactionHash: `0x${"5".repeat(64)}` })),
    )
    return Effect.map(replay(extra, [derived]), ({ events, whole, hasLogged }) => {
      expect([events.length, whole, hasLogged(/system log comes without/)]).toEqual([3, 2, true])
    })
  })
})

it.scoped.each([
  ["odd", "sound"],
  ["sound", "odd"],
])("a malformed log at the tip holds up only the listener that selects it (%s first)", (order) =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    const of = { odd: recorder(), sound: recorder() }
    const listeners = order.map((name) =>
      Listener.layer({ name, ...transfers, ...(name === "odd" && { address: OTHER }), ...of[name].handlers }),
    )
    let isOdd = true
    const spoil = (log) => (isOdd && log.address === OTHER ? { ...log, logIndex: "0xNaN" } : log)
    yield* world.node.intercept(mapLogs((logs) => logs.map(spoil)))
    yield* world.launch(Layer.mergeAll(...listeners))
    yield* Effect.zipRight(world.block(1), of.sound.has(1))
    yield* world.chain.emit(transferLog(9, OTHER))
    yield* Effect.all([world.block(2), world.block(3), of.sound.has(3), TestClock.adjust("10 seconds")])
    expect([of.sound.seen, of.odd.seen]).toEqual([[1, 2, 3], []])
    isOdd = false
    yield* eventually(() => of.odd.seen[0] === 9)
  }),
)

it.scoped("a header without a time holds up only the listener that includes the time", () =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    const first = yield* world.block(1)
    let isOdd = true
    const spoil = (result) => {
      if (Array.isArray(result)) return result.map((log) => ({ ...log, blockTimestamp: null }))
      return isOdd && result?.number === "0x2" ? { ...result, timestamp: "0xNaN" } : result
    }
    yield* world.node.intercept((_, next) =>
      Effect.map(next(), (reply) => (reply.result ? { result: spoil(reply.result) } : reply)),
    )
    const second = yield* world.block(2)
    const [plain, times] = [recorder(), []]
    const handler = (event) => Effect.sync(() => times.push(event.blockTimestamp))
    const app = yield* world.launch(
      Layer.merge(
        Listener.layer({ name: "plain", ...transfers, ...plain.handlers }),
        Listener.layer({ name: "timed", ...transfers, include: ["blockTimestamp"], handler }),
      ),
    )
    yield* Effect.zipRight(plain.has(2), TestClock.adjust("10 seconds"))
    expect(times).not.toContain(0n)
    expect(yield* app.use(Chain.head)).toMatchObject({ number: 2n, timestamp: first.timestamp })
    isOdd = false
    yield* eventually(() => times.length === 2)
    expect(times).toEqual([first.timestamp, second.timestamp])
  }),
)
