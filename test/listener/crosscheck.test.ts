import { describe, expect, it } from "@effect/vitest"
import { CrossChecker, Listener, Replayer, RootChainCoordinator, RpcPool, Supervision } from "chainwarden"
import { Effect, Layer, TestClock } from "effect"
import { eventually, makeWorld, mapLogs, onLogs, recorder, refusal, transfers, upTo } from "../support/world.js"

const omitting = (isOmitted) => mapLogs((logs) => logs.filter((log) => !isOmitted(Number(log.data))))

/** Two endpoints: "odd" leaves out 3 and "even" leaves out 4 and 6. */
const twoLiars = Effect.gen(function* () {
  const world = yield* makeWorld({ finalityDepth: 4 })
  const [odd, even] = yield* Effect.forEach(["odd", "even"], (name) => world.chain.node({ name }))
  yield* odd.intercept(omitting((value) => value === 3))
  yield* even.intercept(omitting((value) => value === 4 || value === 6))
  const options = { endpoints: [odd.endpoint, even.endpoint], reorgWindow: 12, tipDepth: 4 }
  const mine = (values) => Effect.forEach(values, (value) => world.block(value))
  return { ...world, ...recorder(), odd, even, mine, start: (layer) => world.launch(layer, options) }
})

describe("a listener's crosscheck", () => {
  it.scoped.each([
    ["near the head", 2],
    ["deep in history", 40],
  ])("finds what an endpoint leaves out %s, and counts it", ([_, later]) =>
    Effect.gen(function* () {
      const { chain, mine, start, seen, handlers, has } = yield* twoLiars
      yield* Effect.zipRight(mine(upTo(7)), chain.mine(later))
      const finds = []
      const crosscheck = { onMissingLog: (event) => Effect.sync(() => finds.push(event.source)) }
      const app = yield* start(Listener.layer({ name: "a", ...transfers, ...handlers, crosscheck }))
      yield* Effect.zipRight(has(7), TestClock.adjust("10 seconds"))
      expect(seen.toSorted()).toEqual(upTo(7))
      expect(new Set(finds)).toEqual(new Set(["crosscheck"]))
      expect((yield* app.use(RpcPool.status)).map((status) => status.missedLogs)).toEqual([1, 2])
    }),
  )

  it.scoped("goes on after a restart, retracts its finds in a reorg, and takes an empty reply for nothing", () =>
    Effect.gen(function* () {
      const { chain, mine, start, seen, handlers, has, odd, even } = yield* twoLiars
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, crosscheck: { delayBlocks: 3 } })
      yield* Effect.zipRight(even.down, mine([2, 3]))
      const first = yield* start(listener)
      yield* Effect.all([first.run(RootChainCoordinator.awaitHeight("a", 2)), first.stop])
      expect(seen).toEqual([2])
      yield* Effect.all([even.up, odd.intercept(omitting(() => true)), chain.mine(3), start(listener), has(2)])
      yield* Effect.zipRight(chain.reorg(4), has(3))
      expect(seen).toEqual([2, 3, -3])
    }),
  )

  it.scoped("whose only endpoint is down shows as degraded, and holds up neither delivery nor pruning", () =>
    Effect.gen(function* () {
      const { mine, start, handlers, even, has, checkpoint, chain } = yield* twoLiars
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, crosscheck: { endpoints: ["even"] } })
      yield* mine([1])
      const first = yield* start(listener)
      yield* Effect.all([has(1), even.down, mine([2]), has(2), first.stop, mine([5]), chain.mine(40)])
      const app = yield* start(listener)
      yield* Effect.zipRight(
        has(3),
        eventually(() => Effect.map(checkpoint("a"), ({ floor }) => floor > 3)),
      )
      const checker = Effect.map(app.use(Supervision.tree), ({ children }) =>
        children.flatMap((child) => child.children).find(({ name }) => name === "crosschecker"),
      )
      expect(yield* checker).toMatchObject({ state: "degraded", lastError: expect.stringContaining("even") })
      yield* even.up
      yield* eventually(() => Effect.map(Effect.zipRight(chain.mine(), checker), ({ state }) => state === "running"))
    }),
  )

  it.scoped.each([5, 100])("asks a pruned endpoint for the blocks that it has, in ranges of %i", (chunkSize) =>
    Effect.gen(function* () {
      const { chain, mine, start, seen, handlers, odd, even } = yield* twoLiars
      yield* Effect.all([chain.mine(22), mine([3]), chain.mine(20), mine([3]), chain.mine(20)])
      let refused = 0
      const pruned = Effect.tap(refusal(4444, "pruned history unavailable"), () => refused++)
      yield* even.intercept(onLogs(({ fromBlock }, next) => (Number(fromBlock) < 23 ? pruned : next())))
      yield* odd.intercept(omitting(() => true))
      const app = yield* start(Layer.empty)
      yield* app.run(Replayer.run({ ...transfers, ...handlers, toBlock: 50, chunkSize, crosscheck: true }))
      expect(seen).toEqual([3, 3])
      expect(refused).toBeLessThan(30)
    }),
  )

  it.scoped("goes on without an endpoint that stays down, and says so", () =>
    Effect.gen(function* () {
      const { mine, start, handlers, even, hasLogged, checkpoint, chain } = yield* twoLiars
      yield* Effect.all([
        even.down,
        mine([1, 2]),
        start(Listener.layer({ name: "a", ...transfers, ...handlers, crosscheck: true })),
      ])
      yield* eventually(() => hasLogged(/goes on without even/))
      yield* eventually(() => Effect.map(Effect.zipRight(chain.mine(), checkpoint("a")), ({ checked }) => checked > 2))
    }),
  )
})

describe("a cross-checker alone", () => {
  const filter = { ...transfers, fromBlock: undefined }

  it.scoped.each([
    ["range", { fromBlock: 2, toBlock: 6 }, [3, 4, 5, 6]],
    ["from", { fromBlock: 5 }, [5, 6, 7]],
    ["retro", { blocks: 2 }, [6, 7]],
  ])("%s reports what was not seen", ([mode, bounds, values]) =>
    Effect.gen(function* () {
      const { chain, mine, start, seen, handlers } = yield* twoLiars
      yield* mine(upTo(8))
      const app = yield* start(Layer.empty)
      const known = (yield* chain.logs).slice(1, 2)
      const summary = yield* app.run(
        CrossChecker[mode]({ ...filter, ...bounds, seen: known, onMissingLog: handlers.handler }),
      )
      expect([seen, summary.missing, summary.unanswered]).toEqual([values, values.length, []])
    }),
  )

  it.scoped("says who omits what, and honours ignoreLogs, endpoints and batchBlocks", () =>
    Effect.gen(function* () {
      const { chain, mine, start, seen, handlers, odd } = yield* twoLiars
      yield* mine(upTo(8))
      const app = yield* start(Layer.empty)
      const [logs, told] = [yield* chain.logs, []]
      const onOmission = (endpoint, event) => Effect.sync(() => told.push(`${endpoint} ${event.args.value}`))
      const all = { ...filter, fromBlock: 1, toBlock: 7 }
      const summary = yield* app.run(CrossChecker.range({ ...all, onOmission, onMissingLog: () => Effect.void }))
      expect([summary.omissions, told.toSorted()]).toEqual([{ odd: 1, even: 2 }, ["even 4", "even 6", "odd 3"]])

      const before = (yield* odd.calls).eth_getLogs
      const ignoreLogs = [
        logs[0].transactionHash,
        { transactionHash: logs[1].transactionHash, logIndex: 0 },
        { transactionHash: logs[3].transactionHash, logIndex: 9 },
      ]
      yield* app.run(
        CrossChecker.range({
          ...all,
          toBlock: 4,
          ignoreLogs,
          endpoints: ["odd"],
          batchBlocks: 2,
          onMissingLog: handlers.handler,
        }),
      )
      expect([seen, (yield* odd.calls).eth_getLogs - before]).toEqual([[4], 2])
    }),
  )

  it.scoped(
    "guards a foreign listener across a restart, retracts only its own finds, and prunes what it was told",
    () =>
      Effect.gen(function* () {
        const { chain, block, start, seen, handlers, has, store } = yield* twoLiars
        const guard = CrossChecker.layer({
          name: "g",
          ...transfers,
          onMissingLog: handlers.handler,
          onRetract: handlers.onRetract,
        })
        const first = yield* start(guard)
        yield* block(1, 2, 3)
        const [one, , three] = yield* chain.logs
        const asEthers = {
          ...three,
          blockNumber: Number(three.blockNumber),
          logIndex: undefined,
          index: three.logIndex,
        }
        yield* Effect.all([first.use(CrossChecker.saw("g", [one, asEthers])), chain.mine(), has(1), first.stop])
        const second = yield* start(guard)
        yield* Effect.all([block(5), chain.mine(), has(2), chain.reorg(4), has(4)])
        expect(seen).toEqual([2, 5, -5, -2])
        yield* Effect.all([chain.mine(150), second.run(RootChainCoordinator.awaitHeight("g", 150))])
        yield* eventually(() =>
          Effect.map(Effect.zipRight(chain.mine(), store.entries("seen:g")), (left) => left.length === 0),
        )
      }),
  )
})
