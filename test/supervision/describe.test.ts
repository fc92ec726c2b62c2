import { expect, it } from "@effect/vitest"
import { Contract, Listener, Signal, Task } from "chainwarden"
import { Cause, Data, Effect, Fiber, Layer, TestClock } from "effect"
import { BaseError } from "viem"
import { describe, locate } from "../../src/internal/supervision/describe.js"
import { eventually, makeWorld, transferLog, transfers } from "../support/world.js"

class MailError extends Data.TaggedError("MailError") {}
const caused = (message, cause) => new Error(message, { cause })
const loop = new Error("round")
loop.cause = caused("about", loop)

it.each([
  ["a rejection", new Cause.UnknownException(new Error("no funds")), "no funds"],
  ["a rejection with text", new Cause.UnknownException("no funds"), "no funds"],
  ["a rejection with nothing", new Cause.UnknownException(undefined), "An unknown error occurred"],
  ["a rejected request", new Cause.UnknownException({ message: "403", headers: { key: "SECRET" } }), "403"],
  ["a rejected reply", new Cause.UnknownException({ status: 503, body: "busy", key: "SECRET" }), "503 busy"],
  ["a chain", caused("fetch failed.", caused("connect", "refused")), "fetch failed: connect: refused"],
  ["a Cause", Cause.fail(caused("outer", new Error("inner"))), "outer: inner"],
  ["a cause that is told already", caused("outer: inner", caused("inner", "more")), "outer: inner"],
  ["a cause that is a request", caused("outer", { headers: { key: "SECRET" } }), "outer"],
  ["a cause with a key", caused("outer", new Error("at https://a.example/SECRET")), "outer: at https://a.example/…"],
  ["a loop", loop, "round: about"],
])("describes %s", (_, error, text) => expect(describe(error)).toBe(text))

it("describes a tagged error by its cause, viem's by itself, and none at length", () => {
  expect(describe(new MailError({ cause: new Error("no stamps") }))).toMatch(/: no stamps$/)
  expect(describe(new BaseError("outer", { cause: new BaseError("inner") }))).not.toContain("inner")
  expect(describe(caused("a".repeat(1500), "b".repeat(1500)))).toHaveLength(2001)
})

it("locates the innermost error, past the frames of libraries", () => {
  const stacked = (frames, cause) =>
    Object.assign(caused("bad", cause), { stack: ["Error: bad", ...frames.map((at) => `    at ${at}`)].join("\n") })
  const library = ["JSON.parse (<anonymous>)", "f (node:fs:1:2)", "g (C:\\app\\node_modules\\a\\b.js:3:4)"]
  const inner = stacked([...library, "async pay (file:///app/pay.ts:5:6)"], undefined)
  expect(locate(stacked(["/app/outer.ts:7:8"], inner))).toBe("bad (at file:///app/pay.ts:5:6)")
  expect(locate(stacked(["/app/outer.ts:7:8"], stacked(library, undefined)))).toBe("bad (at /app/outer.ts:7:8)")
  expect(locate(stacked(library, undefined))).toBe("bad")
  expect(locate("bad")).toBe("bad")
})

const running = (handler) =>
  Effect.gen(function* () {
    const world = yield* makeWorld()
    const task = Task.make({ name: "task", handler })
    const program = yield* world.launch(
      Layer.mergeAll(
        Listener.layer({ name: "a", ...transfers, handler }),
        Signal.events({ name: "b", ...transfers, tasks: [task] }),
        Task.layer(task),
      ),
    )
    yield* world.chain.emit(transferLog(1))
    yield* world.chain.mine()
    return { ...world, program }
  })

it.scoped.each([
  ["throws", (event) => Effect.sync(() => event.args.missing.field)],
  ["hides a Promise", (event) => Effect.sync(async () => event.args.missing.field)],
  ["rejects", (event) => Effect.tryPromise(async () => event.args.missing.field)],
])("the log has the error and the line of a handler that %s, and its job's whole key", ([, handler]) =>
  Effect.gen(function* () {
    const { chain, logs } = yield* running(handler)
    const [{ id }] = yield* chain.logs
    const lines = () => logs.filter((line) => /reading 'field'\) \(at \S+describe\.test\.ts:\d+:\d+\)/.test(line))
    yield* eventually(() => lines().length >= 2)
    expect(lines().some((line) => line.includes('The handler of "a"'))).toBe(true)
    expect(lines().some((line) => line.includes(`job "${id}"`))).toBe(true)
  }),
)

it.scoped("a slow stop says what it waits for, and what it interrupts", () =>
  Effect.gen(function* () {
    let begun = 0
    const { logs, program } = yield* running(() =>
      Effect.zipRight(
        Effect.sync(() => begun++),
        Effect.never,
      ),
    )
    yield* eventually(() => begun === 2)
    const stopping = yield* Effect.fork(program.stop)
    for (let second = 0; second < 12; second++) yield* TestClock.adjust("1 second")
    yield* Fiber.join(stopping)
    expect(
      logs
        .filter((line) => line.startsWith("The stop"))
        .map((line) => line.split(/[,:]/)[0])
        .sort(),
    ).toEqual([
      "The stop interrupts the event in hand",
      "The stop interrupts the running jobs",
      "The stop waits for the event in hand",
      "The stop waits for the running jobs",
    ])
  }),
)

it("a revert's message keeps a hash whole", () => {
  const role = `0x${"ab".repeat(32)}`
  const revert = { _tag: "Custom", name: "Unauthorized", args: [role] }
  expect(new Contract.RevertError({ revert, data: "0x" }).message).toContain(role)
})
