import { expect, it } from "@effect/vitest"
import { Store, Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Logger, LogLevel, Random, Schedule } from "effect"
import { define } from "../../src/internal/task/definition.js"
import { released } from "../../src/internal/task/jobPolicy.js"
import { changeFor, retractionFor } from "../../src/internal/task/payload.js"
import { chain, type Event, inMemory, pass, reaches, start, until } from "./support.js"

/** A task keyed by transaction, whose handler and onRetract each take 100 ms. */
const setUp = (more: object = {}) => {
  const log: Array<string> = []
  const step = (name: string) => (event: Event) =>
    Effect.onExit(Effect.sleep(100), (exit) =>
      Effect.sync(() => log.push(`${exit._tag === "Success" ? name : "cut"} ${event.id}`)),
    )
  const key = (event: Event) => event.tx
  return {
    log,
    task: Task.make({ name: "t", key, shutdown: 0, handler: step("run"), onRetract: step("undo"), ...more }),
  }
}

// A story is a list of commits and of milliseconds that pass. A job takes 100.
const stories: Array<[string, object, Array<string | number>, Array<string>, "done" | "gone"]> = [
  ["cancels a pending job", { delay: 500 }, ["+a", 100, "-a"], [], "gone"],
  ["interrupts a running job", {}, ["+a", 50, "-a"], ["cut a"], "gone"],
  ["lets it finish if told to", { interruptOnRetract: false }, ["+a", 50, "-a"], ["run a", "undo a"], "gone"],
  ["undoes a finished job", {}, ["+a", 200, "-a"], ["run a", "undo a"], "gone"],
  ["runs an interrupted job when it is mined again", {}, ["+a", 50, "-a", 10, "+b"], ["cut a", "run b"], "done"],
  ["lets a job run on that is mined again at once", {}, ["+a", 50, "-a +b"], ["run a"], "done"],
  ["leaves finished work that is mined again at once", {}, ["+a", 200, "-a +b"], ["run a"], "done"],
  ["or within retractDelay", { retractDelay: 500 }, ["+a", 200, "-a", 400, "+b"], ["run a"], "done"],
  ["or at any time, without onRetract", { onRetract: undefined }, ["+a", 200, "-a", 5000, "+b"], ["run a"], "done"],
  ["redoes work that is being undone", {}, ["+a", 200, "-a", 50, "+b"], ["run a", "undo a", "run b"], "done"],
  ["redoes work when its branch comes back", {}, ["+a", 200, "-a", 200, "+a"], ["run a", "undo a", "run a"], "done"],
  ["keeps a job that another event still wants", { delay: 500 }, ["+a +b", 100, "-a"], ["run b"], "done"],
  ["undoes what ran, once no event wants it", {}, ["+a +b", 200, "-a", 200, "-b"], ["run a", "undo a"], "gone"],
  [
    "runs a job that middleware stopped when it is mined again",
    { middleware: Task.use({ before: (event: Event) => Effect.succeed(event.id === "a" ? Task.stop : undefined) }) },
    ["+a", 200, "-a +b"],
    ["run b"],
    "done",
  ],
]

for (const [name, options, story, expected, end] of stories) {
  it.scoped(name, () =>
    inMemory(function* () {
      const { log, task } = setUp(options)
      yield* start(task)
      for (const step of [...story, 2000])
        yield* typeof step === "number" ? pass(step) : chain(task, ...step.split(" "))
      yield* reaches(task, "tx", end === "gone" ? end : { state: end, retracted: false })
      expect(log).toEqual(expected)
    }),
  )
}

it.scoped("keeps onRetract over a restart, and buries it when it keeps failing", () =>
  inMemory(function* () {
    const { log, task } = setUp()
    const first = yield* start(task)
    yield* Effect.all([chain(task, "+a"), pass(200), first.stop, chain(task, "-a")])
    const second = yield* start(setUp({ onRetract: () => Effect.fail("no"), retry: Schedule.stop }).task)
    yield* reaches(task, "tx", { state: "dead", retracted: true })
    yield* Effect.all([second.stop, start(task), Task.retry(task, "all"), pass(200)])
    yield* reaches(task, "tx", "gone")
    expect(log).toEqual(["run a", "undo a"])
  }),
)

for (const cut of ["a crash", "a stop", "a failure", "a crash, and then a stop"]) {
  it.scoped(`redoes work that is mined again after ${cut} in the midst of its onRetract`, () =>
    inMemory(function* () {
      const { log, task } = setUp()
      const store: Store.Service = yield* Store.Store
      let undone = false
      const onRetract = () =>
        Effect.suspend(() => {
          undone = true
          return cut === "a failure" ? Effect.fail("the answer was lost") : Effect.never
        })
      const gone = new Store.StoreError({ reason: "unavailable", detail: "the process is gone" })
      const exchange: Store.Jobs["exchange"] = (request) =>
        undone && cut.startsWith("a crash") ? gone : store.jobs.exchange(request)
      const first = yield* start(setUp({ onRetract }).task, { ...store, jobs: { ...store.jobs, exchange } })
      yield* Effect.all([chain(task, "+a"), pass(200), chain(task, "-a"), until(() => undone), pass(1), first.stop])
      yield* Effect.all([chain(task, "+b"), pass(30_000)])
      if (cut === "a crash, and then a stop") {
        const turn = { queue: "t", settle: [], renew: [], claim: 1, lease: "x", leaseFor: 1000 }
        const job = (yield* store.jobs.exchange(turn)).claimed[0]!
        yield* store.jobs.exchange({ ...turn, claim: 0, settle: [{ ...job, ...released(job), lease: "x" }] })
      }
      yield* start(task)
      yield* until(Effect.map(pass(100), () => log.length === 2))
      yield* reaches(task, "tx", { state: "done", retracted: false })
      expect(log).toEqual(["undo a", "run b"])
    }),
  )
}

it.scoped("runs a parked event only when it is retried", () =>
  inMemory(function* () {
    const seen: Array<string> = []
    const parked = define({ name: "listener:deposits", handler: (id: string) => Effect.sync(() => seen.push(id)) })
    const store: Store.Service = yield* Store.Store
    const jobs = yield* Effect.forEach(["a", "b"], (id) => changeFor(parked, id, { source: id, dead: "it failed" }))
    yield* start(parked)
    yield* store.commit({ name: "deposits", version: 0, value: "", jobs: [...jobs, retractionFor(parked, "b")] })
    yield* pass(5000)
    expect(seen).toEqual([])
    expect(yield* Task.retry("listener:deposits", "all")).toBe(1)
    yield* until(() => seen.join() === "a")
  }),
)

for (const seed of [1, 2, 3]) {
  it.scopedLive(`leaves each key's work standing once exactly if it is canonical, with seed ${seed}`, () =>
    Effect.gen(function* () {
      const random = Random.make(seed)
      const standing: Record<string, number> = {}
      const wrong: Array<string> = []
      const add = (by: number) => (event: Event) =>
        Effect.gen(function* () {
          yield* Effect.sleep(yield* random.nextIntBetween(0, 3))
          if ((yield* random.next) < 0.3) return yield* Effect.fail("flaky")
          standing[event.tx] = (standing[event.tx] ?? 0) + by
          if (standing[event.tx] !== Math.max(by, 0)) wrong.push(event.tx)
        })
      const task = Task.make({
        name: "t",
        concurrency: 3,
        retry: Schedule.spaced(1),
        key: (event: Event) => event.tx,
        group: (event: Event) => (event.tx < "3" ? "g" : undefined),
        handler: add(1),
        onRetract: add(-1),
      })
      const { jobs } = yield* Store.Store
      const canonical = new Map<string, string>()
      let process = yield* start(task)
      yield* start(task)
      for (let step = 0; step < 200; step++) {
        const n = yield* random.nextIntBetween(0, 16)
        const event = { id: `e${n}`, tx: `${n % 8}` }
        if (canonical.delete(event.id)) yield* jobs.apply([retractionFor(task, event.id)])
        else {
          canonical.set(event.id, event.tx)
          yield* jobs.apply([yield* changeFor(task, event, { source: event.id })])
        }
        if (yield* random.nextBoolean) yield* Effect.sleep(1)
        if (step % 50 === 25) process = yield* Effect.zipRight(process.stop, start(task))
      }
      yield* until(Effect.map(Task.counts(task), (it) => it.waiting + it.running === 0))
      expect(wrong).toEqual([])
      expect(Object.keys(standing).filter((tx) => standing[tx] === 1)).toEqual([...new Set(canonical.values())].sort())
    }).pipe(
      Effect.scoped,
      Effect.provide(SqliteStore.layer({ filename: ":memory:" })),
      Logger.withMinimumLogLevel(LogLevel.None),
    ),
  )
}
