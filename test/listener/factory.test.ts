import { expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, TestClock } from "effect"
import { abi, addressOf, FACTORY, makeWorld, recorder, transferLog, upTo } from "../support/world.js"

const child = (n) => addressOf(0x10000 + n)
const template = TestChain.log({ address: FACTORY, abi, eventName: "Created", args: { child: FACTORY } })
const created = (n) => ({ ...template, topics: [template.topics[0], `0x${child(n).slice(2).padStart(64, "0")}`] })
const factory = { address: FACTORY, abi, event: "Created", argument: "child" }

const setUp = Effect.map(makeWorld(), (world) => ({
  ...world,
  ...recorder(),
  mine: (...logs) => Effect.zipRight(world.chain.transact({ logs }), world.chain.mine()),
}))
const declared = (handlers, more = {}) =>
  Listener.layer({ name: "a", abi, events: ["Transfer"], factory, fromBlock: 1, ...handlers, ...more })
const byHandler = (handlers, more = {}) =>
  Listener.layer({
    ...{ name: "a", abi, address: FACTORY, fromBlock: 1, ...more },
    handler: (event) => (event.eventName === "Created" ? Listener.follow(event.args.child) : handlers.handler(event)),
    onRetract: (event) => (event.eventName === "Created" ? Effect.void : handlers.onRetract(event)),
  })

it.scoped.each([
  ["a factory, at the tip", declared, 1],
  ["a factory, in history", declared, 400],
  ["a handler, at the tip", byHandler, 1],
  ["a handler, in history", byHandler, 400],
])("%s: a child counts from the block of its creation, and over a restart", ([_, listenerOf, later]) =>
  Effect.gen(function* () {
    const { mine, chain, launch, seen, handlers, has } = yield* setUp
    yield* mine(transferLog(90, child(1)))
    yield* mine(transferLog(1, child(1)), created(1), transferLog(2, child(1)), transferLog(91, child(2)))
    yield* mine(created(2), transferLog(3, child(2)), transferLog(4, child(1)), transferLog(92, child(3)))
    yield* chain.mine(later)
    const app = yield* launch(listenerOf(handlers))
    yield* Effect.all([has(4), app.stop, mine(transferLog(5, child(2))), launch(listenerOf(handlers)), has(5)])
    expect(seen).toEqual(upTo(5))
  }),
)

it.scoped.each([
  ["a factory", declared],
  ["a handler", byHandler],
])("%s: a reorg undoes a child", ([_, listenerOf]) =>
  Effect.gen(function* () {
    const { mine, chain, launch, seen, handlers, has, store } = yield* setUp
    const app = yield* launch(listenerOf(handlers))
    yield* Effect.all([mine(created(1)), mine(created(2), transferLog(1, child(2))), has(1), chain.reorg(1)])
    yield* mine(transferLog(90, child(2)), transferLog(2, child(1)))
    yield* app.run(RootChainCoordinator.awaitHeight("a", 4))
    expect(seen).toEqual([1, -1, 2])
    expect((yield* store.entries("checkpoint:a")).filter(({ key }) => key.startsWith("address:"))).toHaveLength(1)
  }),
)

it.scoped("a child that an orphaned eager event added is followed from its earlier block on the true branch", () =>
  Effect.gen(function* () {
    const { mine, chain, node, launch, seen, handlers, has } = yield* setUp
    const app = yield* launch(byHandler(handlers, { eager: true }))
    const reaches = (height) => app.run(RootChainCoordinator.awaitHeight("a", height))
    yield* Effect.all([mine(), reaches(1), TestClock.adjust(100)])
    yield* node.interceptPushes((push) => Effect.succeed(push.kind === "logs" && !push.result.removed ? [push] : []))
    yield* Effect.all([mine(), mine(created(1)), TestClock.adjust(100)])
    yield* node.interceptPushes((push) => Effect.succeed(push.kind === "logs" ? [] : [push]))
    yield* chain.transact({ logs: [transferLog(1, child(1))] })
    yield* Effect.all([chain.reorg(2, { length: 1, keepTransactions: true }), reaches(2), mine(), reaches(3)])
    yield* Effect.zipRight(mine(transferLog(2, child(1))), has(2))
    expect(seen).toEqual([1, 2])
  }),
)

it.scoped("announcements can begin before the listener does", () =>
  Effect.gen(function* () {
    const { mine, launch, seen, handlers, has } = yield* setUp
    yield* Effect.all([mine(created(1), transferLog(90, child(1))), mine(transferLog(1, child(1)))])
    yield* Effect.zipRight(launch(declared(handlers, { fromBlock: 2, factory: { ...factory, fromBlock: 1 } })), has(1))
    expect(seen).toEqual([1])
  }),
)

const OTHER_FACTORY = addressOf(0xfb)
const paired = (first, second) => [`event Paired(address indexed ${first}, address indexed ${second})`]
const pair = TestChain.log({
  address: FACTORY,
  abi: paired("a", "b"),
  eventName: "Paired",
  args: { a: child(4), b: child(5) },
})
const pairs = (...names) => ({ abi: paired(...names), event: "Paired", argument: "a" })

it.scoped.each([
  ["an earlier fromBlock", { fromBlock: 2 }, { fromBlock: 1 }, [1, 2]],
  ["a later fromBlock", { fromBlock: 1 }, { fromBlock: 2 }, [2]],
  ["another address", {}, { address: OTHER_FACTORY }, [3]],
  ["another event", {}, pairs("a", "b"), [4]],
  ["an ABI that gives the argument's name to another", pairs("a", "b"), pairs("b", "a"), [5]],
])("a factory with %s is noticed, and exactly its children are followed from then on", ([_, before, after, expected]) =>
  Effect.gen(function* () {
    const { mine, chain, launch, seen, handlers, hasLogged } = yield* setUp
    yield* Effect.all([
      mine(created(1)),
      mine(created(2), { ...created(3), address: OTHER_FACTORY }, pair),
      chain.mine(400),
    ])
    const runTo = (height, changes) =>
      Effect.flatMap(
        launch(declared(handlers, { fromBlock: 3, factory: { ...factory, fromBlock: 1, ...changes } })),
        (app) => Effect.zipRight(app.run(RootChainCoordinator.awaitHeight("a", height)), app.stop),
      )
    yield* Effect.all([runTo(402, before), runTo(402, before)])
    expect(hasLogged(/factory of "a" has changed/)).toBe(false)
    yield* Effect.zipRight(mine(...upTo(5).map((n) => transferLog(n, child(n)))), runTo(403, after))
    expect([seen, hasLogged(/factory of "a" has changed. From block 403/)]).toEqual([expected, true])
  }),
)

it.scoped("thousands of children cost one call a block", () =>
  Effect.gen(function* () {
    const { mine, launch, seen, handlers, has, node } = yield* setUp
    yield* mine(...upTo(5001).map(created))
    const app = yield* launch(declared(handlers))
    yield* Effect.all([app.run(RootChainCoordinator.awaitHeight("a", 1)), mine(transferLog(1, child(7))), has(1)])
    const before = (yield* node.calls).eth_getLogs
    yield* Effect.zipRight(
      mine(transferLog(90, child(9999)), created(6000), transferLog(2, child(6000)), transferLog(3, child(5000))),
      has(3),
    )
    expect([seen, (yield* node.calls).eth_getLogs - before]).toEqual([[1, 2, 3], 1])
  }),
)
