import { expect, it } from "@effect/vitest"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import * as StoreConformance from "chainwarden/StoreConformance"
import { Effect, Layer } from "effect"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { redis, redisCluster } from "./redisServer.js"
import { eventually, fresh, opened, scenario, shared } from "./support.js"

describeWith("postgres", "PgStore conforms", () => {
  const server = shared(postgres())
  const empty = Layer.suspend(() => PgStore.layer({ url: server().url, prefix: fresh() }))
  for (const { name, run } of StoreConformance.cases(empty)) it.live(name, () => run)
})

describeWith("redis", "RedisStore conforms", () => {
  const server = shared(redis())
  const empty = Layer.suspend(() => RedisStore.layer({ url: server().url, prefix: fresh() }))
  for (const { name, run } of StoreConformance.cases(empty)) it.live(name, () => run)
})

describeWith("redis", "RedisStore conforms in Redis Cluster", () => {
  const nodes = shared(redisCluster)
  const empty = Layer.suspend(() => RedisStore.layer({ url: nodes()[0]!.url, prefix: fresh() }))
  for (const { name, run } of StoreConformance.cases(empty)) it.live(name, () => run)

  it.live("stores with different prefixes spread over the nodes", () =>
    Effect.gen(function* () {
      for (const prefix of ["a", "b", "c"])
        yield* Effect.scoped(Layer.build(RedisStore.layer({ url: nodes()[1]!.url, prefix })))
      const held = yield* Effect.forEach(nodes(), (node) => node.call("KEYS", "{?}:*"))
      expect(held).toEqual([["{b}:format"], ["{c}:format"], ["{a}:format"]])
    }),
  )

  scenario("a store follows its slot to another node, and outlasts a restart of that node", function* () {
    const [from, to] = [nodes()[0]!, nodes()[1]!]
    const store = yield* opened(RedisStore.layer({ url: from.url, prefix: "b" }))
    const jobs = [{ _tag: "Enqueue", queue: "q", key: "k", payload: "" }] as const
    const commit = (version: number) => store.commit({ name: "a", version, value: "", jobs })
    yield* commit(0)

    const slot = yield* from.call<number>("CLUSTER", "KEYSLOT", "b")
    const [fromId, toId] = [yield* from.call<string>("CLUSTER", "MYID"), yield* to.call<string>("CLUSTER", "MYID")]
    const [first = "", ...rest] = yield* from.call<Array<string>>("KEYS", "{b}:*")
    const move = (...keys: Array<string>) =>
      from.call("MIGRATE", to.host, to.port, "", 0, 60_000, "AUTH", to.password, "KEYS", ...keys)
    yield* to.call("CLUSTER", "SETSLOT", slot, "IMPORTING", fromId)
    yield* from.call("CLUSTER", "SETSLOT", slot, "MIGRATING", toId)
    yield* move(first)
    expect(yield* Effect.flip(commit(1))).toMatchObject({ reason: "unavailable" })
    yield* move(...rest)
    for (const node of [to, from]) yield* node.call("CLUSTER", "SETSLOT", slot, "NODE", toId)
    yield* eventually(Effect.isSuccess(store.list("")))
    yield* commit(1)

    yield* to.crash
    expect(yield* Effect.flip(commit(2))).toMatchObject({ reason: "unavailable" })
    yield* to.start
    yield* eventually(Effect.isSuccess(store.list("")))
    yield* commit(2)
    expect(yield* store.jobs.counts("q")).toMatchObject({ waiting: 1 })
  })
})
