/** One process of the program under test, from its start until it is stopped or killed. */
import { SqlClient } from "@effect/sql/SqlClient"
import { Chain, Store, Supervision } from "chainwarden"
import { Cause, Context, Effect, Exit, Fiber, Layer, Scope } from "effect"
import { setDiskFull } from "./database.js"
import { listenerOf } from "./listeners.js"
import { signalOf } from "./signals.js"
import { unreliable } from "./store.js"

/** As after `kill -9`, a dead process acts no more, and its database connection closes in the midst of any transaction. */
const makeLife = (world, disconnect) => {
  const { roll, plan, strikes } = world
  const kill = Effect.suspend(() => {
    if (life.dead) return Effect.void
    life.dead = true
    world.trace("killed")
    world.judge.crashed()
    return disconnect
  })
  const die = Effect.zipRight(kill, Effect.interruptible(Effect.never))
  const mayDie = Effect.suspend(() => (life.dead || strikes(plan.crashes) ? die : Effect.void))
  const life = {
    dead: false,
    stopping: false,
    kill,
    mayDie,
    /** Runs `act` as a user's function would: it takes time and can fail, and the chain can fork meanwhile. */
    attempt: ({ slowness = 0, failures }, act) =>
      Effect.gen(function* () {
        if (slowness) yield* Effect.sleep(roll.int(0, slowness))
        yield* mayDie
        if (strikes(plan.suddenReorgs) && world.mayFork) {
          world.mayFork = false
          yield* world.miner.reorg
        }
        if (strikes(failures)) return yield* roll.pick(Effect.fail("no"), Effect.die("oops"))
        yield* Effect.suspend(() => (life.dead ? die : act))
        yield* mayDie
      }),
  }
  return life
}

export const launch = (world) =>
  Effect.gen(function* () {
    const { plan } = world
    world.trace("started")
    const connection = yield* Scope.make()
    const disconnect = Effect.uninterruptible(Scope.close(connection, Exit.void))
    const storage = yield* Layer.buildWithScope(world.storage, connection)
    for (const jobs of world.jobJudges.values()) yield* Effect.provide(jobs.restarted, storage)

    const life = makeLife(world, disconnect)
    const store = unreliable(Context.get(storage, Store.Store), world, life)
    const { reorgWindow, tipDepth } = plan
    const parts = [
      ...plan.listeners.map((listener) => listenerOf(listener, world, life)),
      ...plan.signals.map((signal) => signalOf(signal, world, life)),
    ]
    const fiber = yield* Layer.mergeAll(...parts).pipe(
      Layer.provide(Chain.layer({ endpoints: world.nodes.map((node) => node.endpoint), reorgWindow, tipDepth })),
      Layer.provide(Layer.succeedContext(Context.add(storage, Store.Store, store))),
      Supervision.launch,
      Effect.tapErrorCause((cause) =>
        Effect.sync(
          () => life.dead || Cause.isInterruptedOnly(cause) || world.check(false, `ended: ${Cause.squash(cause)}`),
        ),
      ),
      Effect.fork,
    )

    let isDiskFull = false
    const setFull = (isFull) =>
      Effect.map(setDiskFull(Context.get(storage, SqlClient), isFull), () =>
        world.trace(isFull ? "the disk is full" : "the disk has room"),
      )
    return {
      life,
      kill: Effect.zipRight(life.kill, Fiber.interruptFork(fiber)),
      stop: Effect.gen(function* () {
        life.stopping = true
        yield* Fiber.interrupt(fiber)
        // A stop that could not store its checkpoint counts as a crash.
        if (isDiskFull) world.judge.crashed()
        yield* disconnect
        world.trace("stopped")
      }),
      fillDisk: (millis) =>
        Effect.gen(function* () {
          if (isDiskFull) return
          isDiskFull = true
          yield* Effect.all([setFull(true), Effect.sleep(millis), setFull(false)])
          isDiskFull = life.stopping
        }).pipe(Effect.ignore, Effect.fork),
    }
  })
