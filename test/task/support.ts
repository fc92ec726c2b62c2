import { MemoryStore, Store, Supervision, Task } from "chainwarden"
import { Effect, Exit, Layer, Logger, LogLevel, Option, Scope, TestClock } from "effect"
import { changeFor, retractionFor } from "../../src/internal/task/payload.js"

/** Gives a test a memory store and a silent log. */
export const inMemory = <A, E, R>(test: () => Generator<any, A, any>) =>
  (Effect.gen(test) as Effect.Effect<A, E, R>).pipe(
    Effect.provide(MemoryStore.layer),
    Logger.withMinimumLogLevel(LogLevel.None),
  ) as Effect.Effect<A, E, Scope.Scope>

/** Starts a task's workers under a root of their own, as a process would. */
export const start = <R>(task: Task.Task<never, R>, store?: Store.Service) =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const stop = Scope.close(scope, Exit.void)
    yield* Effect.addFinalizer(() => stop)
    const context = yield* Layer.buildWithScope(Layer.provideMerge(Task.layer(task), Supervision.layer()), scope).pipe(
      Effect.provideService(Store.Store, store ?? (yield* Store.Store)),
    )
    const tree = Effect.provide(Supervision.tree, context)
    return { stop, context, node: Effect.map(tree, (root) => root.children[0]!) }
  })

const pause = Effect.promise(() => new Promise((resolve) => setTimeout(resolve, 1)))

/** Waits for a condition, without moving the test clock. */
export const until = <E, R>(condition: Effect.Effect<boolean, E, R> | (() => boolean)) =>
  Effect.gen(function* () {
    for (let turn = 0; turn < 10_000; turn++) {
      if (Effect.isEffect(condition) ? yield* condition : condition()) return
      yield* pause
    }
    return yield* Effect.dieMessage("The condition never held")
  })

/** Waits until a job has these fields, or is gone. */
export const reaches = (task: Task.Queue, key: string, fields: Partial<Task.JobStatus> | "gone") =>
  until(
    Effect.map(Task.get(task, key), (job) =>
      fields === "gone"
        ? Option.isNone(job)
        : Option.exists(job, (it: any) => Object.entries(fields).every(([name, value]) => it[name] === value)),
    ),
  )

/** Moves the test clock, once the fibers have come to rest. */
export const pass = (millis: number) => Effect.all([pause, TestClock.adjust(millis), pause])

/** An event as the tests' tasks take it. */
export type Event = { readonly id: string; readonly tx: string }

/** Commits deliveries ("+id") and retractions ("-id") of events of one transaction. */
export const chain = (task: Task.Task<Event, unknown>, ...moves: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    const changes: Array<Store.JobChange> = []
    for (const move of moves) {
      const id = move.slice(1)
      changes.push(move[0] === "+" ? yield* changeFor(task, { id, tx: "tx" }, { source: id }) : retractionFor(task, id))
    }
    yield* (yield* Store.Store).jobs.apply(changes)
  })
