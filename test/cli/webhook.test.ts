import { Effect, Either, Fiber, TestClock, TestContext } from "effect"
import { expect, it, onTestFinished, vi } from "vitest"
import * as Http from "../../src/cli/http.js"
import * as Webhook from "../../src/cli/run/webhook.js"
import { toEvent } from "../../src/internal/abi/event.js"

const url = new URL("http://hook.test/SECRET")
const secret = "sixteen bytes or more"

it.each([
  [{ secret: "short" }, "secret"],
  [{ attemptTimeout: 0 }, "attemptTimeout"],
  [{ headers: { "X Key": "a" } }, "headers"],
  [{ headers: { "Content-Length": "5" } }, "headers"],
])("%j is refused before any call", (options, key) => {
  const error = Either.getOrThrow(Either.flip(Webhook.make("a", { url, secret, ...options })))
  expect(error.option).toBe(`sink.webhook.${key}`)
})

it("a call that was answered with 200 counts, though the connection broke in the answer's body", async () => {
  const body = new ReadableStream({ start: (controller) => controller.error(new Error("reset")) })
  const fetch = vi.spyOn(globalThis, "fetch").mockResolvedValue(new Response(body))
  onTestFinished(() => fetch.mockRestore())
  const call = Http.send({ url, body: "{}", timeoutMillis: 60_000, read: Http.discard })
  expect(Either.isRight(await Effect.runPromise(Effect.either(call)))).toBe(true)
})

const hash = `0x${"11".repeat(32)}` as const
const log = { address: hash, topics: [], data: "0x", blockHash: hash, transactionHash: hash } as const
const event = toEvent(
  { ...log, blockNumber: 1, transactionIndex: 0, logIndex: 0, blockTimestamp: undefined, removed: false },
  { eventName: undefined, args: undefined },
  1,
  "sync",
)

it.each<[number, Record<string, string>, number]>([
  [429, { "retry-after": "8" }, 8],
  [503, { "retry-after": new Date(90_000).toUTCString() }, 90],
  [503, { "retry-after": new Date(1e12 + 20_000).toUTCString(), date: new Date(1e12).toUTCString() }, 20],
  [429, { "retry-after": "99999999" }, 3600],
  [429, { "retry-after": "soon" }, 0],
  [500, {}, 0],
])("after %i with %j, the next call waits %i s", async (status, headers, seconds) => {
  const fetch = vi.spyOn(globalThis, "fetch").mockImplementation(async () => new Response(null, { status, headers }))
  onTestFinished(() => fetch.mockRestore())
  const { post } = Either.getOrThrow(Webhook.make("a", { url, secret }))
  await Effect.gen(function* () {
    yield* Effect.flip(post(event, false))
    const next = yield* Effect.fork(Effect.flip(post(event, true)))
    if (seconds > 0) {
      yield* TestClock.adjust(seconds * 1000 - 1)
      expect(fetch).toHaveBeenCalledTimes(1)
      yield* TestClock.adjust(1)
    }
    yield* Fiber.join(next)
    expect(fetch).toHaveBeenCalledTimes(2)
  }).pipe(Effect.provide(TestContext.TestContext), Effect.runPromise)
})
