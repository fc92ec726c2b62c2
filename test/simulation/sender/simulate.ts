/** One seed's run of a sender: payments through failing nodes, signers and stores, and then calm in which all must end. */
import { MemoryStore, Store } from "chainwarden"
import { Clock, Effect, Logger, Random, RuntimeFlags, RuntimeFlagsPatch } from "effect"
import { runInVirtualTime } from "../../support/virtualTime.js"
import { dice } from "../dice.js"
import { addressOf, withKnownSigners } from "./accounts.js"
import { ETHER, makeChain } from "./chain.js"
import { makeJudge } from "./judge.js"
import { makeNetwork } from "./network.js"
import { makeNode } from "./node.js"
import { planOf } from "./plan.js"
import { launch } from "./process.js"

const BLOCK_MILLIS = 2000
const FINALITY_DEPTH = 6
const CALM_BLOCKS = 120

/** What outlives the processes: the chain, its nodes, the store and the judge. */
const makeWorld = (seed, clock, trace, tells) =>
  Effect.gen(function* () {
    const roll = dice(seed)
    const plan = planOf(roll)
    trace(JSON.stringify(plan, (_, value) => (typeof value === "bigint" ? String(value) : value)))
    const funded = Array.from({ length: plan.hot + plan.deposits }, (_, at) => at).filter(
      (at) => !plan.poor.includes(at),
    )
    const steps = Array.from({ length: plan.steps }, () => Effect.unsafeMakeLatch())
    const world: any = {
      roll,
      plan,
      clock,
      trace,
      tells,
      steps,
      reached: (step) => steps[step].await,
      chain: makeChain(
        funded.map((number) => [addressOf(number), ETHER]),
        FINALITY_DEPTH,
      ),
      store: yield* Effect.provide(Store.Store, MemoryStore.layer),
      launched: [],
      calm: false,
      violations: new Set(),
      strikes: (rate) => rate > 0 && !world.calm && roll.chance(rate),
      check: (holds, violation) => {
        if (holds) return
        trace(`VIOLATION: ${violation}`)
        world.violations.add(violation)
      },
    }
    world.nodes = plan.nodes.map((node) => makeNode(node, world))
    world.judge = makeJudge(world)
    world.network = makeNetwork(world)
    return world
  })

const play = (world) =>
  Effect.gen(function* () {
    const { plan, roll, strikes, network, judge } = world
    let running = []
    /** Starts a process if none runs, as an orchestrator would. A commit of the last one may still be on its way. */
    const keepRunning = Effect.gen(function* () {
      running = running.filter(({ isDead }) => !isDead)
      if (running.length > 0 && !strikes(plan.rivals)) return
      world.launched.push(yield* launch(world))
      running.push(world.launched.at(-1))
      for (const life of running)
        life.hasRival ||= running.length > 1 || (world.launched.length > 1 && plan.slowStore > 0)
    })

    for (const step of world.steps) {
      for (const life of running) if (strikes(plan.restarts)) yield* roll.pick(life.stop, Effect.sync(life.kill))
      yield* keepRunning
      yield* step.open
      yield* Effect.sleep(roll.pick(30, 500, BLOCK_MILLIS, BLOCK_MILLIS, 3 * BLOCK_MILLIS))
      network.step()
    }

    world.calm = true
    world.trace("the faults end")
    network.fundThePoor()
    for (const life of running) if (life.lacksAccount) life.kill()
    let left = []
    for (let block = 0; block < CALM_BLOCKS && world.violations.size === 0; block++) {
      yield* keepRunning
      network.step()
      yield* Effect.sleep(block < 5 ? BLOCK_MILLIS : 2 * BLOCK_MILLIS)
      const pending = (yield* running.at(-1).status ?? Effect.succeed({})).pending
      left = [...judge.differences(), ...(pending === 0 ? [] : [`the sender has ${pending} pending`])]
      if (left.length === 0) break
    }
    judge.mined()
    // A fiber that is left waiting would keep its whole world in memory.
    for (const life of world.launched) yield* life.stop
    return [...world.violations, ...left]
  })

/** Runs one seed in virtual time, and gives its broken promises. With `print`, it tells all that happens. */
export const problemsOf = (seed, print?) =>
  Effect.gen(function* () {
    const clock = yield* Clock.clockWith(Effect.succeed)
    const trace = print ? (text) => print(`${String(clock.unsafeCurrentTimeMillis()).padStart(7)} ${text}`) : () => {}
    const logger = Logger.make(({ message }) => trace(`log: ${message}`))
    return yield* Effect.flatMap(makeWorld(seed, clock, trace, print !== undefined), play).pipe(
      Effect.withRandom(Random.make(seed)),
      Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
      Effect.withTracerEnabled(false),
      Effect.withRuntimeFlagsPatch(RuntimeFlagsPatch.disable(RuntimeFlags.RuntimeMetrics)),
    )
  })
    .pipe((run) => withKnownSigners(() => runInVirtualTime(run)))
    .catch((error) => [String(error)])
