/** One seed's run: a chain that grows and forks, nodes and a store that fail, and a program that is stopped and killed. */
import { MemoryStore } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Clock, Effect, Layer, Logger, Random, RuntimeFlags, RuntimeFlagsPatch } from "effect"
import { runInVirtualTime } from "../support/virtualTime.js"
import { makeDatabase } from "./database.js"
import { dice } from "./dice.js"
import { makeHistory } from "./history.js"
import { makeJobJudge } from "./jobJudge.js"
import { makeJudge } from "./judge.js"
import { makeMiner } from "./miner.js"
import { misbehave } from "./nodes.js"
import { makeOutages } from "./outages.js"
import { planOf } from "./plan.js"
import { launch } from "./process.js"

/** What outlives the processes: the chain, its nodes, the store and the judges. */
const makeWorld = (seed, trace, tells) =>
  Effect.gen(function* () {
    const roll = dice(seed)
    const plan = planOf(seed, roll)
    trace(JSON.stringify(plan))
    const chain = yield* TestChain.make({ finalityDepth: plan.finalityDepth || plan.reorgWindow })
    const world: any = {
      roll,
      plan,
      trace,
      tells,
      history: makeHistory(),
      nodes: yield* Effect.forEach(plan.nodes, ({ name }) => chain.node({ name })),
      /** The nodes that stand still, and at which height. */
      stalled: new Map(),
      /** Whether the faults have ended, so that the program must catch up. */
      calm: false,
      /** Whether the chain may still fork under a handler in this step. */
      mayFork: false,
      violations: [],
      strikes: (rate) => rate > 0 && !world.calm && roll.chance(rate),
      check: (holds, violation) => {
        if (holds) return
        trace(`VIOLATION: ${violation}`)
        world.violations.push(violation)
      },
    }
    world.miner = makeMiner(chain, world)
    world.judge = makeJudge(world)
    world.jobJudges = new Map(plan.signals.map((signal) => [signal.name, makeJobJudge(signal, world)]))
    const database = plan.store === "sqlite" ? yield* makeDatabase(world) : undefined
    world.storage = database?.layer ?? Layer.succeedContext(yield* Layer.build(MemoryStore.layer))
    world.audit = database?.audit ?? Effect.void
    yield* Effect.forEach(world.nodes, (node, at) => misbehave(node, plan.nodes[at], world))
    return world
  })

/** Plays the steps, with all their faults. It gives the process that runs at the end, if one does. */
const storm = (world) =>
  Effect.gen(function* () {
    const { roll, plan, miner } = world
    const outages = makeOutages(world)
    yield* miner.mine(plan.history)
    let running = yield* launch(world)
    for (let step = 0; step < plan.steps; step++) {
      if (running && (running.life.dead || roll.chance(plan.restarts))) {
        yield* running.life.dead || roll.chance(0.5) ? running.kill : running.stop
        running = undefined
      }
      yield* outages.at(step)
      if (running && roll.chance(plan.fullDisks)) yield* running.fillDisk(roll.pick(100, 1000, 4000))
      world.mayFork = true
      if (roll.chance(plan.reorgs)) yield* miner.reorg
      else yield* miner.mine(plan.long ? 1 : roll.pick(1, 1, 1, 1, 2, roll.chance(0.15) ? plan.reorgWindow + 4 : 3))
      if (!running && roll.chance(0.5)) running = yield* launch(world)
      yield* Effect.sleep(plan.long ? roll.pick(0, 0, 0, 5, 60, 400) : roll.pick(0, 5, 60, 400, 1500))
    }
    world.calm = true
    yield* outages.end
    if (running?.life.dead) yield* running.kill
    return running?.life.dead ? undefined : running
  })

/** The program gets about nine minutes without faults to make its books agree with the chain. */
const play = (world) =>
  Effect.gen(function* () {
    const running = (yield* storm(world)) ?? (yield* launch(world))
    const tip = world.history.head()
    const differences = Effect.map(world.audit, () =>
      [world.judge, ...world.jobJudges.values()].flatMap((judge) => judge.differences(tip)),
    )
    const { listeners, signals } = world.plan
    yield* world.miner.mine(Math.max(...[...listeners, ...signals].map(({ margin }) => margin)))
    for (let round = 0; round < 60 && world.violations.length === 0; round++) {
      yield* Effect.zipRight(world.miner.mine(1), Effect.sleep(round < 10 ? "2 seconds" : "10 seconds"))
      if (round > 0 && (yield* differences).length === 0) break
    }
    yield* running.stop
    const left = yield* differences
    return [...world.violations, ...left]
  })

/** The broken promises of one seed. With `print`, it tells all that happens. */
export const simulate = (seed, print?) =>
  Effect.gen(function* () {
    const clock = yield* Clock.clockWith(Effect.succeed)
    const trace = print ? (text) => print(`${String(clock.unsafeCurrentTimeMillis()).padStart(7)} ${text}`) : () => {}
    const logger = Logger.make(({ message }) => trace(`log: ${message}`))
    return yield* Effect.flatMap(makeWorld(seed, trace, print !== undefined), play).pipe(
      Effect.scoped,
      Effect.withRandom(Random.make(seed)),
      Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
      Effect.withTracerEnabled(false),
      Effect.withRuntimeFlagsPatch(RuntimeFlagsPatch.disable(RuntimeFlags.RuntimeMetrics)),
    )
  })

/** Runs one seed in virtual time. A run that hangs, spins or throws has that as its problem. */
export const problemsOf = (seed, print?) => runInVirtualTime(simulate(seed, print)).catch((error) => [String(error)])
