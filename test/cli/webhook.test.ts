import { Effect, Either } from "effect"
import { expect, it, onTestFinished, vi } from "vitest"
import * as Http from "../../src/cli/http.js"
import * as Webhook from "../../src/cli/run/webhook.js"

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
