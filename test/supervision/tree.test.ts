import { describe, expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import { Context, Effect, Exit, Fiber, Layer, Logger, Random, Stream, Supervisor } from "effect"
import { boom, launch, open, pass, script, settle } from "./script.js"

const quiet = Effect.provide(Logger.remove(Logger.defaultLogger))

describe("launch", () => {
  it.scoped("stops children added at run time first, then each Layer before what it was provided with", () =>
    Effect.gen(function* () {
      const s = script()
      const listeners = Layer.mergeAll(
        s.child("x", { cleanup: Effect.sleep(20) }),
        s.child("y", { cleanup: Effect.sleep(10) }),
      )
      const app = yield* launch([s.resource("store"), s.child("chain"), s.resource("client"), listeners])
      yield* app.ask(Supervision.add(Layer.provide(s.child("late"), s.resource("file"))))
      s.seen()
      yield* app.stop
      yield* pass(20)
      expect(s.seen()).toBe("-late -file -y -x -client -chain -store")
    }),
  )

  it.scoped("lets a child finish what it has in hand", () =>
    Effect.gen(function* () {
      let done = 0
      const step = Effect.uninterruptible(Effect.map(Effect.sleep(1000), () => done++))
      const app = yield* launch([Supervision.worker({ name: "w", run: Effect.forever(step) })])
      yield* pass(1500)
      yield* app.stop
      yield* pass(500)
      expect([done, app.isRunning(), app.logs]).toEqual([2, false, []])
    }),
  )

  it.scoped("gives a child its Layer's services, its own supervisor, and its path in logs", () =>
    Effect.gen(function* () {
      class Greeting extends Context.Tag("Greeting")<Greeting, string>() {}
      const s = script()
      const start = Effect.gen(function* () {
        yield* Supervision.add(s.child("helper"))
        const tree = yield* Supervision.tree
        yield* Effect.log(`${yield* Greeting} ${tree.children[0]!.children.map((node) => node.state)}`)
        return Effect.never
      })
      const group = Supervision.group({ name: "g", children: [Supervision.worker({ name: "w", start })] })
      const app = yield* launch([Layer.provide(group, Layer.succeed(Greeting, "hello"))])
      expect(app.logs).toEqual([{ level: "INFO", child: "/g/w", text: "hello starting,running" }])
      expect(yield* app.states).toEqual(["g running", "g/w running", "g/helper running"])
    }),
  )

  it.scoped("succeeds when a finite group is done, however early, but not before later Layers had their turn", () =>
    Effect.gen(function* () {
      const s = script()
      const finite = { restart: "transient", significant: true } as const
      const sync = Supervision.worker({ name: "sync", ...finite, run: Effect.void })
      const children = [sync, s.child("handler")]
      const replay = Supervision.group({ name: "replay", ...finite, autoShutdown: "any_significant", children })
      const app = yield* launch(
        [s.child("chain"), replay, s.child("job", { ...finite, init: () => Effect.sleep(10) })],
        {
          autoShutdown: "all_significant",
        },
      )
      yield* pass(10)
      expect(yield* app.states).toEqual(["chain running", "replay stopped", "job running"])
      yield* s.finish("job")
      expect(yield* Fiber.await(app.fiber)).toEqual(Exit.void)
    }),
  )

  it.scoped("completes `started` once every Layer is built", () =>
    Effect.gen(function* () {
      const run = Supervision.started.pipe(Effect.zipRight(Effect.log("started")), Effect.zipRight(Effect.never))
      const group = Supervision.group({ name: "g", children: [Supervision.worker({ name: "w", run })] })
      const app = yield* launch([group, Layer.effectDiscard(Effect.sleep(100))])
      expect(app.logs).toHaveLength(0)
      yield* pass(100)
      expect(app.logs).toHaveLength(1)
    }),
  )

  it.scoped.each([1, 2, 3, 4, 5])("leaves no fiber or resource after random faults and calls (seed %d)", (seed) =>
    Effect.gen(function* () {
      const tracker = yield* Supervisor.track
      const live = new Map<string, number>()
      let most = 0
      const count = (name: string, by: number) =>
        Effect.sync(() => {
          live.set(name, (live.get(name) ?? 0) + by)
          most = Math.max(most, live.get(name)!)
        })
      const nap = (steps: number) => Effect.flatMap(Random.nextIntBetween(0, steps), (n) => Effect.sleep(n * 100))
      const chance = Effect.flatMap(Random.next, (n) => (n < 0.3 ? Effect.fail(boom()) : Effect.void))
      const worker = (name: string) =>
        Supervision.worker({
          name,
          backoff: { min: 100, max: 200, jitter: 0 },
          classify: () => (name < "c" ? "outage" : "crash"),
          start: Effect.acquireRelease(count(name, 1), () => Effect.zipRight(nap(2), count(name, -1))).pipe(
            Effect.zipRight(nap(2)),
            Effect.zipRight(name < "c" ? chance : Effect.void),
            Effect.as(Effect.zipRight(nap(20), chance)),
          ),
        })
      const backoff = { min: 100, max: 100, jitter: 0 }
      const groups = [
        Supervision.group({
          name: "all",
          strategy: "one_for_all",
          backoff,
          intensity: 1,
          children: ["a", "c"].map(worker),
        }),
        Supervision.group({ name: "rest", strategy: "rest_for_one", backoff, children: ["b", "d", "e"].map(worker) }),
      ] as const
      const app = yield* Effect.supervised(launch([Layer.mergeAll(...groups)], { intensity: 1000 }), tracker)
      for (let step = 0; step < 25; step++) {
        const path = yield* Effect.orDie(Random.choice(["all", "all/a", "rest/b", "rest/d", "rest/e"]))
        const call = (yield* Random.next) < 0.3 ? Supervision.terminate : Supervision.restart
        yield* Effect.fork(Effect.ignore(app.ask(call(path))))
        yield* pass(200)
      }
      expect((yield* tracker.value).length).toBeGreaterThan(0)
      yield* app.stop
      yield* pass(1000)
      expect(Exit.isInterrupted(yield* Fiber.await(app.fiber))).toBe(true)
      expect([most, [...live.values()], yield* tracker.value]).toEqual([1, [0, 0, 0, 0, 0], []])
    }).pipe(Effect.withRandom(Random.make(seed))),
  )
})

describe("layer and join", () => {
  it.scoped("stop the children, newest first, before join fails", () =>
    Effect.gen(function* () {
      const s = script()
      const children = Layer.provide(
        s.child("c"),
        Layer.provide(s.child("b", { classify: () => "fatal" }), s.child("a")),
      )
      const host = yield* open(Layer.provideMerge(Layer.provide(children, s.resource("db")), Supervision.layer()))
      const started = yield* Effect.fork(Effect.provide(Supervision.started, host.context))
      yield* settle
      expect(started.unsafePoll()).toBeNull()
      const joined = yield* Effect.fork(Effect.provide(Supervision.join, host.context))
      yield* Fiber.join(started)
      s.seen()
      const cause = boom("wrong chain")
      yield* s.crash("b", cause)
      const error = yield* Effect.flip(Fiber.join(joined))
      expect(error).toMatchObject({ reason: "fatal", cause, message: expect.stringContaining("wrong chain") })
      expect(s.seen()).toBe("-b -c -a")
      expect(yield* Effect.provide(Supervision.health, host.context)).toBe("degraded")
      expect(yield* Effect.flip(Effect.provide(Supervision.add(s.child("z")), host.context))).toBe(error)
      yield* host.close
      expect(s.seen()).toBe("-db")
    }).pipe(quiet),
  )

  it.scoped("remove a child when its own scope closes, and end with the root's", () =>
    Effect.gen(function* () {
      const s = script()
      const root = yield* open(Supervision.layer())
      const joined = yield* Effect.fork(Effect.provide(Supervision.join, root.context))
      const child = yield* Effect.provide(open(s.child("a")), root.context)
      yield* child.close
      expect([s.seen(), (yield* Effect.provide(Supervision.tree, root.context)).children]).toEqual(["+a -a", []])
      yield* root.close
      expect(yield* Fiber.await(joined)).toEqual(Exit.void)
    }),
  )
})

describe("add", () => {
  it.scoped("releases the Layer with its last child, or when told to", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.dynamic({ name: "pool" })])
      const job = (name: string) => Layer.provide(s.child(name, { restart: "transient" }), s.resource(`${name}.file`))
      const add = (name: string) => app.ask(Supervision.add(job(name), { to: "pool" }))
      yield* Effect.zipRight(add("a"), s.finish("a"))
      expect(s.seen()).toBe("+a.file +a -a -a.file")
      const added = yield* add("b")
      yield* added.remove
      expect([added.paths, s.seen()]).toEqual([["/pool/b"], "+b.file +b -b -b.file"])
      yield* Effect.zipRight(add("c"), app.ask(Supervision.terminate("pool/c")))
      expect([s.seen(), yield* app.states]).toEqual(["+c.file +c -c -c.file", ["pool running"]])
    }),
  )

  it.scoped("lets a child terminate itself", () =>
    Effect.gen(function* () {
      const app = yield* launch([Supervision.worker({ name: "w", run: Supervision.terminate("w") })])
      expect(yield* app.states).toEqual(["w stopped"])
    }),
  )
})

describe("reports", () => {
  it.scoped("the tree is plain data with each node's info, and survives an inspect that dies", () =>
    Effect.gen(function* () {
      const s = script()
      const children = [
        s.child("a", { inspect: Effect.succeed({ height: 7 }) }),
        s.child("b", { inspect: Effect.die("bug") }),
      ]
      const app = yield* launch([Supervision.group({ name: "listener:x", inspect: Effect.succeed("group"), children })])
      const tree = yield* app.ask(Supervision.tree)
      expect(JSON.parse(JSON.stringify(tree))).toEqual(tree)
      expect(tree.children[0]).toMatchObject({
        kind: "supervisor",
        info: "group",
        children: [{ name: "a", path: "/listener:x/a", kind: "worker", info: { height: 7 } }, { info: undefined }],
      })
    }),
  )

  it.scoped("degraded marks a running child until healthy, and both do nothing outside one", () =>
    Effect.gen(function* () {
      const run = Effect.all([
        Supervision.degraded(boom("store down")),
        Effect.sleep(10),
        Supervision.healthy,
        Effect.never,
      ])
      const app = yield* launch([Supervision.group({ name: "g", children: [Supervision.worker({ name: "w", run })] })])
      yield* app.ask(Supervision.healthy)
      expect(yield* app.node("/g/w")).toMatchObject({ state: "degraded", lastError: "store down" })
      expect(yield* app.ask(Supervision.health)).toBe("degraded")
      yield* pass(10)
      yield* app.ask(Supervision.degraded("elsewhere"))
      expect(yield* app.ask(Supervision.health)).toBe("ok")
    }),
  )

  it.scoped("events tell each step, and end with the root", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a"), s.child("b")], { intensity: 1 })
      const events = yield* Effect.fork(app.ask(Stream.runCollect(Supervision.events)))
      yield* pass(5)
      yield* Effect.zipRight(s.crash("b"), s.finish("b"))
      const all = [...(yield* Fiber.join(events))]
      expect(all[0]).toEqual({ _tag: "Failed", path: "/b", time: 5, severity: "crash", error: "boom" })
      expect(all.map((event) => `${event._tag} ${event.path}`).join(", ")).toBe(
        "Failed /b, Restarting /b, Started /b, Ended /b, GaveUp /, Removed /b, Stopped /a, Removed /a",
      )
    }),
  )
})
