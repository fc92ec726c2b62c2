import { expect, it } from "@effect/vitest"
import { Store, Supervision, Task } from "chainwarden"
import { Effect, Fiber } from "effect"
import { inMemory, pass, reaches, start, until } from "./support.js"

const slow = (log: Array<string>, millis: number, limits: Partial<Task.Options<any>> = {}) =>
  Task.make({
    name: "t",
    lease: 3000,
    shutdown: 0,
    key: (job: string) => job,
    handler: (job: string) =>
      Effect.sync(() => log.push(`start ${job}`)).pipe(
        Effect.zipRight(Effect.sleep(millis)),
        Effect.onExit((exit) => Effect.sync(() => log.push(`${exit._tag === "Success" ? "end" : "cut"} ${job}`))),
      ),
    ...limits,
  })

const cuttable = (store: Store.Service, reason: Store.StoreError["reason"] = "unavailable") => {
  const line = { cut: false }
  const exchange = (request: Store.Exchange) =>
    line.cut ? Effect.fail(new Store.StoreError({ reason, detail: "cut off" })) : store.jobs.exchange(request)
  return { line, store: { ...store, jobs: { ...store.jobs, exchange } } }
}

it.scoped("renews the lease of a job that outlasts it", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const task = slow(log, 10_000)
    yield* Effect.all([start(task), start(task), Task.enqueue(task, "a")])
    yield* pass(11_000)
    yield* reaches(task, "a", { state: "done" })
    expect(log).toEqual(["start a", "end a"])
  }),
)

for (const [when, millis, end] of [
  ["is still running", 60_000, "cut a"],
  ["has finished", 2000, "end a"],
] as const) {
  it.scoped(`gives a cut-off worker's job to another, and fences the first, which ${when}`, () =>
    inMemory(function* () {
      const [first, second]: Array<Array<string>> = [[], []]
      const { line, store } = cuttable(yield* Store.Store)
      yield* start(slow(first!, millis), store)
      yield* Task.enqueue(slow([], 0), "a")
      yield* until(() => first!.length === 1)
      line.cut = true
      yield* start(slow(second!, 60_000))
      yield* pass(4000)
      line.cut = false
      yield* pass(2000)
      expect([first, second]).toEqual([["start a", end], ["start a"]])
      expect(yield* Task.counts("t")).toMatchObject({ running: 1, done: 0 })
    }),
  )
}

it.scoped("is degraded during an outage, and then stores what it finished", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const task = slow(log, 500)
    const { line, store } = cuttable(yield* Store.Store)
    const { node } = yield* start(task, store)
    const dispatcher = Effect.map(node, (it: any) => it.children.find((child: any) => child.name === "dispatcher"))
    yield* Task.enqueue(task, "a")
    yield* until(() => log.length === 1)
    line.cut = true
    yield* pass(10_000)
    expect(yield* dispatcher).toMatchObject({ state: "degraded" })
    line.cut = false
    yield* pass(1000)
    yield* reaches(task, "a", { state: "done" })
    expect(yield* dispatcher).toMatchObject({ state: "running", restarts: 0 })
    expect(log).toEqual(["start a", "end a"])
  }),
)

it.scoped("stops the tree when the store fails for good", () =>
  inMemory(function* () {
    const { line, store } = cuttable(yield* Store.Store, "corrupt")
    line.cut = true
    const error = yield* Supervision.launch(Task.layer(slow([], 0))).pipe(
      Effect.provideService(Store.Store, store),
      Effect.flip,
    )
    expect(error).toMatchObject({ _tag: "StoreError", reason: "corrupt" })
  }),
)

it.scoped("does not run a job twice when it claims its own lease back after a stall", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const task = slow(log, 8000, { concurrency: 2 })
    const store: Store.Service = yield* Store.Store
    const moving = yield* Effect.makeLatch(true)
    const exchange = (request: Store.Exchange) => moving.whenOpen(store.jobs.exchange(request))
    yield* start(task, { ...store, jobs: { ...store.jobs, exchange } })
    yield* Task.enqueue(task, "a")
    yield* until(() => log.length === 1)
    yield* moving.close
    yield* Task.enqueue(task, "later", { delay: "1 day" })
    yield* pass(5000)
    yield* moving.open
    yield* pass(4000)
    yield* reaches(task, "a", { state: "done" })
    expect(log).toEqual(["start a", "end a"])
  }),
)

it.scoped("buries a job whose workers keep vanishing", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const task = slow(log, 0, { maxCrashes: 2 })
    yield* Task.enqueue(task, "a")
    for (const lease of ["1", "2"]) {
      yield* (yield* Store.Store).jobs.exchange({ queue: "t", settle: [], renew: [], claim: 1, lease, leaseFor: 10 })
      yield* pass(10)
    }
    yield* start(task)
    yield* reaches(task, "a", { state: "dead" })
    expect(log).toEqual([])
  }),
)

it.scoped("lets running jobs finish when it stops, starts no more, and puts back what takes too long", () =>
  inMemory(function* () {
    for (const [millis, end, done] of [
      [500, "end", 2],
      [5000, "cut", 0],
    ] as const) {
      const log: Array<string> = []
      const task = slow(log, millis, { name: end, concurrency: 2, shutdown: 1000 } as Partial<Task.Options<any>>)
      yield* Task.enqueueAll(task, ["a", "b", "c"])
      const { stop } = yield* start(task)
      yield* until(() => log.length === 2)
      const stopping = yield* Effect.fork(stop)
      yield* pass(1000)
      yield* Fiber.join(stopping)
      expect(log.sort()).toEqual([`${end} a`, `${end} b`, "start a", "start b"])
      expect(yield* Task.counts(task)).toEqual({ waiting: 3 - done, running: 0, done, dead: 0 })
    }
  }),
)

it.scoped("shares round trips among quick jobs, and holds few of a large backlog", () =>
  inMemory(function* () {
    const store: Store.Service = yield* Store.Store
    const claims: Array<number> = []
    const exchange = (request: Store.Exchange) => {
      claims.push(request.claim)
      return store.jobs.exchange(request)
    }
    const task = Task.make({ name: "t", shutdown: 0, handler: (n: number) => (n < 2000 ? Effect.void : Effect.never) })
    yield* Task.enqueueAll(
      task,
      Array.from({ length: 3000 }, (_, n) => n),
    )
    const throttled = (request: Store.Exchange) =>
      Effect.zipRight(
        Effect.promise(() => new Promise(setImmediate)),
        exchange(request),
      )
    yield* start(task, { ...store, jobs: { ...store.jobs, exchange: throttled } })
    yield* until(Effect.map(Task.counts(task), ({ done }) => done === 2000))
    expect(claims.length).toBeLessThan(100)
    expect((yield* Task.counts(task)).running).toBeLessThanOrEqual(257)
    yield* pass(1000)
    yield* until(Effect.map(Task.counts(task), ({ running }) => running === 1))
  }),
)

it.scoped("pauses while its intake is terminated, and hands a terminated worker's job to another", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const task = slow(log, 500, { concurrency: 2 })
    const { context } = yield* start(task)
    yield* Effect.provide(Supervision.terminate("/task:t/intake"), context)
    yield* Effect.all([Task.enqueue(task, "a"), pass(5000)])
    expect(log).toEqual([])
    yield* Effect.provide(Supervision.restart("/task:t/intake"), context)
    yield* until(() => log.length === 1)
    yield* Effect.provide(Supervision.terminate("/task:t/worker-1"), context)
    yield* pass(600)
    yield* reaches(task, "a", { state: "done", failures: 0 })
    expect(log).toEqual(["start a", "cut a", "start a", "end a"])
  }),
)
