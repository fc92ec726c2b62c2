/** The worker that stands by for a singleton's lock, and runs its Layer while it holds it. */

import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { Peers } from "../chain/coordinator/peers.js"
import * as Options from "../shared/options.js"
import { isOutage, retryOutage } from "../store/outage.js"
import { ConflictError, Store, type StoreError } from "../store/service.js"
import { classify } from "../store/sql/dialect.js"
import * as Supervision from "../supervision/api.js"
import { registerAt } from "./dependencies.js"
import * as Directory from "./directory.js"
import * as Publish from "./publish.js"
import type { Lock } from "./runner.js"
import { Cluster, type Runtime, statusOf } from "./service.js"

/** The wait before an owner that has stood down asks whether the lock is still its own. */
const RETAKE_MILLIS = 1000

/** How long a singleton that is slow to start may keep others from starting. */
const TURN_MILLIS = 1000

const conflictIn = (error: unknown): ConflictError | undefined => {
  if (error instanceof ConflictError) return error
  return error instanceof Error && error.cause !== undefined ? conflictIn(error.cause) : undefined
}

/** What ends a singleton's own tree would have ended the program, unless that tree only ran out of restarts. */
const severity = (error: unknown): Supervision.Severity => {
  const stored = error instanceof SqlError ? classify(error) : error
  if (isOutage(stored)) return "outage"
  return error instanceof Supervision.SupervisionError && error.reason === "gave-up" ? "crash" : "fatal"
}

const workerOf = (name: string): string => `singleton:${name}`

/** Waits for a turn to start, and gives the Effect that ends it. */
const turnToStart = ({ starting }: Runtime): Effect.Effect<Effect.Effect<void>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const [begun, ended] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const turn = Effect.zipRight(begun.open, Effect.timeoutOption(ended.await, TURN_MILLIS))
    yield* Effect.forkScoped(starting.withPermits(1)(turn))
    return yield* Effect.as(begun.await, ended.open)
  })

const term = <R>(runtime: Runtime, name: string, lock: Lock, layer: Layer.Layer<never, unknown, R>) =>
  Effect.gen(function* () {
    const { runner, directory, active } = runtime
    const fence = runtime.fence(name, yield* Store)
    const onComplete = yield* turnToStart(runtime)
    if (!(yield* retryOutage(lock.isHeld))) return
    yield* retryOutage(fence.evict)
    yield* Supervision.healthy
    yield* Effect.acquireRelease(
      Effect.zipRight(
        Effect.sync(() => active.add(name)),
        Effect.logInfo(`"${name}" is active on ${runner.id}.`),
      ),
      () =>
        Effect.zipRight(
          Effect.sync(() => active.delete(name)),
          Effect.logInfo(`"${name}" has stopped on ${runner.id}.`),
        ),
    )

    const place = Directory.place(name)
    const subtree = yield* Supervision.subtree(workerOf(name))
    const building = subtree.build(layer).pipe(
      Effect.provideService(Store, fence.store),
      Effect.provideService(Peers, { register: registerAt(directory, place) }),
      Effect.andThen(() => {
        place.built = true
      }),
    )
    // Publishing ends before the Layer is released, so the manifest keeps the services that the next owner will run.
    const owner = { runner: runner.id, singleton: name, place, pollMillis: directory.pollMillis, onComplete }
    const publishing = yield* Effect.forkScoped(Publish.run(fence.store, owner))
    yield* Effect.raceFirst(Effect.zipRight(building, subtree.halted), Fiber.join(publishing))
  }).pipe(
    Effect.scoped,
    Effect.catchAll((error) => {
      const conflict = conflictIn(error)
      return conflict === undefined
        ? Effect.fail(error)
        : Effect.logWarning(`"${name}" stands down: another process has written ${Options.quote(conflict.record)}.`)
    }),
  )

/** Declares a singleton in the current scope. */
export const spawn = <E, R>(
  name: string,
  layer: Layer.Layer<never, E, R>,
): Effect.Effect<
  void,
  E | StoreError | Options.OptionError | Supervision.SupervisionError,
  R | Cluster | Store | Supervision.Supervision | Scope.Scope
> =>
  Effect.gen(function* () {
    const { runtime } = yield* Cluster
    const { registered } = runtime.directory
    if (!Layer.isLayer(layer as unknown)) {
      return yield* Options.refuse("layer", `it must be a Layer. Write layer.pipe(Cluster.singleton("name")).`)
    }
    yield* Options.name("name", name)
    yield* Options.name("name", workerOf(name))
    yield* Effect.acquireRelease(
      Effect.suspend(() =>
        registered.has(name)
          ? Options.refuse("name", `there are two singletons "${name}". Give each its own name.`)
          : Effect.sync(() => registered.add(name)),
      ),
      () => Effect.sync(() => registered.delete(name)),
    )
    const lock = yield* runtime.runner.lock(name)
    const terms = lock
      .whileHeld(term(runtime, name, lock, layer))
      .pipe(Effect.zipRight(Supervision.healthy), Effect.zipRight(Effect.sleep(RETAKE_MILLIS)), Effect.forever)
    yield* Supervision.spawn({
      name: workerOf(name),
      // A term fails with an error of the Layer or of one of its children, which `E` covers, or of the store.
      run: terms as Effect.Effect<never, E | StoreError, R | Store | Supervision.Supervision>,
      classify: severity,
      shutdown: "infinity",
      inspect: Effect.sync(() => statusOf(runtime, name)),
    })
  })
