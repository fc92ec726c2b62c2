import { inspect } from "node:util"
import { expect } from "@effect/vitest"
import { Chain, Listener, Supervision, Task } from "chainwarden"
import * as RedisStore from "chainwarden/RedisStore"
import * as TestChain from "chainwarden/TestChain"
import { Config, ConfigProvider, Effect, Layer } from "effect"
import { Redis } from "ioredis"
import { describeWith } from "../support/servers.js"
import { redis } from "./redisServer.js"
import { eventually, fresh, opened, scenario, shared } from "./support.js"

const record = { name: "a", version: 0, value: "1" }

describeWith("redis", "RedisStore", () => {
  const server = shared(redis())
  const open = (options: Partial<RedisStore.Options> = {}) =>
    opened(RedisStore.layer({ url: server().url, prefix: fresh(), ...options }))
  const keys = (prefix: string) =>
    Effect.map(server().call<Array<string>>("KEYS", `*{${prefix}}*`), (all) => all.sort())
  const setting = (name: string, value: string, usual: string) =>
    Effect.acquireRelease(server().call("CONFIG", "SET", name, value), () =>
      server().call("CONFIG", "SET", name, usual),
    )

  scenario("a newer format is refused untouched, also by a store that is open", function* () {
    const store = yield* open({ prefix: "newer" })
    yield* server().call("SET", "{newer}:format", 2)
    expect(yield* Effect.flip(open({ prefix: "newer" }))).toMatchObject({ reason: "newer-format" })
    expect(yield* Effect.flip(store.commit(record))).toMatchObject({ reason: "newer-format" })
    expect(yield* keys("newer")).toEqual(["{newer}:format"])
    expect(yield* server().call("GET", "{newer}:format")).toBe("2")
  })

  scenario("a server that has lost the store is not taken for an empty store", function* () {
    const store = yield* open()
    yield* server().call("FLUSHALL")
    expect((yield* Effect.flip(store.read("a"))).message).toMatch(/corrupt: Redis has lost keys/)
  })

  scenario("nothing of a job is left when its lifetime is over", function* () {
    const { jobs } = yield* open({ prefix: "life" })
    const task = Task.make({ name: "q", keepDone: 1, handler: () => Effect.void })
    const change = { _tag: "Enqueue", queue: "q", key: "k", payload: "1", group: "g" } as const
    yield* jobs.apply([
      { ...change, source: "own" },
      { ...change, source: "spare" },
    ])
    yield* Layer.build(
      Layer.provide(Task.layer(task), [RedisStore.layer({ url: server().url, prefix: "life" }), Supervision.layer()]),
    )
    yield* eventually(Effect.zipRight(jobs.prune("q", 9), jobs.queues), (queues) => queues.length === 0)
    expect(yield* keys("life")).toEqual(["{life}:format", "{life}:serial"])
  })

  scenario("a full server is an outage, and nothing of the commit is written", function* () {
    const store = yield* open()
    yield* Effect.scoped(
      Effect.gen(function* () {
        yield* setting("maxmemory", "1", "0")
        expect(yield* Effect.flip(store.commit(record))).toMatchObject({ reason: "unavailable" })
      }),
    )
    yield* store.commit(record)
  })

  scenario("it outlasts a flush of the script cache", function* () {
    const store = yield* open()
    yield* store.commit(record)
    yield* server().call("SCRIPT", "FLUSH")
    yield* store.commit({ ...record, version: 1 })
    expect(yield* store.list("")).toEqual([{ ...record, version: 2 }])
  })

  scenario("settings that can lose data are warned of", function* (log) {
    yield* open()
    expect(log).toEqual([])
    yield* setting("appendonly", "no", "yes")
    yield* setting("maxmemory-policy", "allkeys-lru", "noeviction")
    yield* open()
    expect(log).toEqual([expect.stringContaining("appendonly yes"), expect.stringContaining("noeviction")])
  })

  scenario("a user who may only reach the store's keys can use it", function* () {
    const { host, port, call } = server()
    yield* call("ACL", "SETUSER", "app", "on", ">p@ss/word", "~{acl}:*", "resetchannels", "+@all", "-@dangerous")
    const { jobs } = yield* open({ url: `redis://app:p%40ss%2Fword@${host}:${port}/3`, prefix: "acl" })
    yield* jobs.apply([{ _tag: "Enqueue", queue: "q", key: "k", payload: "" }])
    expect(yield* jobs.queues).toEqual(["q"])
  })

  scenario("it shares the application's client, and leaves it open", function* () {
    const client = new Redis(server().url, { keyPrefix: "app:", lazyConnect: true })
    yield* Effect.addFinalizer(() => Effect.sync(() => client.disconnect()))
    const layer = RedisStore.layerShared({ client, prefix: "mine" })
    yield* Effect.scoped(Effect.flatMap(opened(layer), (store) => store.commit(record)))
    expect(yield* keys("mine")).toEqual(["app:{mine}:format", "app:{mine}:names", "app:{mine}:records"])
    expect(yield* Effect.promise(() => client.ping())).toBe("PONG")
  })

  scenario("what no wait mends fails at once, without the password", function* () {
    const { host, port, url, password } = server()
    for (const [wrong, problem] of [
      [`redis://:wrong${password}@${host}:${port}`, /WRONGPASS/],
      [`redis://${host}:${port}`, /NOAUTH/],
      [`${url}/99`, /DB index/],
    ] as const) {
      const error = yield* Effect.flip(open({ url: wrong }))
      expect(error).toMatchObject({ reason: "cannot-open", detail: expect.stringMatching(problem) })
      expect(inspect(error, { depth: 9 })).not.toContain(password)
    }
  })

  scenario("a transactional listener is refused at the start", function* () {
    const { endpoint } = yield* TestChain.make()
    const provider = ConfigProvider.fromMap(new Map([["REDIS_URL", server().url]]))
    const abi = ["event Paid()"] as const
    const error = yield* Listener.layer({ name: "l", abi, transactional: true, handler: () => Effect.void }).pipe(
      Layer.provide([
        RedisStore.layerConfig({ url: Config.redacted("REDIS_URL") }),
        Chain.layer({ endpoints: [endpoint] }),
      ]),
      Supervision.launch,
      Effect.withConfigProvider(provider),
      Effect.flip,
    )
    expect(error).toMatchObject({ _tag: "OptionError", option: "transactional" })
  })
})
