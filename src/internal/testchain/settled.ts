/** Waiting until a program has done all that it can with a test chain as it is. */

import * as Clock from "effect/Clock"
import * as Console from "effect/Console"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { hashAt } from "../chain/forkChoice.js"
import { Chain } from "../chain/service.js"
import { cite } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import { grouped } from "../shared/words.js"
import type { Jobs } from "../store/job.js"
import * as Supervision from "../supervision/api.js"
import type { WorkerContext } from "../task/dispatcher.js"
import type { Register } from "../task/layer.js"
import type { TestChain } from "./types.js"

const HINT_MILLIS = 2000
const HASTE = 20

const realSleep = (duration: Duration.DurationInput): Effect.Effect<void> =>
  Clock.make().sleep(Duration.decode(duration))

const HINT =
  "chain.settled is still waiting, and the test runs on a TestClock, which stands still. If a handler sleeps or a " +
  "node is slow or down, call TestClock.adjust first, or use it.live."

/** Says why a wait on a TestClock may never end. It writes to the console, since `it.effect` turns the logger off. */
const hint: Effect.Effect<never> = Effect.clockWith((clock) =>
  Predicate.hasProperty(clock, "adjust")
    ? realSleep(HINT_MILLIS).pipe(Effect.zipRight(Console.warn(HINT)), Effect.zipRight(Effect.never))
    : Effect.never,
)

/**
 * A clock whose sleeps take a twentieth of their time, in real time, once a test has ended. A stop's waits for work in
 * hand would otherwise outlast the test's timeout, or under a TestClock never end. It is still a TestClock if it was.
 */
export const hastened = (clock: Clock.Clock, hasEnded: () => boolean): Clock.Clock => {
  const sleep: Clock.Clock["sleep"] = (duration) =>
    Effect.suspend(() => (hasEnded() ? realSleep(Duration.unsafeDivide(duration, HASTE)) : clock.sleep(duration)))
  return Object.assign(Object.create(clock), { sleep })
}

/** The tasks that a program runs. */
export interface Tasks {
  readonly register: Register
  /** Waits until every job that is due has run. It dies if one is left waiting for a retry. */
  readonly settled: Effect.Effect<void>
}

/** A queue that notes which jobs go back to it after a failure. */
const noting = (jobs: Jobs, failed: Set<string>): Jobs => ({
  ...jobs,
  exchange: (request) =>
    Effect.suspend(() => {
      for (const { key, state, error } of request.settle) if (state === "waiting" && error !== null) failed.add(key)
      return jobs.exchange(request)
    }),
})

const noRetries = ({ task, jobs }: WorkerContext, failed: Set<string>): Effect.Effect<void> =>
  Effect.gen(function* () {
    for (const key of failed) {
      const job = yield* Effect.orDie(jobs.get(task.name, key))
      if (job?.state !== "waiting" || job.error === null) failed.delete(key)
      else return yield* Effect.dieMessage(`Job ${cite(key)} of task "${task.name}" is failing: ${job.error}`)
    }
  })

/** No tasks yet. */
export const makeTasks: Effect.Effect<Tasks> = Effect.map(Effect.clock, (clock) => {
  const running = new Map<WorkerContext, Set<string>>()

  const register: Register = (context) =>
    Effect.acquireRelease(
      Effect.sync(() => {
        const failed = new Set<string>()
        running.set(context, failed)
        return { ...context, jobs: noting(context.jobs, failed) }
      }),
      () => Effect.sync(() => running.delete(context)),
    )

  const settled = Effect.gen(function* () {
    const allLeases = [...running.keys()].map(({ leases }) => leases)
    // All at once, since a job of one task may add a job to another.
    const areIdle = (): boolean => allLeases.every((leases) => leases.isIdle(clock.unsafeCurrentTimeMillis()))
    yield* Watch.until(
      allLeases.map((leases) => leases.changed),
      areIdle,
    )
    for (const [context, failed] of running) yield* noRetries(context, failed)
  })

  return { register, settled }
})

/** A listener that starts this far above the head has a real network's `fromBlock`. */
const FAR_BLOCKS = 10_000

const failingHandlers = (node: Supervision.Node, now: number): ReadonlyArray<Supervision.Node> =>
  node.name === "handler" && (node.nextAttempt ?? now) > now
    ? [node]
    : node.children.flatMap((child) => failingHandlers(child, now))

/** Dies once a handler waits for a retry. Under TestClock that wait would never end, and nothing would say why. */
const handlerFailure: Effect.Effect<Effect.Effect<never>, never, Supervision.Supervision | Scope.Scope> = Effect.gen(
  function* () {
    const context = yield* Effect.context<Supervision.Supervision>()
    const clock = yield* Effect.clock
    const changes = yield* Stream.toQueue(Supervision.events, { strategy: "sliding", capacity: 1 })
    const look = Effect.flatMap(Effect.provide(Supervision.tree, context), (tree) => {
      const [failing] = failingHandlers(tree, clock.unsafeCurrentTimeMillis())
      return failing ? Effect.dieMessage(`${failing.path} is failing. ${failing.lastError}`) : Queue.take(changes)
    })
    return Effect.forever(look)
  },
)

/** Makes the `settled` of a running chain. */
export const makeSettled = (
  chain: TestChain,
  tasks: Tasks,
): Effect.Effect<Effect.Effect<void>, never, Chain | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { tracker, registry } = (yield* Chain).runtime
    const warned = new Set<string>()
    const caughtUp = Effect.gen(function* () {
      const head = yield* chain.head
      yield* Watch.until([tracker.changes], () => hashAt(tracker.view(), Number(head.number)) === head.hash)
      yield* registry.settled
      for (const [name, height] of registry.heights()) {
        if (warned.has(name) || !Number.isFinite(height) || height < Number(head.number) + FAR_BLOCKS) continue
        warned.add(name)
        yield* Console.warn(
          `"${name}" starts at block ${grouped(height + 1)}, and the test chain is at ${head.number}, so it gets no events. Give it a lower fromBlock in tests.`,
        )
      }
      yield* tasks.settled
    })
    return Effect.raceFirst(caughtUp, Effect.raceFirst(yield* handlerFailure, hint))
  })
