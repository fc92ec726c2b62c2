/** The behaviours that Erlang/OTP's own supervisor suite checks. */
import { describe, expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import { Effect, Exit, Fiber, Layer } from "effect"
import { boom, launch, pass, script, settle } from "./script.js"

const failOn =
  (...attempts: Array<number>) =>
  (attempt: number) =>
    attempts.includes(attempt) ? Effect.fail(boom("no start")) : Effect.void
const failAfterFirst = (attempt: number) => (attempt > 1 ? Effect.fail(boom("no start")) : Effect.void)

describe("start and stop", () => {
  it.scoped("1. an empty supervisor starts, then stops cleanly", () =>
    Effect.gen(function* () {
      const app = yield* launch([Supervision.group({ name: "empty", children: [] })])
      expect(yield* app.states).toEqual(["empty running"])
      yield* app.stop
      expect(Exit.isInterrupted(yield* Fiber.await(app.fiber))).toBe(true)
      expect(yield* app.ask(Supervision.tree)).toMatchObject({ state: "stopped", children: [] })
      expect(app.logs).toEqual([])
    }),
  )

  it.scoped("2. a failing, dying or invalid start fails the supervisor, and those started stop in reverse", () =>
    Effect.gen(function* () {
      const s = script()
      const error = boom()
      const children = [s.child("a"), s.child("b"), s.child("c", { init: () => Effect.fail(error) }), s.child("d")]
      const app = yield* launch([Supervision.group({ name: "g", children })])
      expect(yield* app.failure).toBe(error)
      expect(s.seen()).toBe("+a +b -b -a")

      for (const [start, text] of [
        [Effect.die("bug"), "bug"],
        [Effect.succeed(42), "must return the Effect to run"],
      ] as const) {
        const { fiber } = yield* launch([Supervision.worker({ name: "w", start: start as any })])
        expect(String(yield* Effect.flip(Effect.sandbox(Fiber.join(fiber))))).toContain(text)
      }
    }),
  )

  it.scoped.each([
    ["strategy", { strategy: "one_for_none" }],
    ["intensity", { intensity: -1 }],
    ["intensity", { intensity: 1.5 }],
    ["period", { period: 0 }],
    ["period", { period: "soon" }],
    ["autoShutdown", { autoShutdown: "always" }],
    ["name", { name: "a/b" }],
    ["name", { name: "" }],
    ["restart", { restart: "often" }],
    ["shutdown", { shutdown: -1 }],
    ["significant", { significant: true }],
    ["significant", { significant: true, restart: "transient" }],
    ["backoff.min", { backoff: { min: Number.POSITIVE_INFINITY } }],
    ["backoff.max", { backoff: { min: 10, max: 5 } }],
    ["backoff.factor", { backoff: { factor: 0.5 } }],
    ["backoff.jitter", { backoff: { jitter: Number.NaN } }],
    ["children", { children: [Effect.void] }],
  ] as const)("3. a bad %s is refused by name", ([option, bad]) =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.group({ name: "g", children: [s.child("a")], ...(bad as any) })])
      expect(yield* app.failure).toMatchObject({ _tag: "OptionError", option })
      expect(s.seen()).toBe("")
    }),
  )

  it.scoped("3. a worker needs one body, and a name of its own", () =>
    Effect.gen(function* () {
      const s = script()
      expect(yield* (yield* launch([Supervision.worker({ name: "w" } as any)])).failure).toMatchObject({
        option: "run",
      })
      const twins = yield* launch([Layer.mergeAll(s.child("listener:a"), s.child("listener:a"))])
      expect(yield* twins.failure).toMatchObject({ _tag: "OptionError", option: "name" })
    }),
  )

  it.scoped("4. a child that ignores stays listed as stopped, unless it is temporary", () =>
    Effect.gen(function* () {
      const s = script()
      const init = () => Effect.succeed(Supervision.ignore)
      const app = yield* launch([s.child("a", { init }), s.child("b", { init, restart: "temporary" }), s.child("c")])
      expect(yield* app.states).toEqual(["a stopped", "c running"])
    }),
  )

  it.scoped("5. a failed add leaves no child, and a failed restart leaves it stopped", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", { init: failOn(2) })], { intensity: 0 })
      expect((yield* Effect.flip(app.ask(Supervision.add(s.child("b", { init: failOn(1) })))))._tag).toBe("Boom")
      yield* app.ask(Supervision.terminate("a"))
      const error = yield* Effect.flip(app.ask(Supervision.restart("a")))
      expect(error).toMatchObject({ reason: "start-failed", message: '"/a" failed to start: no start' })
      expect(yield* app.states).toEqual(["a stopped"])
      expect(app.isRunning()).toBe(true)
    }),
  )

  it.scoped("6. a child that overruns its timeout is abandoned, while a prompt sibling stops cleanly", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("prompt"), s.child("slow", { shutdown: 1000, cleanup: Effect.sleep(5000) })])
      s.seen()
      yield* app.stop
      yield* pass(999)
      expect([s.seen(), app.isRunning()]).toEqual(["", true])
      yield* pass(1)
      expect([s.seen(), app.isRunning()]).toEqual(["-prompt", false])
      expect(app.logs).toEqual([{ level: "ERROR", child: "/slow", text: expect.stringContaining("abandoned") }])
    }),
  )

  it.scoped("7. a brutal stop does not wait, and an unlimited one waits for any worker", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([
        s.child("brutal", { shutdown: "brutal", cleanup: Effect.sleep("1 day") }),
        s.child("patient", { shutdown: "infinity", cleanup: Effect.sleep("1 hour") }),
      ])
      s.seen()
      yield* app.stop
      yield* pass("59 minutes")
      expect(app.isRunning()).toBe(true)
      yield* pass("1 minute")
      expect([s.seen(), app.isRunning()]).toEqual(["-patient", false])
    }),
  )

  it.scoped("8. terminate, restart and delete succeed only in the right state", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a")], { intensity: 0 })
      expect(yield* app.refusal(Supervision.restart("a"))).toBe("running")
      expect(yield* app.refusal(Supervision.delete("a"))).toBe("running")
      yield* app.ask(Supervision.terminate("a"))
      yield* app.ask(Supervision.terminate("/a"))
      expect(yield* app.states).toEqual(["a stopped"])
      expect(yield* Effect.flip(app.ask(Supervision.add(s.child("a"))))).toMatchObject({ option: "name" })
      yield* app.ask(Supervision.restart("a"))
      expect(yield* app.states).toEqual(["a running"])
      yield* app.ask(Effect.zipRight(Supervision.terminate("a"), Supervision.delete("a")))
      for (const call of [Supervision.terminate, Supervision.restart, Supervision.delete]) {
        expect(yield* app.refusal(call("a"))).toBe("not-found")
      }
      yield* app.ask(Supervision.add(s.child("a")))
      expect(s.seen()).toBe("+a -a +a -a +a")
    }),
  )
})

describe("restart types", () => {
  it.scoped("9. a permanent child returns however it ends", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a")])
      for (const exit of [Exit.void, Exit.fail(boom()), Exit.die("bug"), yield* Effect.exit(Effect.interrupt)]) {
        yield* s.end("a", exit)
      }
      expect(yield* app.node("/a")).toMatchObject({ state: "running", restarts: 4 })
    }),
  )

  it.scoped("10. a transient child returns only after a failure, and otherwise stays listed", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", { restart: "transient" }), s.child("b")], {
        strategy: "one_for_all",
        intensity: 1,
      })
      yield* s.crash("a")
      s.seen()
      yield* s.finish("a")
      expect(s.seen()).toBe("-a")
      expect(yield* app.states).toEqual(["a stopped", "b running"])
    }),
  )

  it.scoped("11. a temporary child never returns, and leaves the list", () =>
    Effect.gen(function* () {
      const s = script()
      const children = ["a", "b", "c"].map((name) => s.child(name, { restart: "temporary" }))
      const app = yield* launch(children, { intensity: 0 })
      yield* s.crash("a")
      yield* s.finish("b")
      yield* app.ask(Supervision.terminate("c"))
      expect([yield* app.states, app.isRunning()]).toEqual([[], true])
      expect(app.logs.map((log) => log.text)).toEqual(["/a failed, and is temporary: boom"])
    }),
  )

  it.scoped("12. a temporary child stopped by a sibling's crash does not return", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a"), s.child("b", { restart: "temporary" })], { strategy: "rest_for_one" })
      yield* s.crash("a")
      expect(s.seen()).toBe("+a +b -a -b +a")
      expect(yield* app.states).toEqual(["a running"])
    }),
  )
})

describe("strategies and intensity", () => {
  it.scoped("13. crashes spaced wider than the period never escalate", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a")], { intensity: 1, period: "1 second" })
      for (let crashes = 0; crashes < 5; crashes++) yield* Effect.zipRight(s.crash("a"), pass(1001))
      expect(yield* app.node("/a")).toMatchObject({ state: "running", restarts: 5 })
    }),
  )

  it.scoped("14. one_for_one replaces only the crashed child, and all share one budget", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a"), s.child("b"), s.child("c")], { intensity: 2 })
      s.seen()
      yield* Effect.zipRight(s.crash("a"), s.crash("c"))
      expect(s.seen()).toBe("-a +a -c +c")
      const last = boom("the last straw")
      yield* s.crash("b", last)
      expect(s.seen()).toBe("-b -c -a")
      const error = yield* app.failure
      expect(error).toMatchObject({ _tag: "SupervisionError", reason: "gave-up", path: "/b", cause: last })
      expect(error.message).toContain("the last straw")
    }),
  )

  it.scoped("15. one_for_all replaces every child, stopped ones too, for one restart", () =>
    Effect.gen(function* () {
      const s = script()
      const children = ["a", "b", "c", "d"].map((name) => s.child(name))
      const app = yield* launch(children, { strategy: "one_for_all", intensity: 1 })
      yield* app.ask(Supervision.terminate("d"))
      s.seen()
      yield* s.crash("b")
      expect([s.seen(), app.isRunning()]).toEqual(["-b -c -a +a +b +c +d", true])
    }),
  )

  it.scoped("16. rest_for_one keeps earlier children and replaces later ones", () =>
    Effect.gen(function* () {
      const s = script()
      yield* launch([s.child("a"), s.child("b"), s.child("c"), s.child("d")], { strategy: "rest_for_one" })
      s.seen()
      yield* s.crash("b")
      expect(s.seen()).toBe("-b -d -c +b +c +d")
    }),
  )

  it.scoped.each(["one_for_one", "one_for_all", "rest_for_one"] as const)(
    "17. under %s, a child that cannot restart drains the budget and takes everything down",
    (strategy) =>
      Effect.gen(function* () {
        const s = script()
        const app = yield* launch([s.child("a", { init: failAfterFirst }), s.child("b")], { strategy, intensity: 4 })
        yield* s.crash("a")
        expect(yield* app.failure).toMatchObject({ reason: "gave-up", path: "/a", cause: { message: "no start" } })
        expect(s.seen()).toBe("+a +b -a -b")
      }),
  )

  it.scoped.each([
    ["18", "one_for_all", "-a -b +a -a +a +b"],
    ["19", "rest_for_one", "-a -b +a +b"],
  ] as const)("%s. under %s, a later child that fails to restart gives: %s", ([, strategy, expected]) =>
    Effect.gen(function* () {
      const s = script()
      yield* launch([s.child("a"), s.child("b", { init: failOn(2) })], { strategy })
      s.seen()
      yield* s.crash("a")
      expect(s.seen()).toBe(expected)
    }),
  )
})

describe("dynamic children and subtrees", () => {
  it.scoped("20. dynamic children restart singly and share one budget", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.dynamic({ name: "pool", intensity: 2 })], { intensity: 0 })
      for (const name of ["a", "b"]) yield* app.ask(Supervision.add(s.child(name), { to: "pool" }))
      yield* Effect.zipRight(s.crash("a"), s.crash("b"))
      expect(s.seen()).toBe("+a +b -a +a -b +b")
      yield* s.crash("a")
      expect(yield* app.failure).toMatchObject({ path: "/pool", cause: { reason: "gave-up", path: "/pool/a" } })
      expect(s.seen()).toBe("-a -b")
    }),
  )

  it.scoped("21. dynamic children share their grace time, and a straggler is abandoned", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.dynamic({ name: "pool" })])
      for (const [name, time] of Object.entries({ a: 600, b: 800, straggler: 5000 })) {
        yield* app.ask(Supervision.add(s.child(name, { shutdown: 1000, cleanup: Effect.sleep(time) }), { to: "pool" }))
      }
      s.seen()
      yield* app.stop
      yield* pass(1000)
      expect([s.seen(), app.isRunning()]).toEqual(["-a -b", false])
      expect(app.logs.map((log) => log.child)).toEqual(["/pool/straggler"])
    }),
  )

  it.scoped("22. escalation rebuilds a subtree afresh, with its static children only", () =>
    Effect.gen(function* () {
      const s = script()
      const db = s.resource("db")
      const children = [Layer.provide(s.child("a"), db), Layer.provide(s.child("b"), db)]
      const group = Supervision.group({ name: "g", intensity: 0, backoff: { min: 0 }, children })
      const app = yield* launch([group, s.child("other")])
      yield* app.ask(Supervision.add(s.child("extra"), { to: "/g" }))
      expect(s.seen()).toBe("+db +a +b +other +extra")
      yield* s.crash("a")
      expect(s.seen()).toBe("-a -extra -b -db +db +a +b")
      expect(yield* app.states).toEqual(["g running", "g/a running", "g/b running", "other running"])
    }),
  )

  it.scoped.each([0, 100])("23. admin calls work during a failing restart loop with a backoff of %d ms", (min) =>
    Effect.gen(function* () {
      const s = script()
      const init = (attempt: number) => Effect.delay(failAfterFirst(attempt), attempt > 1 ? 10 : 0)
      const app = yield* launch([s.child("a", { init, backoff: { min } })], { intensity: 1000 })
      yield* s.crash("a")
      yield* pass(55)
      expect(yield* app.refusal(Supervision.restart("a"))).toBe("restarting")
      expect(yield* app.refusal(Supervision.delete("a"))).toBe("restarting")
      yield* app.ask(Supervision.terminate("a"))
      const stopped = yield* app.node("/a")
      yield* pass("1 minute")
      expect(yield* app.node("/a")).toEqual({ ...stopped, state: "stopped" })
      yield* app.ask(Supervision.delete("a"))
      expect(yield* app.states).toEqual([])
    }),
  )

  it.scoped("24. counts stay right with thousands of children, and with restarting ones", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.dynamic({ name: "pool" }), s.child("w")])
      const add = (n: number) => Supervision.add(s.child(`c${n}`, { backoff: { min: 100 } }), { to: "pool" })
      yield* app.ask(Effect.all(Array.from({ length: 2000 }, (_, n) => add(n))))
      yield* Effect.zipRight(s.crash("c1"), s.crash("c2"))
      yield* app.ask(Supervision.terminate("pool/c3"))
      expect(yield* app.ask(Supervision.count())).toEqual({ specs: 2, active: 2, supervisors: 1, workers: 1 })
      expect(yield* app.ask(Supervision.count("pool"))).toMatchObject({ specs: 1999, active: 1997, workers: 1999 })
      yield* pass(120)
      expect(yield* app.ask(Supervision.count("pool"))).toMatchObject({ specs: 1999, active: 1999 })
      expect(yield* app.refusal(Supervision.count("w"))).toBe("not-a-supervisor")
    }),
  )
})

describe("25. significant children", () => {
  const transient = { restart: "transient", significant: true } as const
  const temporary = { restart: "temporary", significant: true } as const

  it.scoped("any_significant ends the supervisor at the first clean end, but not at a crash that is restarted", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", transient), s.child("b", transient)], { autoShutdown: "any_significant" })
      yield* s.crash("a")
      expect(app.isRunning()).toBe(true)
      yield* s.finish("a")
      yield* Fiber.join(app.fiber)
      expect(s.seen()).toBe("+a +b -a +a -a -b")
    }),
  )

  it.scoped("all_significant waits for the last", () =>
    Effect.gen(function* () {
      const s = script()
      const children = [s.child("a", temporary), s.child("b", transient), s.child("c")]
      const app = yield* launch(children, { autoShutdown: "all_significant" })
      yield* s.finish("a")
      expect(app.isRunning()).toBe(true)
      yield* s.finish("b")
      expect(yield* Fiber.await(app.fiber)).toEqual(Exit.void)
    }),
  )

  it.scoped("a temporary one that fails ends the supervisor too, as a failure", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", temporary)], { autoShutdown: "any_significant" })
      yield* s.crash("a")
      expect(yield* app.failure).toMatchObject({ reason: "significant-failed", path: "/a" })
    }),
  )

  it.scoped("one that the supervisor stopped does not count", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a"), s.child("b", temporary), s.child("c", transient)], {
        strategy: "one_for_all",
        autoShutdown: "any_significant",
      })
      yield* s.crash("a")
      yield* app.ask(Supervision.terminate("c"))
      yield* settle
      expect([yield* app.states, app.isRunning()]).toEqual([["a running", "c stopped"], true])
    }),
  )
})
