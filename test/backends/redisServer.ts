import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Effect } from "effect"
import { Redis } from "ioredis"
import { freePort } from "../support/postgres.js"
import { startRedis } from "../support/redis.js"
import { eventually } from "./support.js"

/** A Redis with a password and an append-only file, whose port and data outlast a `kill -9`. */
export const redis = (...flags: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    const [host, port, password] = ["127.0.0.1", yield* Effect.promise(freePort), "hunter2-redis"]
    const folder = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-redis-"))),
      (path) => Effect.sync(() => rmSync(path, { recursive: true, force: true })),
    )
    const all = ["--port", `${port}`, "--dir", folder, "--requirepass", password, "--appendonly", "yes", ...flags]
    let server: Awaited<ReturnType<typeof startRedis>>
    const start = Effect.promise(async () => {
      server = await startRedis(all)
    })
    const crash = Effect.promise(() => server.stop())
    yield* Effect.acquireRelease(start, () => crash)
    /** Sends one command on a connection of its own. */
    const call = <A = unknown>(command: string, ...args: ReadonlyArray<string | number>) =>
      Effect.promise(() => {
        const client = new Redis({ host, port, password })
        return client.call(command, ...args).finally(() => client.disconnect()) as Promise<A>
      })
    return { host, port, password, url: `redis://:${password}@${host}:${port}`, start, crash, call }
  })

/** Three primaries that share the slots of a Redis Cluster. */
export const redisCluster = Effect.gen(function* () {
  const nodes = yield* Effect.forEach([0, 1, 2], (at) =>
    Effect.gen(function* () {
      const bus = yield* Effect.promise(freePort)
      const node = yield* redis("--cluster-enabled", "yes", "--cluster-port", `${bus}`)
      yield* node.call("CLUSTER", "ADDSLOTSRANGE", at * 5462, Math.min(16_383, at * 5462 + 5461))
      yield* node.call("CLUSTER", "SET-CONFIG-EPOCH", at + 1)
      return { ...node, bus }
    }),
  )
  for (const { host, port, bus } of nodes.slice(1)) yield* nodes[0]!.call("CLUSTER", "MEET", host, port, bus)
  for (const node of nodes) {
    yield* eventually(node.call<string>("CLUSTER", "INFO"), (info) => info.includes("cluster_state:ok"))
  }
  return nodes
})
