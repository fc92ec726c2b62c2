import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { Store, Supervision, Task } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Fiber, Layer } from "effect"
import { describeWith } from "../support/servers.js"
import { listener, sharedServer, spread, until, world } from "./support.js"

const names = Array.from({ length: 8 }, (_, at) => `part${at}`)
const find = (node, path) => (node.path === path ? node : node.children.map((one) => find(one, path)).find(Boolean))

describeWith("postgres", "Cluster.singleton", () => {
  const shared = sharedServer()

  it.scopedLive("spreads singletons, never runs one twice at once, and hands them over when a process leaves", () =>
    Effect.gen(function* () {
      const { start } = yield* world(shared.server)
      const running = new Map(names.map((name) => [name, 0]))
      let most = 0
      const count = (name, by) =>
        Effect.sync(() => {
          running.set(name, running.get(name) + by)
          most = Math.max(most, running.get(name))
        })
      // The slow stop outlasts the next owner's wait for a free lock.
      const part = (name) =>
        Layer.scopedDiscard(Effect.acquireRelease(count(name, 1), () => Effect.delay(count(name, -1), "2200 millis")))
      const program = Layer.mergeAll(...names.map((name) => Cluster.singleton(part(name), name)))

      const a = yield* start("a", program)
      yield* spread([a], 8)
      const b = yield* start("b", program)
      yield* spread([a, b], 8)
      expect(yield* b.ask(Cluster.runners)).toEqual([expect.stringMatching(/^a-/), expect.stringMatching(/^b-/)])
      yield* Fiber.interrupt(a.fiber)
      expect(yield* b.ask(Cluster.runners)).toHaveLength(1)
      yield* spread([b], 8)
      expect(most).toBe(1)
    }),
  )

  it.scopedLive("shows in the host's tree and health, while task workers run everywhere", () =>
    Effect.gen(function* () {
      const { start } = yield* world(shared.server)
      const Unwell = Supervision.worker({ name: "w", run: Effect.zipRight(Supervision.degraded("ill"), Effect.never) })
      const program = Layer.merge(
        Supervision.group({ name: "app", children: [Cluster.singleton(Unwell, "one")] }),
        Task.layer(Task.make({ name: "job", handler: () => Effect.void })),
      )
      const both = [yield* start("a", program), yield* start("b", program)]
      const look = (one) =>
        Effect.map(one.ask(Effect.all([Supervision.tree, Supervision.health])), ([tree, health]) => {
          const { info, children } = find(tree, "/app/singleton:one")
          return [info.state, health, find(tree, "/task:job").state, ...children.map((child) => child.path)].join(" ")
        })
      const wanted = "active degraded running /app/singleton:one/w,standby ok running"
      const seen = yield* until(
        Effect.map(Effect.forEach(both, look), (all) => all.sort().join() === wanted && all.join()),
      )
      expect(seen).toBe(wanted)
    }),
  )

  it.scopedLive("stands down when another writer takes its checkpoint, and takes over again as it has the lock", () =>
    Effect.gen(function* () {
      const { start, pay, logs } = yield* world(shared.server)
      const notes = []
      const a = yield* start("a", listener("l", notes))
      yield* pay(1)
      yield* until(() => notes.length === 1)
      const rival = Effect.gen(function* () {
        const store = yield* Store.Store
        const { version, value } = yield* Effect.flatten(store.read("checkpoint:l"))
        const checkpoint = JSON.parse(value)
        if (checkpoint.height < 4) return false
        yield* store.commit({ name: "checkpoint:l", version, value: JSON.stringify({ ...checkpoint, writer: "x" }) })
        return true
      })
      yield* until(a.ask(rival))
      yield* pay(2)
      yield* until(() => notes.length === 2)
      expect(notes).toEqual(["l+1", "l+2"])
      expect(logs.filter((line) => line.includes("stands down"))).toHaveLength(1)
      expect(a.fiber.unsafePoll()).toBeNull()
    }),
  )

  it.scopedLive("stops the program with any other fatal error, from a child or from building the Layer", () =>
    Effect.gen(function* () {
      const [one, two] = [yield* world(shared.server), yield* world(shared.server)]
      const failing = yield* one.start("a", listener("l", [], { onError: "fail", handler: () => Effect.fail("no") }))
      const misspelt = yield* two.start("a", listener("l", [], { address: "0x12" }))
      yield* one.pay(1)
      expect(yield* Effect.flip(Fiber.join(failing.fiber))).toMatchObject({ _tag: "HandlerError", cause: "no" })
      expect(yield* Effect.flip(Fiber.join(misspelt.fiber))).toMatchObject({ _tag: "OptionError" })
    }),
  )

  it.scopedLive("is degraded while Postgres is down, heals, and can stop during an outage", () =>
    Effect.gen(function* () {
      const { start, pay, url, logs } = yield* world(shared.server)
      const insert = ({ args }) =>
        Effect.flatMap(SqlClient, (sql) => sql`INSERT INTO t VALUES (${Number(args.amount)})`)
      const a = yield* start("a", listener("l", [], { transactional: true, handler: insert }), { lockExpiration: 4500 })
      const sql = yield* a.ask(SqlClient)
      const rows = Effect.orElseSucceed(sql`SELECT n FROM t ORDER BY n`.values, () => [])
      const health = (wanted) => until(Effect.map(a.ask(Supervision.health), (now) => now === wanted))
      yield* sql`CREATE TABLE t (n int)`
      yield* pay(1)
      yield* until(Effect.map(rows, (all) => all.length === 1))

      yield* Effect.addFinalizer(() => Effect.orDie(shared.server.start))
      yield* shared.server.crash
      yield* pay(2)
      yield* until(Effect.map(a.active, (active) => active.length === 0))
      yield* health("degraded")
      yield* shared.server.start
      yield* until(Effect.map(rows, (all) => all.length >= 2))
      yield* health("ok")
      expect(yield* rows).toEqual([[1], [2]])
      expect(logs.join()).not.toContain(new URL(url).password)

      yield* shared.server.stop
      yield* health("degraded")
      yield* Fiber.interrupt(a.fiber)
    }),
  )

  it.scopedLive.each([
    ["lockExpiration", Layer.empty, { lockExpiration: "1 second" }],
    ["pollInterval", Layer.empty, { pollInterval: "1 day" }],
    ["prefix", Layer.empty, { prefix: "a;b" }],
    ["lockExpiry", Layer.empty, { lockExpiry: "1 minute" }],
    ["name", Layer.empty, { name: "o'clock" }],
    ["name", Cluster.singleton(Layer.empty, ""), {}],
    ["name", Layer.merge(Cluster.singleton(Layer.empty, "x"), Cluster.singleton(Layer.empty, "x")), {}],
    ["layer", Cluster.singleton("x", Layer.empty), {}],
  ])("refuses a bad option (%#)", ([option, program, options]) =>
    Effect.gen(function* () {
      const { fiber } = yield* (yield* world(shared.server)).start("a", program, options)
      expect(yield* Effect.flip(Fiber.join(fiber))).toMatchObject({ _tag: "OptionError", option })
    }),
  )

  it.live("refuses a database that is not Postgres", () =>
    Effect.gen(function* () {
      const program = Layer.provide(Cluster.layer(), SqliteStore.layer({ filename: ":memory:" }))
      expect(yield* Effect.flip(Supervision.launch(program))).toMatchObject({ reason: "unsupported" })
    }),
  )
})
