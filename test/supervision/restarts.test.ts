import { describe, expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import { Clock, Deferred, Effect, Exit, Layer, Metric, Random } from "effect"
import { type Boom, boom, launch, pass, script, settle } from "./script.js"

const classify = (error: Boom) => error.message as Supervision.Severity
const exact = { min: 100, max: 1000, jitter: 0, resetAfter: "1 minute" } as const

/** The gaps between the attempts of a worker that keeps failing, over some time. */
const gaps = (options: object, time: number, body: Effect.Effect<unknown> = Effect.void) =>
  Effect.gen(function* () {
    const times: Array<number> = []
    const run = Clock.currentTimeMillis.pipe(
      Effect.tap((now) => times.push(now)),
      Effect.zipRight(body),
      Effect.zipRight(Effect.fail(boom("outage"))),
    )
    const app = yield* launch([Supervision.worker({ name: "w", classify, run, ...options })], { intensity: 0 })
    yield* pass(time)
    expect(app.isRunning()).toBe(true)
    yield* app.stop
    return { app, gaps: times.slice(1).map((time, at) => time - times[at]!) }
  })

describe("backoff", () => {
  it.scoped("doubles up to its cap, and an outage never counts toward the intensity", () =>
    Effect.gen(function* () {
      expect((yield* gaps({ backoff: exact }, 3500)).gaps).toEqual([100, 200, 400, 800, 1000, 1000])
    }),
  )

  it.scoped("adds jitter after the cap, the same for the same seed", () =>
    Effect.gen(function* () {
      const run = (seed: number) =>
        gaps({ backoff: { min: 1000, max: 1000 } }, 6000).pipe(
          Effect.withRandom(Random.make(seed)),
          Effect.map((result) => result.gaps),
        )
      const first = yield* run(1)
      expect(first.every((gap) => gap >= 1000 && gap <= 1200)).toBe(true)
      expect(new Set(first).size).toBeGreaterThan(2)
      expect(yield* run(1)).toEqual(first)
      expect(yield* run(2)).not.toEqual(first)
    }),
  )

  it.scoped("resets after `healthy` or healthy uptime, but not after degraded uptime", () =>
    Effect.gen(function* () {
      expect((yield* gaps({ backoff: exact }, 300, Supervision.healthy)).gaps).toEqual([100, 100, 100])
      const backoff = { ...exact, resetAfter: 1000 }
      expect((yield* gaps({ backoff }, 2300, Effect.sleep(1000))).gaps).toEqual([1100, 1100])
      const unwell = Effect.zipRight(Supervision.degraded("slow"), Effect.sleep(1000))
      expect((yield* gaps({ backoff }, 2300, unwell)).gaps).toEqual([1100, 1200])
    }),
  )

  it.scoped("never lets an outage spin", () =>
    Effect.gen(function* () {
      expect((yield* gaps({ backoff: { min: 0 } }, 3)).gaps).toEqual([1, 1, 1])
    }),
  )

  it.scoped("keeps a whole group down for the wait, and says when it ends", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a"), s.child("b", { backoff: exact })], { strategy: "one_for_all" })
      yield* s.crash("b")
      expect(yield* app.node("/a")).toMatchObject({ state: "restarting", nextAttempt: 100, lastError: undefined })
      expect(yield* app.node("/b")).toMatchObject({ state: "restarting", nextAttempt: 100, lastError: "boom" })
      expect(yield* app.ask(Supervision.health)).toBe("degraded")
      yield* pass(100)
      expect(s.seen()).toBe("+a +b -b -a +a +b")
      expect(yield* app.node("/b")).toMatchObject({ state: "running", nextAttempt: undefined, restarts: 1 })
      expect(yield* app.ask(Supervision.health)).toBe("ok")
    }),
  )
})

describe("the default intensity", () => {
  it.scoped("escalates a defect that always recurs through two groups to the root", () =>
    Effect.gen(function* () {
      const worker = Supervision.worker({ name: "w", run: Effect.delay(Effect.die("bug"), 1) })
      const inner = Supervision.group({ name: "inner", children: [worker] })
      const app = yield* launch([Supervision.group({ name: "outer", children: [inner] })])
      yield* pass("3 minutes")
      expect((yield* app.failure).message).toMatch(/"\/outer".*"\/outer\/inner".*"\/outer\/inner\/w".*bug/)
    }),
  )

  it.scoped("escalates it even at the longest backoff", () =>
    Effect.gen(function* () {
      const backoff = { min: Supervision.defaults.backoff.max }
      const app = yield* launch([Supervision.worker({ name: "w", backoff, run: Effect.die("bug") })])
      yield* pass("3 minutes")
      expect((yield* app.failure).reason).toBe("gave-up")
    }),
  )

  it.scoped("bears a defect once a minute", () =>
    Effect.gen(function* () {
      const app = yield* launch([Supervision.worker({ name: "w", run: Effect.delay(Effect.die("bug"), "1 minute") })])
      yield* pass("20 minutes")
      expect(yield* app.node("/w")).toMatchObject({ state: "running", restarts: 19 })
    }),
  )
})

describe("severity", () => {
  it.scoped("a defect, an unasked interruption and a classify that throws are crashes", () =>
    Effect.gen(function* () {
      const broken = () => {
        throw new Error("bug")
      }
      for (const [run, classify] of [
        [Effect.die("bug"), () => "outage"],
        [Effect.interrupt, () => "outage"],
        [Effect.fail("x"), broken],
      ] as Array<[any, any]>) {
        const worker = Supervision.worker({ name: "w", restart: "transient", run, classify })
        expect((yield* (yield* launch([worker], { intensity: 0 })).failure).reason).toBe("gave-up")
      }
    }),
  )

  it.scoped("an outage at first start is waited out, and holds back only what comes after", () =>
    Effect.gen(function* () {
      const s = script()
      const init = (attempt: number) => (attempt < 3 ? Effect.fail(boom("outage")) : Effect.void)
      const children = [s.child("a"), s.child("b", { init, classify, backoff: exact }), s.child("c")]
      yield* launch(children, { strategy: "one_for_all" })
      yield* pass(299)
      expect(s.seen()).toBe("+a")
      yield* pass(1)
      expect(s.seen()).toBe("+b +c")
    }),
  )

  it.scoped("a fatal error stops the tree in order, and launch fails with that very error", () =>
    Effect.gen(function* () {
      const s = script()
      const inner = Supervision.group({ name: "inner", children: [s.child("a"), s.child("b", { classify })] })
      const app = yield* launch([s.resource("db"), Supervision.group({ name: "g", children: [inner] }), s.child("c")])
      s.seen()
      const error = boom("fatal")
      yield* s.crash("b", error)
      expect(yield* app.failure).toBe(error)
      expect(s.seen()).toBe("-b -c -a -db")
    }),
  )

  it.scoped("a fatal error keeps its type when a restarted group meets it in a start phase", () =>
    Effect.gen(function* () {
      const s = script()
      const error = boom("fatal")
      const init = (attempt: number) => (attempt > 1 ? Effect.fail(error) : Effect.void)
      const inner = Supervision.group({ name: "inner", children: [s.child("a", { init, classify })] })
      const children = [inner, s.child("b")]
      const app = yield* launch([Supervision.group({ name: "g", intensity: 0, backoff: { min: 0 }, children })])
      yield* s.crash("b")
      expect(yield* app.failure).toBe(error)
    }),
  )

  it.scoped("a fatal error of a child added at run time comes wrapped", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([])
      yield* app.ask(Supervision.add(Supervision.group({ name: "g", children: [s.child("a", { classify })] })))
      const cause = boom("fatal")
      yield* s.crash("a", cause)
      expect(yield* app.failure).toMatchObject({ _tag: "SupervisionError", reason: "fatal", path: "/g/a", cause })
    }),
  )

  it.scoped("a fatal error ends a launch whose Layer is still being built", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", { classify }), s.child("stuck", { init: () => Effect.never })])
      yield* s.crash("a", boom("fatal"))
      expect((yield* app.failure).message).toBe("fatal")
    }),
  )

  it.scoped("a fatal error during the shutdown overrides a clean end", () =>
    Effect.gen(function* () {
      const s = script()
      const run = Effect.uninterruptible(Effect.delay(Effect.fail(boom("fatal")), 100))
      const job = s.child("job", { restart: "transient", significant: true })
      const app = yield* launch([Supervision.worker({ name: "w", run, classify }), job], {
        autoShutdown: "any_significant",
      })
      yield* s.finish("job")
      yield* pass(100)
      expect((yield* app.failure).message).toBe("fatal")
    }),
  )

  it.scoped("a transient group that gives up has failed, not finished", () =>
    Effect.gen(function* () {
      const s = script()
      const options = { restart: "transient", significant: true, intensity: 0, backoff: { min: 0 } } as const
      const app = yield* launch([Supervision.group({ name: "g", ...options, children: [s.child("a")] })], {
        autoShutdown: "any_significant",
      })
      yield* s.crash("a")
      expect(yield* app.node("/g")).toMatchObject({ state: "running", restarts: 1 })
    }),
  )
})

describe("slow children", () => {
  it.scoped("a slow start or stop holds up neither the tree nor a sibling's restart", () =>
    Effect.gen(function* () {
      const s = script()
      const starting = s.child("starting", { init: (attempt) => (attempt > 1 ? Effect.never : Effect.void) })
      const app = yield* launch([starting, s.child("stopping", { cleanup: Effect.sleep(1000) }), s.child("other")])
      yield* s.crash("starting")
      yield* Effect.fork(app.ask(Supervision.terminate("stopping")))
      yield* s.crash("other")
      expect(yield* app.states).toEqual(["starting restarting", "stopping stopping", "other running"])
      yield* pass(1000)
    }),
  )

  it.scoped("a crashed child whose finalizer hangs is abandoned, restarted, and can mark nothing", () =>
    Effect.gen(function* () {
      const s = script()
      const release = yield* Deferred.make<void>()
      const cleanup = Effect.zipRight(Deferred.await(release), Supervision.degraded("a ghost"))
      const app = yield* launch([s.child("a", { cleanup })])
      yield* s.crash("a")
      yield* pass("5 seconds")
      yield* Effect.zipRight(Deferred.done(release, Exit.void), settle)
      expect(s.seen()).toBe("+a +a -a")
      expect(yield* app.node("/a")).toMatchObject({ state: "running", restarts: 1, lastError: "boom" })
    }),
  )

  it.scoped("a crash in the middle of a group's restart starts the group over, in order", () =>
    Effect.gen(function* () {
      const s = script()
      const slow = s.child("b", { init: (attempt) => Effect.sleep(attempt > 1 ? 100 : 0) })
      yield* launch([s.child("a"), slow, s.child("c")], { strategy: "rest_for_one" })
      s.seen()
      yield* s.crash("b")
      yield* pass(50)
      yield* s.crash("a")
      yield* pass(100)
      expect(s.seen()).toBe("-b -c -a +a +b +c")
    }),
  )
})

describe("logs and metrics", () => {
  it.scoped("a fault that repeats is logged ever more rarely, with its count and the child's path", () =>
    Effect.gen(function* () {
      const { app } = yield* gaps({ backoff: { ...exact, max: 100 } }, 1900, Supervision.healthy)
      expect(app.logs).toEqual(
        ["", ...[2, 4, 8, 16].map((count) => ` (${count} times in a row)`)].map((times) => ({
          level: "WARN",
          child: "/w",
          text: `/w failed${times}, restarting in 100 ms: outage`,
        })),
      )
    }),
  )

  it.scoped("a new fault is logged at once: a typed error on one clean line, a defect with its stack", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([s.child("a", { init: () => Effect.void })])
      yield* Effect.repeatN(s.crash("a", boom("two\r\nlines \u001b[2J")), 1)
      yield* s.end("a", Exit.die(new Error("bug")))
      expect(app.logs[0]!.text).toBe("/a failed, restarting in 0 ms: two lines [2J")
      expect(app.logs[2]!.text).toMatch(/Error: bug\n\s+at /)
    }),
  )

  it.scoped("restarts are counted, with one label for all children added at run time", () =>
    Effect.gen(function* () {
      const s = script()
      const app = yield* launch([Supervision.group({ name: "counted", children: [s.child("a"), Layer.empty] })])
      for (const name of ["x", "y"]) yield* app.ask(Supervision.add(s.child(name), { to: "counted" }))
      for (const name of ["a", "x", "y"]) yield* s.crash(name)
      const counts = (yield* Metric.snapshot)
        .filter(({ metricKey }) => metricKey.name === "chainwarden_child_restarts_total")
        .map(({ metricKey, metricState }) => [
          metricKey.tags.find((tag) => tag.key === "child")!.value,
          (metricState as any).count,
        ])
        .filter(([child]) => child.startsWith("/counted"))
      expect(Object.fromEntries(counts)).toEqual({ "/counted/a": 1, "/counted/*": 2 })
    }),
  )
})
