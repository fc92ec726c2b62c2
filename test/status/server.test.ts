import { once } from "node:events"
import { createServer } from "node:http"
import { connect } from "node:net"
import { HttpRouter, HttpServer } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { describe, expect, it } from "@effect/vitest"
import { Listener, MemoryStore, Supervision, Task } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import * as TestChain from "chainwarden/TestChain"
import { Config, Context, Effect, Exit, Layer, Schedule, Schema, Scope } from "effect"
import { abi, address, get, paid, quiet, until } from "./support.js"

const base = Layer.merge(MemoryStore.layer, Supervision.layer())
const start = (options: StatusServer.Options = {}, app: Layer.Layer<any, any, any> = Layer.empty as any) =>
  Effect.map(
    Layer.build(
      Layer.merge(StatusServer.layer({ port: 0, pollInterval: 20, ...options }), app).pipe(Layer.provideMerge(base)),
    ),
    (context) => ({ ...Context.get(context, StatusServer.StatusServer), context }),
  )
const decode = Schema.decodeUnknownSync(Schema.parseJson(StatusServer.Status))
const scenario = (name: string, body: () => Generator<any, void, any>) =>
  it.scopedLive(name, () => quiet(Effect.gen(body)) as Effect.Effect<void>)

describe("StatusServer", () => {
  scenario("answers /status with heights, margins, endpoints and reorgs", function* () {
    const chain = yield* TestChain.make({ finalityDepth: 8 })
    yield* chain.emit(paid(1n))
    yield* chain.mine(20)
    const source = { address, abi, fromBlock: 0, handler: () => Effect.void }
    const app = Layer.merge(
      Listener.layer({ name: "first", ...source }),
      Listener.layer({ name: "second", ...source, finalityMargin: 3, waitsFor: ["first"] }),
    ).pipe(Layer.provide(TestChain.layer(chain)))
    const { url } = yield* start({}, app)
    const status = Effect.map(get(`${url}/status`), ({ body }) => decode(body))
    const heights = (now: StatusServer.Status) => now.listeners.map((one) => one.height).join()

    const settled = yield* until(status, (now) => heights(now) === "20,17" && now.chains[0]!.finalized === 12n)
    expect(settled).toMatchObject({ health: "ok", ready: true, alarms: [] })
    expect(settled.chains).toMatchObject([{ chainId: 31337, head: 20n, safe: 16n, endpoints: [{ state: "up" }] }])
    expect(settled.listeners).toMatchObject([
      { name: "first", state: "live", behind: 0, delivered: 1, finalized: 12n },
      { name: "second", behind: 0, finalityMargin: 3, waitsFor: ["first"] },
    ])
    expect(JSON.parse((yield* get(`${url}/status`)).body).listeners[0].height).toBe(20)

    yield* chain.reorg(2, { length: 1 })
    const after = yield* until(status, (now) => now.chains[0]!.reorgs.length > 0)
    expect(after.chains[0].reorgs).toMatchObject([{ forkBlock: 18n, oldHead: 20n, newHead: 19n }])
  })

  scenario("stays alive and is not ready during an outage, and tells the hook of it and of its end", function* () {
    const chain = yield* TestChain.make()
    const told: Array<string> = []
    const onAlarm = (alarm: StatusServer.AlarmChange) => Effect.sync(() => told.push(`${alarm.state} ${alarm.kind}`))
    const { url } = yield* start({ gracePeriod: 0, onAlarm }, TestChain.layer(chain))
    const ready = get(`${url}/ready`)
    yield* until(ready, ({ status }) => status === 200 && told.length % 2 === 0)
    told.length = 0

    yield* (yield* chain.node()).down
    const refused = yield* until(ready, ({ status }) => status === 503 && told.length > 0)
    expect(JSON.parse(refused.body)).toEqual({ ready: false, unready: ["No endpoint of chain is up."] })
    expect((yield* until(get(`${url}/health`), ({ body }) => body.includes("degraded"))).status).toBe(200)

    yield* (yield* chain.node()).up
    yield* until(ready, ({ status }) => status === 200 && told.length > 1)
    expect(told).toEqual(["raised endpoints-down", "cleared endpoints-down"])
  })

  scenario("fails /health once the root has given up, and still says why", function* () {
    const doomed = Supervision.worker({
      name: "doomed",
      run: Effect.delay(Effect.fail("no way"), 10),
      classify: () => "fatal",
    })
    const { url, status } = yield* start({}, doomed)
    expect((yield* until(get(`${url}/health`), (reply) => reply.status === 503)).body).toBe('{"health":"down"}')
    expect((yield* status).tree.lastError).toContain("no way")
  })

  scenario("shows a dead letter without its payload, and clears the alarm when it is purged", function* () {
    const task = Task.make({
      name: "mail",
      retry: Schedule.stop,
      handler: (_: string) => Effect.fail("mailbox full"),
    })
    const { status, context, url } = yield* start({}, Task.layer(task))
    yield* Effect.provide(Task.enqueue(task, "private words", { key: "letter-1" }), context)
    const dead: any = yield* until(status, (now: any) => now.alarms.length > 0 && now.queues[0].deadLetters.length > 0)
    expect(dead.alarms).toMatchObject([{ kind: "dead-letter", subject: "mail" }])
    expect(dead.queues).toMatchObject([
      { name: "mail", dead: 1, deadLetters: [{ key: "letter-1", error: "mailbox full" }] },
    ])
    expect((yield* get(`${url}/status`)).body).not.toContain("private words")
    yield* Effect.provide(Task.purge(task, "all"), context)
    yield* until(status, (now: any) => now.alarms.length === 0)
  })

  scenario("binds to loopback, only reads, and refuses a foreign Host", function* () {
    const { url, port } = yield* start({ allowedHosts: ["Status.Example"] })
    expect(url).toBe(`http://127.0.0.1:${port}`)
    const withHost = (host: string) => Effect.map(get(`${url}/status`, { headers: { host } }), (reply) => reply.status)
    expect(yield* Effect.forEach([`localhost:${port}`, `[::1]:${port}`, "status.example"], withHost)).toEqual([
      200, 200, 200,
    ])
    expect(yield* Effect.forEach(["other.example", `localhost.other.example:${port}`], withHost)).toEqual([403, 403])
    expect((yield* get(`${url}/status`, { method: "POST" })).status).toBe(405)
    expect((yield* get(`${url}/page/routes.js`)).status).toBe(404)

    const plain = yield* start()
    expect((yield* get(plain.url, { headers: { host: "status.example" } })).status).toBe(403)
  })

  scenario("names a bad option, and a port that is taken", function* () {
    const bad = [
      { port: 70000 },
      { host: "http://x" },
      { history: "2 days" },
      { lagBlocks: -1 },
      { allowedHosts: ["a:1"] },
      { stalledAftr: "1 hour" },
      { onAlarm: async () => {} },
    ]
    for (const options of bad) {
      expect(yield* Effect.flip(start(options as any))).toMatchObject({
        _tag: "OptionError",
        option: Object.keys(options)[0],
      })
    }
    const { port } = yield* start()
    const taken = StatusServer.layerConfig({ port: Config.succeed(port) }).pipe(Layer.provide(base))
    const error = yield* Effect.flip(Layer.build(taken))
    expect(error._tag).toBe("StatusServerError")
    expect(error.message).toContain(`port ${port}`)
  })

  scenario("refuses the options of a server where there is none, but not a spread of the defaults", function* () {
    const alarms = (options: any) => Layer.build(Layer.provide(StatusServer.alarms(options), base))
    const routes = (options: any) => Effect.provide(StatusServer.routes(options), base)
    expect(yield* Effect.flip(alarms({ port: 1 }))).toMatchObject({ option: "port" })
    expect(yield* Effect.flip(routes({ allowedHosts: ["a"] }))).toMatchObject({ option: "allowedHosts" })
    yield* Effect.all([alarms({ ...StatusServer.defaults }), routes({ ...StatusServer.defaults })])
  })

  scenario("closes although a client is connected and silent", function* () {
    const scope = yield* Scope.make()
    const { port } = yield* Scope.extend(start(), scope)
    const socket = connect(port, "127.0.0.1")
    yield* Effect.promise(() => once(socket, "connect"))
    const closed = new Promise((resolve) => socket.on("error", () => {}).on("close", resolve))
    yield* Scope.close(scope, Exit.void)
    yield* Effect.promise(() => closed)
    expect(socket.destroyed).toBe(true)
  })

  scenario("mounts under a prefix of a host's router", function* () {
    const routes = yield* Effect.provide(StatusServer.routes(), yield* Layer.build(base))

    const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
    const app = HttpRouter.mount(HttpRouter.empty, "/ops", routes)
    yield* Effect.provideService(HttpServer.serveEffect(app), HttpServer.HttpServer, server)
    const url = `http://127.0.0.1:${server.address.port}`
    expect((yield* get(`${url}/ops/health`)).body).toBe('{"health":"ok"}')
    expect((yield* get(`${url}/ops`)).headers.location).toBe("./ops/")
  })
})
