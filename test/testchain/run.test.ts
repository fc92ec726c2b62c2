import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Listener, MemoryStore, RootChainCoordinator, Signal, Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as TestChain from "chainwarden/TestChain"
import { Cause, Console, Context, Deferred, Effect, Exit, Fiber, Layer, Schedule, TestClock } from "effect"
import { quiet } from "../status/support.js"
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

const deathOf = (effect) => Effect.map(Effect.flip(Effect.sandbox(effect)), (cause) => Cause.squash(cause).message)

describe("tasks", () => {
  const fed = (task) => Layer.merge(Signal.events({ name: "feed", ...transfers, tasks: [task] }), Task.layer(task))

  it.effect("have run their jobs, the jobs that those add, and their retractions", () => {
    const seen = []
    const note = (value) => Effect.map(dawdle, () => seen.push(value))
    const Second = Task.make({ name: "second", handler: note })
    const First = Task.make({
      name: "first",
      handler: ({ args }) => Effect.zipRight(dawdle, Task.enqueue(Second, Number(args.value))),
      onRetract: ({ args }) => note(-Number(args.value)),
    })
    return TestChain.run(Layer.merge(Task.layer(Second), fed(First)), (chain) =>
      Effect.gen(function* () {
        for (const value of [1, 2]) yield* block(chain, value)
        yield* chain.settled
        expect(seen).toEqual([1, 2])
        yield* chain.reorg(1)
        yield* chain.settled
        expect(seen).toEqual([1, 2, -2])
      }),
    )
  })

  it.effect("leave a delayed job until it is due", () => {
    const Later = Task.make({ name: "later", delay: "1 minute", handler: () => dawdle })
    return TestChain.run(fed(Later), (chain) =>
      Effect.gen(function* () {
        yield* block(chain, 1)
        yield* chain.settled
        expect(yield* Task.counts(Later)).toMatchObject({ waiting: 1, done: 0 })
        yield* TestClock.adjust("1 minute")
        yield* chain.settled
        expect(yield* Task.counts(Later)).toMatchObject({ waiting: 0, done: 1 })
      }),
    )
  })

  it.effect("die of a job that waits for a retry, and not of a dead letter", () => {
    const retry = Schedule.intersect(Schedule.spaced("1 second"), Schedule.once)
    const Mail = Task.make({ name: "mail", retry, handler: () => Effect.fail("no stamps") })
    return TestChain.run(fed(Mail), (chain) =>
      Effect.gen(function* () {
        yield* block(chain, 1)
        const [{ id }] = yield* chain.logs
        expect(yield* deathOf(chain.settled)).toBe(`Job "${id}" of task "mail" is failing: no stamps`)
        yield* TestClock.adjust("1 second")
        yield* chain.settled
        expect(yield* Task.counts(Mail)).toMatchObject({ dead: 1 })
      }),
    )
  })
})

it.effect("uses the store of its context, so that a transactional listener can be tested", () => {
  const write = ({ args }) => Effect.flatMap(SqlClient, (sql) => sql`INSERT INTO paid VALUES (${Number(args.value)})`)
  return TestChain.run(Listener.layer({ name: "a", ...transfers, transactional: true, handler: write }), (chain) =>
    Effect.gen(function* () {
      const sql = yield* SqlClient
      yield* block(chain, 7)
      expect(yield* deathOf(chain.settled)).toMatch(/no such table: paid/)
      yield* sql`CREATE TABLE paid (value INTEGER)`
      yield* TestClock.adjust("90 seconds")
      yield* chain.settled
      expect(yield* sql`SELECT value FROM paid`).toEqual([{ value: 7 }])
    }),
  ).pipe(Effect.provide(SqliteStore.layer({ filename: ":memory:" })))
})

describe("says why nothing happens", () => {
  /** The first warning on the console, while a test waits for one block. */
  const warningOf = (program) =>
    Effect.gen(function* () {
      const warning = yield* Deferred.make()
      const console = yield* Console.consoleWith(Effect.succeed)
      const test = (chain) =>
        Effect.zipRight(Effect.fork(Effect.zipRight(block(chain, 1), chain.settled)), Deferred.await(warning))
      const warn = (text) => Deferred.succeed(warning, text)
      return yield* Console.withConsole(TestChain.run(program, test), { ...console, warn })
    })

  it.effect("when handlers sleep on a TestClock, and ends all the same", () =>
    Effect.gen(function* () {
      const handler = () => Effect.sleep("1 day")
      const Slow = Task.make({ name: "slow", handler })
      const program = Layer.mergeAll(
        Listener.layer({ name: "a", ...transfers, handler }),
        Signal.events({ name: "b", ...transfers, tasks: [Slow] }),
        Task.layer(Slow),
      )
      expect(yield* warningOf(program)).toMatch(/TestClock\.adjust/)
    }),
  )

  it.effect("when a listener starts at a real network's block", () =>
    Effect.gen(function* () {
      const program = Listener.layer({ name: "a", ...transfers, fromBlock: 21_000_000 })
      expect(yield* warningOf(program)).toMatch(/"a" starts at block 21,000,000, and the test chain is at 0/)
    }),
  )
})

it.effect("restarts a program on one chain and store, and refuses a new chain for that store", () =>
  Effect.gen(function* () {
    const { seen, handlers } = recorder()
    const program = Listener.layer({ name: "a", ...transfers, ...handlers })
    const chain = yield* TestChain.make()
    yield* TestChain.run(program, ({ settled }) => Effect.zipRight(block(chain, 1), settled), { chain })
    yield* chain.reorg(1)
    yield* block(chain, 2)
    yield* TestChain.run(program, () => Effect.void, { chain })
    expect(seen).toEqual([1, -1, 2])
    expect(yield* deathOf(TestChain.run(program, () => Effect.void))).toMatch(/Give both runs one chain/)
  }).pipe(Effect.provide(MemoryStore.layer)),
)

describe.each([
  ["a TestClock", it.effect],
  ["the real clock", it.live],
])("on %s, with work in hand and a long shutdown", (_, test) => {
  const stuck = (body) =>
    Effect.gen(function* () {
      const begun = yield* Deferred.make()
      const handler = () => Effect.zipRight(Deferred.succeed(begun, undefined), Effect.never)
      const program = Listener.layer({ name: "a", ...transfers, handler, shutdown: "20 seconds" })
      const waiting = (chain) => Effect.all([block(chain, 1), Deferred.await(begun), body(chain)])
      return yield* Effect.tap(Effect.fork(quiet(TestChain.run(program, waiting))), Deferred.await(begun))
    })

  test("a test's failure comes through", () =>
    Effect.gen(function* () {
      expect(yield* Effect.flip(Fiber.join(yield* stuck(() => Effect.fail("wrong total"))))).toBe("wrong total")
    }))

  test("a test can be interrupted", () =>
    Effect.gen(function* () {
      expect(Exit.isInterrupted(yield* Fiber.interrupt(yield* stuck((chain) => chain.settled)))).toBe(true)
    }))
})

it.effect.each([
  [Task.make({ name: "a", handler: () => Effect.void }), () => Effect.void, /Task\.layer/],
  [Layer.empty, async () => {}, /Effect\.gen/],
])("names a program that is no Layer, and a test that is no Effect", ([program, test, message]) =>
  Effect.map(deathOf(TestChain.run(program, test)), (text) => expect(text).toMatch(message)),
)

it.effect("an event is not done until the Promise that its handler's Effect gave is", () => {
  const seen = []
  const save = async ({ args }) => seen.push(await new Promise((resolve) => setTimeout(resolve, 20, args.value)))
  const handler = (event) => Effect.sync(() => save(event))
  const Save = Task.make({ name: "save", handler })
  const program = Layer.mergeAll(
    Listener.layer({ name: "a", ...transfers, handler }),
    Signal.events({ name: "b", ...transfers, tasks: [Save], waitsFor: ["a"] }),
    Task.layer(Save),
  )
  return TestChain.run(program, (chain) =>
    Effect.map(Effect.zipRight(block(chain, 1), chain.settled), () => expect(seen).toEqual([1n, 1n])),
  )
})

it.effect.each([
  [{ address: undefined }, /"address": it is undefined/],
  [{ address: null }, /"address": it is null/],
  [{ confirmations: 12 }, /Did you mean finalityMargin/],
])("a listener refuses %o", ([options, message]) =>
  Effect.map(
    Effect.flip(TestChain.run(Listener.layer({ name: "a", ...transfers, ...options }), () => Effect.void)),
    (error) => expect(error.message).toMatch(message),
  ),
)
