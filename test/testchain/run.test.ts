import { expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator, Signal, Task } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Cause, Context, Effect, Layer, TestClock } from "effect"
import { abi, recorder, transferLog } from "../support/world.js"

const transfers = { abi, events: ["Transfer"] } as const
const dawdle = Effect.repeatN(Effect.yieldNow(), 200)
const block = (chain, value) => Effect.zipRight(chain.emit(transferLog(value)), chain.mine())

it.effect.each([
  ["a longer branch", 3, [1, 2, 3, -3, -2]],
  ["a branch as long", 2, [1, 2, 3, -3, -2]],
  ["a shorter branch", 1, [1, 2, 3, -3, -2]],
  ["no branch, which looks like a node that lags", 0, [1, 2, 3]],
])("settles with no clock after a reorg to %s", ([, length, expected]) => {
  const { seen, handlers } = recorder()
  return TestChain.run(Listener.layer({ name: "a", ...transfers, ...handlers }), (chain) =>
    Effect.gen(function* () {
      for (const value of [1, 2, 3]) yield* block(chain, value)
      yield* chain.settled
      expect(seen).toEqual([1, 2, 3])
      yield* chain.reorg(2, { length })
      yield* chain.settled
      expect(seen).toEqual(expected)
    }),
  )
})

it.effect("waits for margins, dependants and finished ranges alike", () => {
  const [first, second, short] = [recorder(), recorder(), recorder()]
  const program = Layer.mergeAll(
    Listener.layer({ name: "first", ...transfers, ...first.handlers, finalityMargin: 1 }),
    Listener.layer({ name: "second", ...transfers, ...second.handlers, waitsFor: ["first"] }),
    Listener.layer({ name: "short", ...transfers, ...short.handlers, toBlock: 1 }),
  )
  return TestChain.run(program, (chain) =>
    Effect.gen(function* () {
      for (const value of [1, 2, 3]) yield* block(chain, value)
      yield* chain.settled
      expect([first.seen, second.seen, short.seen]).toEqual([[1, 2], [1, 2], [1]])
      yield* chain.reorg(2, { length: 1 })
      yield* chain.settled
      expect([first.seen, second.seen]).toEqual([
        [1, 2, -2],
        [1, 2, -2],
      ])
    }),
  )
})

it.effect("lends the test the program's services and the store, and waits for signals", () => {
  const Greeting = Context.GenericTag("Greeting")
  const [Pay, Tick] = ["pay", "tick"].map((name) => Task.make({ name, handler: () => Effect.void }))
  const program = Layer.mergeAll(
    Layer.succeed(Greeting, "hello"),
    Signal.events({ name: "payments", ...transfers, tasks: [Pay] }),
    Signal.blocks({ name: "ticks", fromBlock: 1, tasks: [Tick], gate: () => Effect.as(dawdle, true) }),
  )
  return TestChain.run(program, (chain) =>
    Effect.gen(function* () {
      yield* block(chain, 1)
      yield* chain.mine()
      yield* chain.settled
      const waiting = (task) => Effect.map(Task.counts(task), (counts) => counts.waiting)
      expect([yield* Greeting, yield* waiting(Pay), yield* waiting(Tick)]).toEqual(["hello", 1, 2])
      yield* chain.reorg(2, { length: 1 })
      yield* chain.settled
      expect([yield* waiting(Pay), yield* waiting(Tick)]).toEqual([0, 1])
    }),
  )
})

it.effect("dies with the error of a failing handler, whose retry can still be tested", () => {
  let attempts = 0
  const handler = () => (++attempts === 1 ? Effect.fail("no funds") : Effect.void)
  return TestChain.run(Listener.layer({ name: "a", ...transfers, handler }), (chain) =>
    Effect.gen(function* () {
      yield* block(chain, 1)
      const cause = yield* Effect.flip(Effect.sandbox(chain.settled))
      expect(Cause.squash(cause).message).toMatch(/listener:a\/handler is failing.*no funds/)
      yield* TestClock.adjust("1 second")
      yield* RootChainCoordinator.awaitHeight("a", 1)
      expect(attempts).toBe(2)
    }),
  )
})

it.effect.each([
  ["a handler stops the program", { onError: "fail", handler: () => Effect.fail("no funds") }, /no funds/],
  ["a listener waits for an unknown name", { waitsFor: ["nobody"] }, /nobody/],
])("fails if %s", ([, options, message]) =>
  Effect.gen(function* () {
    const test = (chain) => Effect.zipRight(block(chain, 1), Effect.never)
    const error = yield* Effect.flip(TestChain.run(Listener.layer({ name: "a", ...transfers, ...options }), test))
    expect(error.message).toMatch(message)
  }),
)
