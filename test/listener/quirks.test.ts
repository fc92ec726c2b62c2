/** Ways in which real nodes answer wrongly. Under each, a listener must still get every event once, in order. */
import { describe, expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator, Supervision } from "chainwarden"
import { Effect, TestClock } from "effect"
import {
  addressOf,
  eventually,
  makeWorld,
  mapLogs,
  onLogs,
  recorder,
  refusal,
  spanOf,
  TOKEN,
  transferLog,
  transfers,
  upTo,
} from "../support/world.js"

const hex = (n) => `0x${n.toString(16)}`
const small = { reorgWindow: 12, tipDepth: 6 }
const everyNth = (n) => {
  let count = 0
  return () => ++count % n === 0
}

/** 30 blocks of history and three live ones, with ten transfers each. */
const survives = (prepare, chainOptions = {}, options = {}) =>
  Effect.gen(function* () {
    const world = yield* makeWorld({ finalityDepth: 8 })
    const mine = (block) => world.block(...upTo(10).map((at) => 10 * (block - 1) + at))
    for (const block of upTo(30)) yield* mine(block)
    yield* prepare(world.node, world)
    const { seen, handlers, has } = recorder()
    const endpoints = [{ ...world.chain.endpoint, ...chainOptions }]
    const app = yield* world.launch(Listener.layer({ name: "a", ...transfers, ...handlers, ...options }), {
      ...small,
      endpoints,
    })
    yield* has(300)
    for (const block of [31, 32, 33]) yield* Effect.zipRight(mine(block), has(10 * block))
    yield* world.chain.mine()
    yield* app.run(RootChainCoordinator.awaitHeight("a", 34))
    expect(seen).toEqual(upTo(330))
    return { ...world, app }
  })

const hooked = (hook, ...rest) => survives((node) => node.intercept(hook), ...rest)

describe("eth_getLogs", () => {
  it.scoped("is served by a backend that is behind", () => {
    const lags = everyNth(2)
    return hooked(onLogs((_, next) => next(lags() ? { lag: 4 } : undefined)))
  })

  it.scoped("refuses a bound past its head for a while", () => {
    let refusals = 3
    return hooked(
      onLogs((_, next) => (refusals-- > 0 ? refusal(-32602, "block range extends beyond current head block") : next())),
    )
  })

  it.scoped("answers [] for a block hash that it lacks", () => {
    let blind = 2
    return hooked(
      onLogs((filter, next) =>
        Effect.map(next(filter.blockHash && blind-- > 0 ? { lag: 30 } : undefined), (reply) =>
          reply.error ? { result: [] } : reply,
        ),
      ),
    )
  })

  it.scoped("has no blockHash filter", () =>
    hooked(onLogs((filter, next) => (filter.blockHash ? refusal(-32602, "invalid params") : next()))),
  )

  it.scoped("gives the logs of another block for a hash", () => {
    let wrong = 2
    return hooked(
      mapLogs((logs, filter) =>
        filter.blockHash && wrong-- > 0
          ? logs.map((log) => ({ ...log, data: `0x${"f".repeat(64)}`, blockHash: `0x${"1".repeat(64)}` }))
          : logs,
      ),
    )
  })

  it.scoped.each([[25], [100]])("cuts replies off at %i in silence", ([cap]) =>
    hooked(mapLogs((logs) => logs.slice(0, cap))),
  )

  it.scoped("cuts replies off at a configured count, even within one block", () =>
    hooked(
      mapLogs((logs) => logs.slice(0, 7)),
      { maxResults: 7 },
    ),
  )

  it.scoped("answers null for no logs", () => hooked(mapLogs((logs) => (logs.length === 0 ? null : logs))))

  it.scoped("answers null now and then in place of logs", () => {
    const fails = everyNth(3)
    return hooked(mapLogs((logs) => (fails() ? null : logs)))
  })

  it.scoped("gives logs unsorted, repeated, and with removed ones", () =>
    hooked(
      mapLogs((logs) => [
        ...logs.toReversed(),
        ...logs.slice(0, 2),
        ...logs.slice(0, 1).map((log) => ({ ...log, logIndex: "0x63", removed: true })),
      ]),
    ),
  )

  it.scoped("gives logs that were not asked for, or that are malformed", () => {
    const [stray, broken] = [everyNth(4), everyNth(5)]
    return hooked(
      mapLogs((logs) =>
        logs.map((log, at) =>
          at === 0 && stray()
            ? { ...log, blockNumber: "0xffff" }
            : at === 1 && broken()
              ? { ...log, topics: ["0x1"] }
              : log,
        ),
      ),
    )
  })

  it.scoped("suggests the very range that it refuses", () =>
    hooked(
      onLogs((filter, next) =>
        spanOf(filter) > 2
          ? refusal(
              -32602,
              `query exceeds max results 20, retry with the range ${Number(filter.fromBlock)}-${Number(filter.toBlock)}`,
            )
          : next(),
      ),
    ),
  )

  it.scoped("caps the range, and is not asked past the cap again", () =>
    Effect.gen(function* () {
      let refusals = 0
      yield* hooked(
        onLogs((filter, next) =>
          spanOf(filter) > 3 && ++refusals ? refusal(-32000, "exceed maximum block range: 3") : next(),
        ),
      )
      expect(refusals).toBe(1)
    }),
  )

  it.scoped.each([
    ["hangs", Effect.never],
    ["fails as an outage", refusal(-32011, "no backend is currently healthy to serve traffic")],
  ])("%s on a wide range", ([_, answer]) => hooked(onLogs((filter, next) => (spanOf(filter) > 5 ? answer : next()))))

  it.scoped("takes only so many addresses", () =>
    hooked(
      onLogs((filter, next) =>
        [filter.address].flat().length > 3
          ? refusal(-32000, "exceed max addresses or topics per search position")
          : next(),
      ),
      {},
      { address: [...upTo(9).map((n) => addressOf(0x1000 + n)), TOKEN] },
    ),
  )

  it.scoped("leaves out an old range once, which a cross-check finds", () =>
    Effect.gen(function* () {
      let ranges = 0
      yield* hooked(
        mapLogs((logs, filter) => (!filter.blockHash && ranges++ === 0 ? [] : logs)),
        {},
        { crosscheck: true },
      )
    }),
  )
})

describe("what no endpoint serves", () => {
  const pruned = onLogs((filter, next) =>
    Number(filter.fromBlock) < 10 ? refusal(4444, "pruned history unavailable") : next(),
  )

  it.scoped.each([
    ["history-pruned", pruned],
    [
      "refused",
      (call, next) =>
        /getLogs|getBlockReceipts/.test(call.method)
          ? refusal(-32005, "query returned more than 10000 results")
          : next(),
    ],
  ])("fails by name: %s", ([reason, hook]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld({ finalityDepth: 8 })
      yield* Effect.zipRight(world.chain.mine(40), world.node.intercept(hook))
      const error = yield* (yield* world.launch(Listener.layer({ name: "a", ...transfers }), small)).failure
      expect([error._tag, error.reason, error.blockNumber]).toEqual(["LogsUnavailableError", reason, 1n])
      expect((yield* world.checkpoint("a")).height).toBe(0)
    }),
  )

  it.scoped("pruned history moves to another endpoint, even one that is down at first", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld({ finalityDepth: 8 })
      const archive = yield* world.chain.node({ name: "archive" })
      yield* Effect.all([world.block(1), world.chain.mine(40), world.node.intercept(pruned), archive.down])
      const { seen, handlers, has } = recorder()
      yield* world.launch(Listener.layer({ name: "a", ...transfers, ...handlers }), {
        ...small,
        endpoints: [world.chain.endpoint, archive.endpoint],
      })
      yield* Effect.all([TestClock.adjust("20 seconds"), archive.up, has(1)])
      expect(seen).toEqual([1])
    }),
  )

  it.scoped("an unknown error that stays is retried, and shows in health and the log", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const gremlins = (call, next) => (/Logs|Receipts/.test(call.method) ? refusal(-32099, "gremlins") : next())
      yield* Effect.zipRight(world.block(1), world.node.intercept(gremlins))
      const app = yield* world.launch(Listener.layer({ name: "a", ...transfers }))
      yield* eventually(() => world.hasLogged(/Still retrying.*gremlins/))
      expect(yield* app.use(Supervision.health)).toBe("degraded")
    }),
  )
})

describe("fields", () => {
  const mapBlocks = (change) => (call, next) =>
    Effect.map(next(), (reply) =>
      call.method.startsWith("eth_getBlockBy") && reply.result ? change(reply.result, call) : reply,
    )

  it.scoped.each([
    ["zero", "0"],
    ["full", "f"],
  ])("the bloom is %s", ([_, digit]) =>
    hooked(mapBlocks((block) => ({ result: { ...block, logsBloom: `0x${digit.repeat(512)}` } }))),
  )

  it.scoped("logIndex restarts in each transaction", () =>
    hooked(mapLogs((logs) => logs.map((log) => ({ ...log, logIndex: "0x0" })).reverse())),
  )

  it.scoped("every transaction hash is zero, and no receipt is fetched for it", () =>
    Effect.gen(function* () {
      const { node } = yield* hooked(
        mapLogs((logs) => logs.map((log) => ({ ...log, transactionHash: `0x${"0".repeat(64)}` }))),
        {},
        { include: ["receipt"] },
      )
      expect(Object.keys(yield* node.calls).filter((method) => /Receipt/.test(method))).toEqual([])
    }),
  )

  it.scoped.each([
    ["hex", hex],
    ["a number", Number],
    ["zero", () => "0x0"],
    ["absent", () => undefined],
  ])("blockTimestamp is %s", ([_, form]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      const { timestamp } = yield* world.block(1)
      yield* Effect.zipRight(
        world.chain.mine(400),
        world.node.intercept(
          mapLogs((logs) => logs.map((log) => ({ ...log, blockTimestamp: form(Number(timestamp)) }))),
        ),
      )
      const times = []
      const handler = (event) => Effect.sync(() => times.push(event.blockTimestamp))
      yield* world.launch(Listener.layer({ name: "a", ...transfers, handler, include: ["blockTimestamp"] }))
      yield* eventually(() => times.length > 0)
      expect(times).toEqual([timestamp])
    }),
  )

  /** Stretches the chain so that every odd height has no block. */
  const withNullRounds = (gap) => (call, next) => {
    const [first] = call.params
    const stretch = (key) => (item) => ({ ...item, [key]: hex(2 * Number(item[key])) })
    const isHeight = call.method === "eth_getBlockByNumber" && first.startsWith("0x")
    if (isHeight && Number(first) % 2 === 1 && gap !== "the block before")
      return gap === "null" ? Effect.succeed({ result: null }) : refusal(12, "requested epoch was a null round")
    if (isHeight) call.params[0] = hex(Math.floor(Number(first) / 2))
    if (first?.fromBlock)
      Object.assign(first, {
        fromBlock: hex(Math.ceil(first.fromBlock / 2)),
        toBlock: hex(Math.floor(first.toBlock / 2)),
      })
    if (first?.fromBlock && Number(first.fromBlock) > Number(first.toBlock)) return Effect.succeed({ result: [] })
    return Effect.map(next(), (reply) => {
      if (call.method === "eth_getLogs" && reply.result) return { result: reply.result.map(stretch("blockNumber")) }
      return reply.result?.parentHash ? { result: stretch("number")(reply.result) } : reply
    })
  }

  it.scoped.each([["an error"], ["null"], ["the block before"]])(
    "a height has no block, and the node answers %s",
    ([gap]) =>
      Effect.gen(function* () {
        const world = yield* makeWorld({ finalityDepth: 4 })
        for (const value of upTo(20)) yield* world.block(value)
        yield* Effect.zipRight(
          world.node.intercept(withNullRounds(gap)),
          world.node.interceptPushes(() => Effect.succeed([])),
        )
        const { seen, handlers, has } = recorder()
        const listener = Listener.layer({ name: "a", ...transfers, ...handlers, finalityMargin: 1 })
        const app = yield* world.launch(listener, { reorgWindow: 13, tipDepth: 7 })
        yield* Effect.all([
          has(19),
          world.block(21),
          has(20),
          app.stop,
          world.chain.emit(transferLog(99)),
          world.chain.reorg(2),
        ])
        yield* Effect.all([world.launch(listener, { reorgWindow: 13, tipDepth: 7 }), has(22)])
        expect(seen).toEqual([...upTo(20), -20, 99])
      }),
  )

  it.scoped("the finalized tag is missing: the listener waits and says so, or takes the fallback", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      for (const value of upTo(9)) yield* world.block(value)
      yield* world.node.intercept((call, next) =>
        call.params[0] === "finalized" ? refusal(-32000, "finalized block not found") : next(),
      )
      const { seen, handlers, has } = recorder()
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, finalityMargin: "finalized" })
      const app = yield* world.launch(listener)
      yield* Effect.zipRight(
        eventually(() => world.hasLogged(/names no finalized block.*finalityFallback/)),
        app.stop,
      )
      expect(seen).toEqual([])
      yield* Effect.all([world.launch(listener, { finalityFallback: 5 }), has(4), TestClock.adjust("5 seconds")])
      expect(seen).toEqual(upTo(4))
    }),
  )
})

describe("pushes", () => {
  const pushing = (change) =>
    survives((node) =>
      node.interceptPushes((push) => Effect.succeed(change(push.result).map((result) => ({ result })))),
    )

  it.scoped("skip heads", () => pushing((head) => (Number(head.number) % 2 ? [] : [head])))
  it.scoped("repeat heads", () => pushing((head) => [head, head]))
  it.scoped("are garbage", () => pushing(() => [{ number: "soon" }]))
  it.scoped("carry hashes that no look-up knows", () =>
    pushing((head) => [{ ...head, hash: `0x${head.hash.slice(2).split("").reverse().join("")}` }]),
  )
  it.scoped("stop while the socket stays open", () => pushing(() => []))
})
