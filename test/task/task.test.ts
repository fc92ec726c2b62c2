import { expect, it } from "@effect/vitest"
import { Store, Task } from "chainwarden"
import { Clock, Context, Effect, Metric, Schedule, Schema, Stream } from "effect"
import { inMemory, pass, reaches, start, until } from "./support.js"

const recording =
  <P>(seen: Array<P>) =>
  (payload: P) =>
    Effect.sync(() => void seen.push(payload))
const letters = (task: Task.Queue) => Effect.map(Stream.runCollect(Task.deadLetters(task)), (all) => [...all])

it.scoped("runs a job at once, with its types and its services", () =>
  inMemory(function* () {
    const Sink = Context.GenericTag<Array<unknown>>("Sink")
    const seen: Array<unknown> = []
    const task = Task.make({ name: "t", handler: (payload: unknown) => Effect.map(Sink, (sink) => sink.push(payload)) })
    const { node } = yield* Effect.provideService(start(task), Sink, seen)
    const payload = [2n ** 200n, "1", [new Uint8Array([0]), ["a\0b"]]]
    yield* reaches(task, yield* Task.enqueue(task, payload), { state: "done" })
    expect(seen).toStrictEqual([payload])
    expect(yield* node).toMatchObject({ name: "task:t", info: { _tag: "Task", name: "t", waiting: 0, done: 1 } })
  }),
)

it.scoped("runs a key once, however long, until keepDone is over", () =>
  inMemory(function* () {
    const seen: Array<string> = []
    const task = Task.make({ name: "t", key: (text: string) => text, keepDone: "1 minute", handler: recording(seen) })
    const [a, b] = ["a", "b"].map((end) => "x".repeat(5000) + end) as [string, string]
    yield* start(task)
    yield* Task.enqueueAll(task, [a, a, b])
    yield* reaches(task, b, { state: "done" })
    yield* Task.enqueue(task, a)
    yield* pass(75_000)
    expect(seen).toEqual([a, b])
    yield* until(Effect.map(Task.queues, (names) => names.length === 0))
    yield* Task.enqueue(task, a)
    yield* until(() => seen.length === 3)
  }),
)

it.scoped("keys an event by its id, and other payloads apart", () =>
  inMemory(function* () {
    const task = Task.make({ name: "t", handler: (_: object) => Effect.void })
    const event = { id: "0xa:0xb:0", logIndex: 0 }
    expect((yield* Task.enqueueAll(task, [event, event, { id: "1" }, { id: "1" }]))[0]).toBe(event.id)
    expect((yield* Task.counts(task)).waiting).toBe(3)
  }),
)

it.scoped("keeps to its concurrency, and to the order of each group", () =>
  inMemory(function* () {
    const seen: Array<string> = []
    const handler = (job: string) => Effect.zipRight(recording(seen)(job), Effect.sleep(100))
    const task = Task.make({ name: "t", concurrency: 2, group: (job: string) => job[0], handler })
    yield* Task.enqueueAll(task, ["a1", "a2", "a3", "b1", "c1"])
    yield* start(task)
    for (const started of [2, 4, 5]) {
      yield* until(() => seen.length >= started)
      expect(seen.length).toBe(started)
      yield* pass(100)
    }
    expect(seen.filter((job) => job[0] === "a")).toEqual(["a1", "a2", "a3"])
  }),
)

it.scoped("starts a delayed job on time", () =>
  inMemory(function* () {
    const times: Array<number> = []
    const task = Task.make({
      name: "t",
      delay: 2500,
      handler: () => Effect.flatMap(Clock.currentTimeMillis, recording(times)),
    })
    yield* start(task)
    yield* Task.enqueue(task, 1)
    yield* Task.enqueue(task, 2, { delay: 300 })
    yield* pass(3000)
    expect(times).toEqual([300, 2500])
  }),
)

it.scoped("goes on with its retry Schedule after a restart, and then buries the job", () =>
  inMemory(function* () {
    const attempts: Array<[number, number]> = []
    const failures: Array<unknown> = []
    const task = Task.make({
      name: "t",
      retry: Schedule.intersect(Schedule.exponential(1000), Schedule.recurs(3)),
      handler: (_: number, job) =>
        Effect.flatMap(Clock.currentTimeMillis, (now) => {
          attempts.push([job.attempt, now])
          return Effect.fail("no")
        }),
      onFailure: recording(failures),
    })
    yield* Task.enqueue(task, 7, { key: "k" })
    const first = yield* start(task)
    yield* pass(1500)
    yield* first.stop
    yield* start(task)
    yield* pass(10_000)
    expect(attempts).toEqual([
      [1, 0],
      [2, 1000],
      [3, 3000],
      [4, 7000],
    ])
    expect(failures).toEqual(["no"])
    expect(yield* letters(task)).toMatchObject([{ key: "k", payload: 7, failures: 4, error: "no", at: 7000 }])
  }),
)

it.scoped("retries and purges dead letters, by key and all", () =>
  inMemory(function* () {
    let mended = false
    const handler = (_: number) => (mended ? Effect.void : Effect.fail("no"))
    const task = Task.make({ name: "t", key: (n: number) => `${n}`, retry: Schedule.stop, handler })
    const has = (state: "dead" | "done", count: number) =>
      until(Effect.map(Task.counts(task), (it) => it[state] === count))
    yield* start(task)
    yield* Task.enqueueAll(
      task,
      Array.from({ length: 450 }, (_, n) => n),
    )
    yield* has("dead", 450)
    expect((yield* letters("t")).length).toBe(450)
    expect(yield* Task.retry(task, "all")).toBe(450)
    yield* has("dead", 450)
    mended = true
    expect(yield* Task.retry(task, ["1", "unknown"])).toBe(1)
    yield* has("done", 1)
    expect([yield* Task.purge(task, ["1", "2"]), yield* Task.purge(task, "all")]).toEqual([1, 448])
  }),
)

it.scoped("buries jobs that time out, throw, interrupt themselves or expire", () =>
  inMemory(function* () {
    const reasons: Record<string, string> = {}
    const task = Task.make({
      name: "t",
      timeout: 1000,
      keepWaiting: 500,
      retry: Schedule.stop,
      handler: (what: string) => {
        if (what === "throws") throw new Error("boom")
        return what === "quits" ? Effect.interrupt : Effect.never
      },
      onFailure: (error, what) => Effect.sync(() => Object.assign(reasons, { [what]: error.reason })),
    })
    yield* Task.enqueueAll(task, ["throws", "quits", "hangs", "late"])
    yield* start(task)
    yield* pass(1000)
    yield* until(() => "late" in reasons)
    expect(reasons).toEqual({ throws: "defect", quits: "defect", hangs: "timeout", late: "expired" })
  }),
)

it.scoped("buries a payload that no longer decodes, and goes on", () =>
  inMemory(function* () {
    const seen: Array<{ readonly amount: bigint }> = []
    const task = Task.make({ name: "t", payload: Schema.Struct({ amount: Schema.BigInt }), handler: recording(seen) })
    const stored = (payload: string) => ({ _tag: "Enqueue", queue: "t", key: payload, payload }) as const
    yield* (yield* Store.Store).jobs.apply([stored('{"sum":"1"}'), stored("{damaged")])
    yield* start(task)
    yield* reaches(task, yield* Task.enqueue(task, { amount: 5n }), { state: "done" })
    expect(seen).toEqual([{ amount: 5n }])
    expect(yield* letters(task)).toMatchObject([
      { error: expect.stringMatching(/no longer decodes: amount: is missing/) },
      { error: expect.stringMatching(/no longer decodes/), payload: "{damaged" },
    ])
  }),
)

it.scoped("runs middleware in order round the handler, passing values on, until one stops", () =>
  inMemory(function* () {
    const log: Array<string> = []
    const say = recording(log)
    const middleware = Task.use({
      before: (n: number) => Effect.succeed({ double: n * 2 }),
      after: (exit) => say(`outer ${exit._tag}`),
    })
      .use({ before: (n) => (n === 1 ? Effect.succeed(Task.stop) : Effect.void) })
      .use({ after: (exit, _, { value }) => say(`inner ${exit._tag} ${value.double}`) })
    const task = Task.make({
      name: "t",
      middleware,
      retry: Schedule.stop,
      handler: (n: number, { value }) => (n === 3 ? Effect.fail("no") : Effect.succeed(value.double + 1)),
      onSuccess: (result) => Effect.zipRight(say(`success ${result}`), Effect.fail("only logged")),
    })
    const keys: ReadonlyArray<string> = yield* Task.enqueueAll(task, [1, 2, 3])
    yield* start(task)
    yield* reaches(task, keys[2]!, { state: "dead" })
    expect(log).toEqual([
      "outer Success",
      "inner Success 4",
      "outer Success",
      "success 5",
      "inner Failure 6",
      "outer Failure",
    ])
    expect((yield* Task.counts(task)).done).toBe(2)
  }),
)

it.scoped("counts outcomes in a metric", () =>
  inMemory(function* () {
    const task = Task.make({ name: "measured", handler: () => Effect.void })
    yield* start(task)
    yield* reaches(task, yield* Task.enqueue(task, 1), { state: "done" })
    const found = (yield* Metric.snapshot).find(
      ({ metricKey }: any) =>
        metricKey.name === "chainwarden_task_outcomes_total" &&
        metricKey.tags.map((tag: any) => tag.value).join() === "measured,done",
    )
    expect(found.metricState.count).toBe(1)
  }),
)

it.scoped("refuses bad options and payloads, naming them", () =>
  inMemory(function* () {
    const handler = (_: unknown) => Effect.void
    const bad = {
      name: ["a b", "listener:x"],
      concurrency: [0, 1.5, 1001],
      lease: [1, "soon"],
      handler: [undefined, Effect.void],
      retry: [3],
      middleware: [[], Task.use(undefined as never), Task.use((() => Effect.void) as never)],
      payload: [{}],
      interruptOnRetract: ["false"],
      onRetract: [async () => {}],
      shutdown: ["never"],
      onRetracted: [handler],
    }
    for (const [option, values] of Object.entries(bad)) {
      for (const value of values) {
        const task = Task.make({ name: "t", handler, [option]: value })
        expect(yield* Effect.flip(start(task))).toMatchObject({ _tag: "OptionError", option })
        expect(yield* Effect.flip(Task.enqueue(task, 1))).toMatchObject({ _tag: "OptionError", option })
      }
    }
    const misspelt = Task.make({ name: "t", handler, middleware: Task.use({ befor: handler } as object).use({}) })
    expect(yield* Effect.flip(start(misspelt))).toMatchObject({ option: "middleware.befor" })
    const plain = Task.make({ ...Task.defaults, name: "t", handler, shutdown: "infinity" })
    expect(yield* Effect.flip(Task.enqueue(plain, 1, { dealy: 5 } as object))).toMatchObject({ option: "dealy" })
    expect(yield* Effect.flip(Task.enqueueAll(plain, [1], { key: "k" } as object))).toMatchObject({ option: "key" })
    yield* start(plain)
    const task = Task.make({ name: "t", handler, key: (payload: any) => payload.id })
    for (const payload of [{ id: 1 }, {}, null, { id: "a", map: new Map() }, { id: "a", text: "x".repeat(2 ** 24) }]) {
      expect(yield* Effect.flip(Task.enqueueAll(task, [{ id: "good" }, payload]))).toMatchObject({
        reason: "bad-payload",
      })
    }
    expect(yield* Task.queues).toEqual([])
  }),
)

it.scoped("gets through the default retries, whose times are fractions, on a TestClock", () =>
  inMemory(function* () {
    const task = Task.make({ name: "t", lease: "1 day", pollInterval: "1 day", handler: (_: 0) => Effect.fail("no") })
    yield* start(task)
    const key = yield* Task.enqueue(task, 0)
    yield* until(Effect.map(Effect.zipRight(pass(600_000), Task.counts(task)), (counts) => counts.dead === 1))
    yield* reaches(task, key, { failures: 11 })
  }),
)
