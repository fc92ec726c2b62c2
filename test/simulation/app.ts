/** The program under test, and the ways in which its process and its store fail. */
import { Chain, Listener, Store, Supervision } from "chainwarden"
import { Cause, Effect, Fiber, Layer } from "effect"
import { FACTORY, TOKEN } from "./judge.js"

export const abi = ["event Moved(uint256 amount)", "event Created(address child)"] as const

const filterOf = {
  one: { address: TOKEN, events: ["Moved"] },
  all: { events: ["Moved"] },
  factory: { events: ["Moved"], factory: { address: FACTORY, abi, event: "Created", argument: "child" } },
  follow: { address: FACTORY },
}

const listenerOf = (plan, world, life) => {
  const { judge, roll } = world
  const attempt = (record) =>
    Effect.gen(function* () {
      if (plan.slowness) yield* Effect.sleep(roll.int(0, plan.slowness))
      yield* life.mayDie
      if (!world.calm && roll.chance(plan.failures)) return yield* roll.pick(Effect.fail("no"), Effect.die("oops"))
      record()
      yield* life.mayDie
    })
  const handle = (events) =>
    Effect.zipRight(
      Effect.forEach(events, (event) =>
        event.eventName === "Created" ? Listener.follow(event.args.child, event) : Effect.void,
      ),
      attempt(() => {
        for (const event of events) {
          world.trace(
            `${plan.name} got ${event.blockNumber}/${event.logIndex}@${event.blockHash.slice(0, 8)} ${event.source}`,
          )
          judge.delivered(plan.name, event)
        }
      }),
    )
  return Listener.layer({
    name: plan.name,
    abi,
    ...filterOf[plan.source],
    fromBlock: 1,
    finalityMargin: plan.margin,
    waitsFor: plan.waitsFor,
    eager: plan.eager,
    crosscheck: plan.crosscheck && { batchBlocks: 4 },
    backoff: { max: "2 seconds" },
    ...(plan.batch ? { batchHandler: handle, batchSize: 5 } : { handler: (event) => handle([event]) }),
    onRetract: (event) =>
      attempt(() => {
        world.trace(`${plan.name} retracted ${event.blockNumber}/${event.logIndex}@${event.blockHash.slice(0, 8)}`)
        judge.retracted(plan.name, event)
      }),
  })
}

/** Commits fail before or after they land. A dead process writes nothing. */
const storeOf = (world, life) => {
  const fault = Effect.suspend(() =>
    !world.calm && !life.stopping && world.roll.chance(world.plan.storeFaults)
      ? new Store.StoreError({ reason: "unavailable", detail: "simulated" })
      : Effect.void,
  )
  const commit = (write) =>
    Effect.gen(function* () {
      yield* Effect.zipRight(life.mayDie, fault)
      yield* world.store.commit(write)
      if (world.tells)
        world.trace(
          `${write.name} ${write.value.replace(/"(chainId|hash|filter|writer|attachment|origin|start)":[^,]*,?|:0x\w+/g, "")}`,
        )
      world.judge.saved(write.name.replace("checkpoint:", ""))
      yield* Effect.zipRight(life.mayDie, fault)
    })
  return { ...world.store, commit }
}

/** Starts one process. After `kill`, whatever it still tries has no effect, as after `kill -9`. */
export const launch = (world) =>
  Effect.gen(function* () {
    const { plan, roll } = world
    const life = {
      dead: false,
      stopping: false,
      kill: () => {
        if (!life.dead) world.judge.crashed()
        if (!life.dead) world.trace("killed")
        life.dead = true
      },
      mayDie: Effect.suspend(() => {
        if (!world.calm && roll.chance(plan.crashes)) life.kill()
        return life.dead ? Effect.interruptible(Effect.never) : Effect.void
      }),
    }
    const { reorgWindow, tipDepth } = plan
    const fiber = yield* Layer.mergeAll(...plan.listeners.map((listener) => listenerOf(listener, world, life))).pipe(
      Layer.provide(Chain.layer({ endpoints: world.nodes.map((node) => node.endpoint), reorgWindow, tipDepth })),
      Layer.provide(Layer.succeed(Store.Store, storeOf(world, life))),
      Supervision.launch,
      Effect.tapErrorCause((cause) =>
        Effect.sync(
          () =>
            Cause.isInterruptedOnly(cause) || life.dead || world.judge.violations.push(`ended: ${Cause.pretty(cause)}`),
        ),
      ),
      Effect.fork,
    )
    return {
      life,
      kill: Effect.zipRight(Effect.sync(life.kill), Fiber.interruptFork(fiber)),
      stop: Effect.suspend(() => {
        life.stopping = true
        return Fiber.interrupt(fiber)
      }),
    }
  })
