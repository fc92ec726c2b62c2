import { FileSystem } from "@effect/platform"
import { NodeFileSystem } from "@effect/platform-node"
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { onStore, storeAt } from "../../src/cli/store.js"
import { anvil } from "../support/anvil.js"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { redis } from "./redisServer.js"
import { opened, scenario, shared, spawned } from "./support.js"

const main = new URL("../../src/cli/main.ts", import.meta.url)
const node = shared(Effect.tap(anvil(), ({ rpc }) => rpc("anvil_mine", [3])))

const replay = (db: string, nodeFlags: ReadonlyArray<string> = []) => {
  const args = ["replay", "--rpc", node().http, "--abi", "event Paid()", "--from-block", "1", "--db", db]
  return Effect.flatMap(spawned(main, args, nodeFlags), ({ ended }) => ended)
}

/** The second look would succeed if the first had made a store. */
const isLeftAlone = (db: string) =>
  Effect.gen(function* () {
    for (const _ of [1, 2]) {
      const error = yield* Effect.flip(Effect.provide(onStore(db)(Effect.void), NodeFileSystem.layer))
      expect(error.message).toContain("holds no chainwarden store")
    }
  })

scenario("a command that looks after a store makes none in another program's SQLite file", function* () {
  const fs = yield* Effect.provide(FileSystem.FileSystem, NodeFileSystem.layer)
  const file = yield* fs.makeTempFileScoped()
  yield* isLeftAlone(file)
  expect((yield* fs.stat(file)).size).toBe(0n)
})

const keepsCheckpoint = (server: Effect.Effect<{ readonly url: string }, unknown, any>) => () =>
  scenario("makes a store only to write to it, and keeps the checkpoint there", function* () {
    const { url } = yield* server
    yield* isLeftAlone(url)
    const run = yield* replay(url)
    expect(run).toMatchObject({ code: 0, stderr: expect.stringContaining("from blocks 1 to 3") })
    expect(run.stderr).not.toContain(new URL(url).password)
    const [checkpoint] = yield* (yield* opened(storeAt(url))).list("")
    expect(JSON.parse(checkpoint.value)).toMatchObject({ height: 3 })
  })

describeWith("postgres", "--db postgres://", keepsCheckpoint(postgres()))
describeWith("redis", "--db redis://", keepsCheckpoint(redis()))

for (const [scheme, command] of [
  ["postgres", "npm install @effect/sql-pg@0.53"],
  ["redis", "npm install ioredis@5"],
]) {
  scenario(`--db ${scheme}:// without its package says how to install it`, function* () {
    const loader = new URL("withoutDrivers.mjs", import.meta.url).href
    const run = yield* replay(`${scheme}://me:hunter2@127.0.0.1:1/0`, ["--no-warnings", "--loader", loader])
    expect(run).toMatchObject({ code: 1, stderr: expect.stringContaining(`${command}\n`) })
    expect(run.stderr).not.toContain("hunter2")
  })
}

scenario("--db takes no mistyped URL for a file, and does not print it", function* () {
  for (const db of [
    "mysql://me:hunter2@127.0.0.1:1/db",
    "postgres:/me:hunter2@127.0.0.1:1/db",
    "me:hunter2@127.0.0.1:1",
    "host=127.0.0.1 password=hunter2",
    "redis://:hunter2@127.0.0.1:1/zero",
  ]) {
    const error = yield* Effect.flip(opened(storeAt(db)))
    expect(error).toMatchObject({ option: "db", message: expect.not.stringContaining("hunter2") })
  }
})
