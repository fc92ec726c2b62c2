/** Answers that look sound and are not, and refusals in unknown words. No event may be lost to either. */
import { describe, expect, it } from "@effect/vitest"
import { CrossChecker, Listener, Replayer, RootChainCoordinator, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Layer, TestClock } from "effect"
import {
  abi,
  addressOf,
  eventually,
  makeWorld,
  mapLogs,
  OTHER,
  onLogs,
  recorder,
  refusal,
  spanOf,
  TOKEN,
  transfers,
  upTo,
} from "../support/world.js"

const small = { reorgWindow: 12, tipDepth: 6 }
const gibberish = refusal(-32077, "the oracle is displeased")

/** A chain of `length` blocks, where every `every`th has one transfer of its own number. */
const worldOf = (length, every = 1) =>
  Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 8 })
    const values = upTo(length).filter((block) => block % every === 0)
    for (const value of values) {
      if (every > 1) yield* world.chain.mine(every - 1)
      yield* world.block(value)
    }
    const replay = (options = {}, chain = {}) =>
      Effect.gen(function* () {
        const { seen, handlers } = recorder()
        const app = yield* world.launch(Layer.empty, { ...small, ...chain })
        const error = yield* app.run(
          Effect.match(Replayer.run({ ...transfers, ...handlers, ...options }), {
            onFailure: (error) => error,
            onSuccess: () => undefined,
          }),
        )
        yield* app.stop
        return { seen, error }
      })
    return { ...world, values, replay }
  })

describe("a node that has pruned its receipts and says nothing", () => {
  const prunes =
    (floor, hasBlockReceipts = true) =>
    (call, next) =>
      call.method === "eth_getBlockReceipts" && !hasBlockReceipts
        ? refusal(-32601, "method not found")
        : Effect.map(next(), (reply) => {
            const isKept = (item) => Number(item.blockNumber) >= floor()
            if (!reply.result) return reply
            if (call.method === "eth_getLogs") return { result: reply.result.filter(isKept) }
            if (!/Receipt/.test(call.method)) return reply
            return [reply.result].flat().every(isKept) ? reply : { result: null }
          })

  it.scoped("is not believed where it has none left, up to the head that it reports", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.node.intercept(prunes(() => 100))
      const { seen, error } = yield* world.replay({ toBlock: 40 })
      expect([seen, error?.reason]).toEqual([[], "history-pruned"])
    }),
  )

  it.scoped("is not mistaken for one that serves logs by height alone, and no receipts at all", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.node.intercept(({ method, params }, next) => {
        if (/Receipt/.test(method)) return Effect.succeed({ result: null })
        return method === "eth_getLogs" && params[0].blockHash ? refusal(-32001, "block not found") : next()
      })
      expect(yield* world.replay({ address: OTHER, toBlock: 40 })).toEqual({ seen: [], error: undefined })
    }),
  )

  it.scoped.each([
    ["every block has logs", 1, true],
    ["it has no eth_getBlockReceipts", 1, false],
    ["most blocks are empty", 7, true],
    ["long runs of blocks are empty", 50, true],
  ])("fails alone, and yields to an archive, where %s", ([_, every, hasBlockReceipts]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(300, every)
      yield* world.node.intercept(prunes(() => 180, hasBlockReceipts))
      const { seen, error } = yield* world.replay()
      expect([seen, error?.reason, error?.blockNumber]).toEqual([[], "history-pruned", 1n])
      if (every === 1) expect(error.message).toContain("begin at block 180")

      const archive = yield* world.chain.node({ name: "archive" })
      yield* archive.latency(80)
      const endpoints = [world.chain.endpoint, archive.endpoint]
      expect(yield* world.replay({}, { endpoints })).toEqual({ seen: world.values, error: undefined })
      const above = yield* world.replay({ fromBlock: 181 })
      expect(above).toEqual({ seen: world.values.filter((value) => value > 180), error: undefined })
    }),
  )

  it.scoped("is found out on a nearly empty chain, if it refuses its pruned blocks by hash", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(1500, 500)
      const pruned = new Set()
      yield* world.node.intercept((call, next) => {
        const [first] = call.params
        if (pruned.has(first)) return Effect.succeed({ result: null })
        if (pruned.has(first?.blockHash)) return refusal(-32001, "block not found")
        return Effect.tap(prunes(() => 777)(call, next), ({ result }) => {
          if (Number(result?.number) < 777) pruned.add(result.hash)
        })
      })
      expect((yield* world.replay()).error.message).toContain("begin at block 777")
      expect(yield* world.replay({ fromBlock: 777 })).toEqual({ seen: [1000, 1500], error: undefined })
    }),
  )

  it.scoped("is not suspected of a node whose empty blocks have stale blooms", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(200, 100)
      const logsBloom = `0x${"10".repeat(256)}`
      yield* world.node.intercept((_, next) =>
        Effect.map(next(), (reply) => (reply.result?.parentHash ? { result: { ...reply.result, logsBloom } } : reply)),
      )
      expect(yield* world.replay()).toEqual({ seen: [100, 200], error: undefined })
    }),
  )

  it.scoped("is noticed when its floor overtakes a replay", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(200)
      let [floor, seen] = [0, 0]
      yield* world.node.intercept(prunes(() => floor))
      const handler = () =>
        Effect.sync(() => {
          if (++seen === 40) floor = 150
        })
      const { error } = yield* world.replay({ handler, chunkSize: 20, chunkSleep: 100 })
      expect([error?.reason, error?.blockNumber]).toEqual(["history-pruned", BigInt(seen + 1)])
    }),
  )

  it.scoped("is noticed when its floor passes its head during the check", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      let floor = 50
      const moveOn = Effect.suspend(() => {
        floor = 65
        return Effect.zipRight(
          Effect.forEach(upTo(10), (value) => world.block(value)),
          Effect.sleep(500),
        )
      })
      yield* world.node.intercept((call, next) =>
        Effect.zipRight(
          call.method === "eth_getBlockReceipts" && floor === 50 ? moveOn : Effect.void,
          prunes(() => floor)(call, next),
        ),
      )
      expect((yield* world.replay({ toBlock: 40 })).error?.reason).toBe("history-pruned")
    }),
  )

  it.scoped("is doubted within tipDepth too, by a cross-check", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.node.intercept(prunes(() => 15))
      const archive = yield* world.chain.node({ name: "archive" })
      const endpoints = [world.chain.endpoint, archive.endpoint]
      const app = yield* world.launch(Layer.empty, { endpoints })
      const report = yield* app.run(CrossChecker.range({ ...transfers, toBlock: 40 }))
      expect(report.unanswered).toEqual([world.chain.endpoint.name])
    }),
  )

  it.scoped("is not believed when its floor passes the first log of its answer, and only empty blocks follow", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.chain.mine(20)
      let floor = 30
      yield* world.node.intercept((call, next) =>
        Effect.tap(prunes(() => floor)(call, next), ({ result }) => {
          if (call.method === "eth_getLogs" && result?.length > 0) floor = 61
        }),
      )
      const { seen, error } = yield* world.replay()
      expect([seen, error?.reason]).toEqual([[], "history-pruned"])
    }),
  )

  it.scoped("costs a healthy node a few calls, however many ranges are read", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(600)
      expect((yield* world.replay({ address: OTHER, chunkSize: 5, toBlock: 500 })).error).toBeUndefined()
      expect((yield* world.node.calls).eth_getBlockReceipts).toBe(1)
    }),
  )
})

describe("a node that falls back by more than tipDepth", () => {
  it.scoped.each([
    ["for a while", 5000],
    ["for one call", 0],
  ])("%s loses nothing", ([_, millis]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(100)
      let fell = false
      const fall = Effect.gen(function* () {
        fell = true
        yield* world.node.lag(40)
        yield* Effect.forkDaemon(Effect.delay(world.node.lag(0), millis))
      })
      yield* world.node.intercept(
        onLogs((_, next) => (fell ? next() : Effect.zipRight(fall, next(millis === 0 ? { lag: 40 } : undefined)))),
      )
      expect(yield* world.replay({ toBlock: 100 })).toEqual({ seen: world.values, error: undefined })
    }),
  )
})

describe("receipts of a block with a round count of logs", () => {
  const renumbered = (log) => ({ ...log, logIndex: `0x${(Number(log.logIndex) + 100).toString(16)}` })
  it.scoped.each([
    ["hold fewer", (receipts) => receipts.slice(0, 3)],
    ["are an empty list", () => []],
    ["number them otherwise", (receipts) => receipts.map((one) => ({ ...one, logs: one.logs.map(renumbered) }))],
  ])("%s", ([_, change]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(0)
      yield* world.block(...upTo(25))
      yield* world.node.intercept((call, next) =>
        Effect.map(next(), (reply) =>
          call.method === "eth_getBlockReceipts" ? { result: change(reply.result) } : reply,
        ),
      )
      expect((yield* world.replay()).seen).toEqual(upTo(25))
    }),
  )
})

describe("two logs with one logIndex", () => {
  const clash = (log) => ({ ...log, logIndex: "0x0", transactionIndex: "0x0", transactionHash: log.blockHash })
  const idsBy = (ids) => (event) => Effect.sync(() => ids.push([Number(event.args.value), event.id]))

  it.scoped("get the same two ids by hash, by range and in any order, and are retracted after a restart", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(0)
      yield* Effect.all([world.block(1, 2), world.chain.mine(20), world.block(4, 3)])
      yield* world.node.intercept(mapLogs((logs) => logs.map(clash)))
      const [first, again, retracted] = [[], [], []]
      const listener = Listener.layer({ name: "a", ...transfers, handler: idsBy(first), onRetract: idsBy(retracted) })
      const app = yield* world.launch(listener, small)
      yield* Effect.all([eventually(() => first.length === 4), app.stop])
      expect(first.map(([value, id]) => [value, id.split(":").length])).toEqual([
        [1, 3],
        [2, 4],
        [4, 4],
        [3, 3],
      ])

      yield* world.node.intercept(mapLogs((logs) => [...logs, ...logs].map(clash).reverse()))
      yield* world.replay({ handler: idsBy(again) }, { tipDepth: 64 })
      expect(again.toSorted()).toEqual(first.toSorted())

      yield* Effect.all([world.chain.reorg(1), world.chain.mine(), world.launch(listener, small)])
      yield* eventually(() => retracted.length === 2)
      expect(retracted.toSorted()).toEqual(first.slice(2).toSorted())
    }),
  )

  it.scoped.each([[[1, 2]], [[2, 1]]])("are each delivered once when pushed as %j", ([values]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(0)
      yield* world.node.intercept(mapLogs((logs) => logs.map(clash)))
      yield* world.node.interceptPushes(({ kind, result }) =>
        Effect.succeed([{ result: kind === "logs" ? clash(result) : result }]),
      )
      const ids = []
      yield* world.launch(Listener.layer({ name: "a", ...transfers, eager: true, handler: idsBy(ids) }), small)
      yield* Effect.all([TestClock.adjust(1000), world.block(...values), TestClock.adjust(1000), world.block(3)])
      yield* eventually(() => Effect.map(world.checkpoint("a"), ({ height }) => height === 2))
      expect(ids.map(([value]) => value)).toEqual([...values, 3])
      expect(new Set(ids.map(([, id]) => id)).size).toBe(3)
    }),
  )
})

describe("a node that mishandles a list in silence", () => {
  const isList = (value) => Array.isArray(value) && value.length > 1
  const none = Effect.succeed({ result: [] })
  it.scoped.each([
    ["[] for topics", (filter, next) => (filter.topics?.some(isList) ? none : next())],
    ["[] for addresses", (filter, next) => (isList(filter.address) ? none : next())],
    [
      "the first address only",
      (filter, next) => {
        if (isList(filter.address)) filter.address = filter.address[0]
        return next()
      },
    ],
    ["a refusal of the merged filter", (filter, next) => (isList(filter.address) ? gibberish : next())],
  ])("serves two listeners: %s", ([_, answer]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(0)
      yield* world.node.intercept(onLogs(answer))
      const [a, created] = [recorder(), []]
      const handler = (event) => Effect.sync(() => created.push(event.blockNumber))
      const b = Listener.layer({ name: "b", address: OTHER, abi, events: ["Created"], fromBlock: 1, handler })
      yield* world.launch(Layer.merge(Listener.layer({ name: "a", ...transfers, ...a.handlers }), b), small)
      for (const value of upTo(4)) {
        yield* world.chain.emit(TestChain.log({ address: OTHER, abi, eventName: "Created", args: { child: TOKEN } }))
        yield* Effect.all([world.block(value), a.has(value), eventually(() => created.length === value)])
        yield* TestClock.adjust("40 seconds")
      }
      expect([a.seen, created]).toEqual([upTo(4), [1n, 2n, 3n, 4n]])
    }),
  )
})

describe("a refusal in unknown words", () => {
  const many = { address: [...upTo(39).map((n) => addressOf(0x1000 + n)), TOKEN], events: undefined }
  const holds = (filter, block) => Number(filter.fromBlock) <= block && block <= Number(filter.toBlock)

  it.scoped.each([
    ["wide ranges", (filter) => spanOf(filter) > 7, 12],
    ["many addresses", (filter) => [filter.address].flat().length > 6, 20],
    ["lists of topics", (filter) => Array.isArray(filter.topics?.[0]), 8],
    ["any topic", (filter) => filter.topics !== undefined, 12],
    ["one old block", (filter) => holds(filter, 23), 60],
    ["every height", (filter) => !filter.blockHash, 300],
    ["every query", () => true, 700],
  ])("of %s is got round", ([_, refuses, most]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      let refusals = 0
      yield* world.node.intercept(onLogs((filter, next) => (refuses(filter) && ++refusals ? gibberish : next())))
      expect(yield* world.replay(many)).toEqual({ seen: world.values, error: undefined })
      expect(refusals).toBeLessThan(most)
    }),
  )

  it.scoped.each([
    ["quota used up", (filter) => spanOf(filter) > 7],
    ["request timed out", (filter) => [filter.address].flat().length > 6],
    ["invalid block range params", (filter) => spanOf(filter) > 7],
  ])("or in misleading ones, such as %j, is got round", ([words, refuses]) =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.node.intercept(onLogs((filter, next) => (refuses(filter) ? refusal(-32000, words) : next())))
      expect(yield* world.replay(many)).toEqual({ seen: world.values, error: undefined })
    }),
  )

  it.scoped("that sounds like a quota is got round while another listener is served", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      const app = yield* world.launch(Listener.layer({ ...transfers, name: "quiet", address: OTHER }), small)
      yield* app.run(RootChainCoordinator.awaitHeight("quiet", 60))
      // Each refusal comes with a new block, which the quiet listener reads before the next try.
      const overQuota = Effect.zipRight(world.chain.mine(), refusal(-32000, "quota used up"))
      yield* world.node.intercept(
        onLogs((_, next) => Effect.flatMap(next(), (reply) => (reply.result?.length > 9 ? overQuota : next()))),
      )
      const { seen, handlers } = recorder()
      yield* app.run(Replayer.run({ ...transfers, ...handlers, toBlock: 20 }))
      expect(seen).toEqual(upTo(20))
    }),
  )

  it.scoped("that passes slows the endpoint only for a while", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(1)
      let [isIll, widest] = [true, 0]
      yield* world.node.intercept(
        onLogs((filter, next) => {
          const count = [filter.address].flat().length
          if (isIll && count > 1) return gibberish
          widest = Math.max(widest, count)
          return next()
        }),
      )
      const { handlers, has } = recorder()
      yield* Effect.all([world.launch(Listener.layer({ name: "a", ...transfers, ...many, ...handlers })), has(1)])
      isIll = false
      yield* Effect.all([world.block(2), has(2)])
      expect(widest).toBe(1)
      yield* Effect.all([TestClock.adjust("61 seconds"), world.block(3), has(3)])
      expect(widest).toBe(40)
    }),
  )

  it.scoped("that nothing gets round is quoted by a replay's error and a listener's health", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(40)
      yield* world.node.intercept((call, next) => (/Logs|Receipts/.test(call.method) ? gibberish : next()))
      const { error } = yield* world.replay({ giveUpAfter: "20 seconds" })
      expect([error.reason, error.message]).toEqual(["gave-up", expect.stringContaining("the oracle is displeased")])
      const app = yield* world.launch(Listener.layer({ name: "a", ...transfers }), small)
      yield* eventually(() => Effect.map(app.use(Supervision.health), (health) => health === "degraded"))
      expect(world.hasLogged(/Still retrying.*the oracle is displeased/)).toBe(true)
    }),
  )

  it.scoped("of one old header does not stop a replay that ends on it", () =>
    Effect.gen(function* () {
      const world = yield* worldOf(60)
      yield* world.node.intercept((call, next) =>
        call.method === "eth_getBlockByNumber" && Number(call.params[0]) === 20 ? gibberish : next(),
      )
      expect(yield* world.replay({ toBlock: 20 })).toEqual({ seen: upTo(20), error: undefined })
    }),
  )
})
