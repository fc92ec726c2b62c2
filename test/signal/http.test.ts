import { createServer } from "node:http"
import { HttpServer, HttpServerRequest } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { describe, expect, it } from "@effect/vitest"
import { MemoryStore, Store, Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import { Context, Effect, Layer, Option, Redacted, Schema, TestClock } from "effect"
import { loggedTo } from "../backends/support.js"
import { onChain } from "./support.js"

const Body = Schema.Struct({ pair: Schema.String, order: Schema.Struct({ amount: Schema.BigInt }) })
const good = JSON.stringify({ pair: "ETH\0USD", order: { amount: "12345678901234567890" } })
const [first, second] = ["first", "second"].map((name) => Task.make({ name, handler: (_: any) => Effect.void })) as any
const base = { path: "/quotes", body: Body, token: Redacted.make("s3cret\n"), tasks: [first, second] } as const

const serve = (options = {}) =>
  Effect.gen(function* () {
    const router = yield* Signal.http({ ...base, ...options })
    const server = NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 })
    const context = yield* Layer.build(Layer.provideMerge(HttpServer.serve(router), server))
    const { port } = Context.get(context, HttpServer.HttpServer).address as HttpServer.TcpAddress
    return (body: any, headers = {}) =>
      Effect.promise(async () => {
        const init = { method: "POST", body, duplex: "half", headers: { authorization: "Bearer s3cret", ...headers } }
        const response = await fetch(`http://127.0.0.1:${port}/quotes`, init)
        return { status: response.status, ...(await response.json()) }
      })
  })
const waiting = (task: Task.Queue) => Effect.map(Task.counts(task), (counts) => counts.waiting)

describe("an HTTP signal", () => {
  it.live("answers once each task's job is stored, with its types", () =>
    onChain(function* () {
      const post = yield* serve()
      const { status, jobs } = yield* post(good)
      expect([status, jobs.map((job: any) => job.task)]).toEqual([202, ["first", "second"]])
      for (const { task, key } of jobs) {
        const { payload } = Option.getOrThrow<any>(yield* Task.get(task, key))
        expect(payload).toEqual({ pair: "ETH\0USD", order: { amount: 12345678901234567890n } })
      }
      for (const body of [`\ufeff${good}\r\n`, Buffer.from(`\ufeff${good}`, "utf16le")]) yield* post(body)
      expect(yield* waiting(first)).toBe(3)
    }),
  )

  it.live("stores one job per Idempotency-Key, asks the gate no more, and refuses the key with another body", () =>
    onChain(function* () {
      let open = true
      const post = yield* serve({ gate: () => open })
      const key = { "idempotency-key": "order-1" }
      const replies = yield* Effect.all(Array(10).fill(post(good, key)), { concurrency: "unbounded" })
      open = false
      replies.push(yield* post(good, key))
      expect(replies).toEqual(Array(11).fill({ status: 202, jobs: replies[0].jobs }))
      expect((yield* post(good.replace("ETH", "BTC"), key)).status).toBe(409)
      expect((yield* post(good, { "idempotency-key": "order-2" })).status).toBe(403)
      expect((yield* post(good, { "idempotency-key": "k".repeat(256) })).status).toBe(400)
      expect([yield* waiting(first), yield* waiting(second)]).toEqual([1, 1])
    }),
  )

  it.live("lets a task's own key decide for that task", () =>
    onChain(function* () {
      const keyed = Task.make({ name: "keyed", key: (body: any) => body.pair, handler: () => Effect.void })
      const post = yield* serve({ tasks: [keyed, first] })
      for (const key of ["a", "b"]) expect((yield* post(good, { "idempotency-key": key })).status).toBe(202)
      expect([yield* waiting(keyed), yield* waiting(first)]).toEqual([1, 2])
    }),
  )

  it.live("turns down what is wrong, says why, and stores nothing", () =>
    onChain(function* () {
      const post = yield* serve({ maxBodyBytes: 1000 })
      for (const authorization of ["", "Bearer", "Bearer s3cre", "Basic s3cret"]) {
        expect((yield* post(good, { authorization })).status).toBe(401)
      }
      expect(yield* post('{"pair":"a","order":{"amount":true}}')).toMatchObject({
        status: 422,
        error: expect.stringContaining("order.amount"),
        issues: [{ field: "order.amount" }],
      })
      expect(yield* post("{}")).toMatchObject({ status: 422, error: "pair: is missing" })
      for (const body of ["", "{", "[".repeat(900), new Uint8Array([0xc3, 0x28])]) {
        expect((yield* post(body)).status).toBe(400)
      }
      const large = good.padEnd(1001)
      expect((yield* post(large)).status).toBe(413)
      expect((yield* post(new Blob([large, " ".repeat(200_000)]).stream())).status).toBe(413)
      expect(yield* Task.queues).toEqual([])
      expect((yield* post(good.padEnd(1000))).status).toBe(202)
    }),
  )

  it.live("shows the gate the request, and the caller none of the gate's errors", () =>
    onChain(function* () {
      const gate = () =>
        Effect.flatMap(HttpServerRequest.HttpServerRequest, ({ headers }) =>
          headers["x-client"] === "known" ? Effect.succeed(true) : Effect.fail("the password is hunter2"),
        )
      const post = yield* serve({ token: false, gate })
      expect((yield* post(good, { authorization: "", "x-client": "known" })).status).toBe(202)
      expect(yield* post(good)).toEqual({ status: 500, error: expect.not.stringContaining("hunter2") })
    }),
  )

  it.live("answers 503 while the store is unavailable", () =>
    onChain(function* () {
      const store = yield* Store.Store
      const apply = () => new Store.StoreError({ reason: "unavailable", detail: "it is down" })
      const post = yield* Effect.provideService(serve(), Store.Store, { ...store, jobs: { ...store.jobs, apply } })
      expect((yield* post(good)).status).toBe(503)
    }),
  )

  it.scoped("warns at a later request that nobody takes its jobs", () => {
    const lines: Array<string> = []
    return Effect.gen(function* () {
      const post = yield* serve({ tasks: [first] })
      for (let n = 0; n < 3; n++) yield* Effect.zipRight(post(good), TestClock.adjust("12 seconds"))
      expect(lines).toEqual([expect.stringMatching(/No worker .*first/)])
    }).pipe(Effect.provide(MemoryStore.layer), loggedTo(lines))
  })

  it.live.each([
    { token: undefined },
    { token: "s3cret" },
    { token: Redacted.make(" ") },
    { path: "quotes" },
    { body: {} },
    { maxBodyBytes: 0 },
    { gates: () => false },
  ])("refuses %o", (options) =>
    onChain(function* () {
      const error = yield* Effect.flip(serve(options))
      expect(error).toMatchObject({ _tag: "OptionError", option: Object.keys(options)[0] })
      expect(error.message).not.toContain("s3cret")
    }),
  )
})
