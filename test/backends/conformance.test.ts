import { expect, it } from "@effect/vitest"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import * as StoreConformance from "chainwarden/StoreConformance"
import { Effect, Layer } from "effect"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { redis, redisCluster } from "./redisServer.js"
import { fresh, shared } from "./support.js"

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
})
