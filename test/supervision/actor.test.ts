import { expect, it } from "@effect/vitest"
import { Actor, Supervision } from "chainwarden"
import { Effect, Fiber, Layer, Logger } from "effect"
import { boom, pass, settle } from "./script.js"

const supervised = Effect.provide(Layer.provideMerge(Supervision.layer(), Logger.remove(Logger.defaultLogger)))

const counter = (options: object = {}) =>
  Actor.make({
    name: "counter",
    init: Effect.succeed(0),
    handlers: {
      add: (total, amount: number) => Effect.succeed({ state: total + amount, reply: total + amount }),
      get: (total) => Effect.succeed({ state: total, reply: total }),
      slowAdd: (total, millis: number) => Effect.as(Effect.sleep(millis), { state: total + 1, reply: total + 1 }),
      crash: (_, millis: number) => Effect.delay(Effect.fail(boom()), millis),
      quit: (total) => Effect.succeed({ state: total, reply: "bye", stop: true }),
    },
    backoff: { jitter: 0 },
    ...options,
  })

const reasonOf = (fiber: Fiber.Fiber<unknown, Actor.ActorError>) =>
  Effect.map(Effect.flip(Fiber.join(fiber)), (error) => error.reason)

it.scoped("handles one message at a time, in order", () =>
  Effect.gen(function* () {
    const actor = yield* counter()
    expect(yield* actor.cast("slowAdd", 100)).toBe(true)
    const calls = yield* Effect.forkAll([actor.call("add", 10), actor.call("add", 100), actor.call("get")])
    yield* pass(100)
    expect(yield* Fiber.join(calls)).toEqual([11, 111, 111])
  }).pipe(supervised),
)

it.scoped("a timeout fails the caller, even in a finalizer, but does not cancel the work", () =>
  Effect.gen(function* () {
    const actor = yield* counter()
    const byDefault = yield* Effect.fork(actor.call("slowAdd", 6000))
    const hasty = yield* Effect.fork(Effect.uninterruptible(actor.call("slowAdd", 0, { timeout: 10 })))
    yield* pass(10)
    expect([yield* reasonOf(hasty), byDefault.unsafePoll()]).toEqual(["timeout", null])
    yield* pass(4990)
    expect(yield* reasonOf(byDefault)).toBe("timeout")
    yield* pass(1000)
    expect(yield* actor.call("get")).toBe(2)
  }).pipe(supervised),
)

it.scoped("answers a call from the finalizer of an interrupted fiber", () =>
  Effect.gen(function* () {
    const actor = yield* counter()
    let reply: unknown
    const farewell = Effect.map(Effect.exit(actor.call("add", 1)), (exit) => (reply = exit))
    const fiber = yield* Effect.fork(Effect.ensuring(Effect.never, farewell))
    yield* Effect.zipRight(settle, Fiber.interrupt(fiber))
    expect(reply).toMatchObject({ _tag: "Success", value: 1 })
  }).pipe(supervised),
)

it.scoped("a full mailbox makes senders wait, and a call that times out there is never handled", () =>
  Effect.gen(function* () {
    const actor = yield* counter({ capacity: 1 })
    yield* Effect.all([actor.cast("slowAdd", 100), settle, actor.cast("add", 10)])
    const cast = yield* Effect.fork(actor.cast("add", 100))
    const call = yield* Effect.fork(actor.call("add", 1000, { timeout: 50 }))
    yield* pass(50)
    expect([cast.unsafePoll(), yield* reasonOf(call)]).toEqual([null, "timeout"])
    yield* pass(50)
    expect([yield* Fiber.join(cast), yield* actor.call("get")]).toEqual([true, 111])
  }).pipe(supervised),
)

it.scoped("a crash fails every pending call at once, and the ref serves the fresh state", () =>
  Effect.gen(function* () {
    const actor = yield* counter({ capacity: 1, onStop: () => Effect.sleep(1000) })
    yield* actor.call("add", 5)
    const calls = []
    for (const call of [actor.call("crash", 10), actor.call("add", 1), actor.call("add", 2)]) {
      calls.push(yield* Effect.zipLeft(Effect.fork(call), settle))
    }
    const cast = yield* Effect.fork(actor.cast("add", 3))
    yield* pass(10)
    for (const call of calls) {
      expect((yield* Effect.flip(Fiber.join(call))).message).toBe('Actor "counter" crashed before it replied: boom')
    }
    expect([yield* Fiber.join(cast), yield* actor.cast("add", 4)]).toEqual([false, false])
    expect((yield* Effect.flip(actor.call("get"))).reason).toBe("not-running")
    yield* pass(1100)
    expect(yield* actor.call("get")).toBe(0)
    yield* Effect.zipRight(Effect.fork(Supervision.terminate("counter")), pass(1000))
  }).pipe(supervised),
)

it.scoped("a stop fails pending calls, then runs onStop with the last state before init's resources go", () =>
  Effect.gen(function* () {
    const journal: Array<string> = []
    const note = (text: string) => Effect.sync(() => journal.push(text))
    const actor = yield* counter({
      init: Effect.acquireRelease(Effect.succeed(1), () => note("released")),
      onStop: (total: number) => note(`stopped at ${total}`),
    })
    yield* actor.call("add", 1)
    const call = yield* Effect.zipLeft(Effect.fork(actor.call("slowAdd", 100)), settle)
    yield* Supervision.terminate("counter")
    expect([yield* reasonOf(call), journal]).toEqual(["stopped", ["stopped at 2", "released"]])
    yield* Supervision.restart("counter")
    expect(yield* actor.call("get")).toBe(1)
  }).pipe(supervised),
)

it.scoped("a handler can end a transient actor", () =>
  Effect.gen(function* () {
    const actor = yield* counter({ restart: "transient" })
    expect(yield* actor.call("quit")).toBe("bye")
    yield* settle
    expect((yield* Supervision.tree).children).toMatchObject([{ name: "counter", state: "stopped" }])
  }).pipe(supervised),
)

it.scoped("bad options and a failing init fail the start, and an unknown message harms only its sender", () =>
  Effect.gen(function* () {
    expect(yield* Effect.flip(counter({ capacity: 0 }))).toMatchObject({ _tag: "OptionError", option: "capacity" })
    expect(yield* Effect.flip(counter({ timeout: "soon" }))).toMatchObject({ option: "timeout" })
    expect(yield* Effect.flip(counter({ init: Effect.fail("no state") }))).toBe("no state")
    const actor = yield* counter()
    expect(String(yield* Effect.flip(Effect.sandbox(actor.cast("toString" as any))))).toContain("no handler named")
    expect(yield* actor.call("add", 1)).toBe(1)
  }).pipe(supervised),
)
