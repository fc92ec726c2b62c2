/** One seed's run: a chain that grows and forks, nodes that fail, and a program that is stopped and killed. */
import { MemoryStore, Store } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Clock, Effect, Logger, Random, RuntimeFlags, RuntimeFlagsPatch } from "effect"
import { abi, launch } from "./app.js"
import { FACTORY, makeJudge, OTHER, TOKEN } from "./judge.js"
import { misbehave } from "./nodes.js"
import { dice, planOf } from "./plan.js"

const word = (hex) => `0x${hex.replace("0x", "").padStart(64, "0")}`
const moved = TestChain.log({ address: TOKEN, abi, eventName: "Moved", args: { amount: 1n } })
const created = TestChain.log({ address: FACTORY, abi, eventName: "Created", args: { child: TOKEN } })

const makeMiner = (chain, world) => {
  const { roll, plan, judge } = world
  const children = []
  let [head, highest] = [0, 0]
  const emit = Effect.suspend(() => {
    if (!roll.chance(0.15))
      return chain.emit({ ...moved, address: roll.pick(TOKEN, TOKEN, OTHER, ...children.slice(-2)) })
    const child = `0x${(children.length + 1).toString(16).padStart(40, "c")}`
    children.push(child)
    // A constructor's log comes before the factory's announcement.
    return chain.transact({
      logs: [
        { ...moved, address: child },
        { ...created, data: word(child) },
      ],
    })
  })
  const fill = Effect.suspend(() => Effect.replicateEffect(emit, roll.pick(0, 0, 1, 2, 4)))
  // The judge learns of a block in the same step that makes it, before any fiber can hear of it.
  const change = (what, how, isEmpty = false) =>
    Effect.gen(function* () {
      head = Number((yield* how).number)
      highest = Math.max(highest, head)
      judge.chainIs(isEmpty ? undefined : yield* chain.logs, BigInt(head))
      world.trace(`${what} → ${head}`)
    }).pipe(Effect.withMaxOpsBeforeYield(Number.POSITIVE_INFINITY))
  // A node falls far behind by standing still. One that jumps back past the tip depth is outside the promises.
  const fallBehind = Effect.forEach(world.stuck, ([node, lag]) => {
    world.stuck.set(node, Math.min(12, lag + 1))
    return node.lag(world.stuck.get(node))
  })
  return {
    mine: Effect.flatMap(fill, (sent) => change("mined", Effect.zipRight(fallBehind, chain.mine()), sent.length === 0)),
    mineEmpty: (count) => change("mined", chain.mine(count), true),
    reorg: Effect.suspend(() => {
      const deepest = Math.min(head - 1, plan.reorgWindow - (highest - head))
      if (deepest < 1) return Effect.void
      const depth = Math.min(deepest, roll.pick(1, 1, 2, 3, 6, deepest))
      const options = { length: Math.max(1, depth + roll.pick(1, 1, 0, -1)), keepTransactions: roll.chance(0.5) }
      return Effect.zipRight(fill, change(`reorg of ${depth}`, chain.reorg(depth, options)))
    }),
  }
}

const outage = (world) => {
  const node = world.roll.pick(...world.nodes)
  const fault = world.roll.pick("drop", "down", "up", "up", "silence", "freeze", "lag", "stick")
  world.trace(`${node.endpoint.name} ${fault}`)
  if (fault === "stick") return Effect.sync(() => world.stuck.set(node, world.stuck.get(node) ?? 0))
  if (fault !== "lag") return node[fault]
  world.stuck.delete(node)
  return node.lag(world.roll.pick(0, 0, 2))
}

const play = (seed, trace, tells) =>
  Effect.gen(function* () {
    const roll = dice(seed)
    const plan = planOf(roll)
    const chain = yield* TestChain.make({ finalityDepth: plan.finalityDepth || plan.reorgWindow })
    const nodes = yield* Effect.forEach(plan.nodes, ({ name }) => chain.node({ name }))
    const store = yield* Effect.provide(Store.Store, MemoryStore.layer)
    const world = { roll, plan, nodes, store, trace, tells, judge: makeJudge(plan), calm: false, stuck: new Map() }
    const miner = makeMiner(chain, world)
    trace(JSON.stringify(plan))
    yield* Effect.forEach(nodes, (node, at) => misbehave(node, plan.nodes[at], world))
    yield* Effect.replicateEffect(miner.mine, plan.history)

    let app = yield* launch(world)
    for (let step = 0; step < plan.steps; step++) {
      if (app && (app.life.dead || roll.chance(plan.restarts))) {
        yield* app.life.dead || roll.chance(0.5) ? app.kill : app.stop
        trace("stopped")
        app = undefined
      }
      if (roll.chance(plan.outages)) yield* outage(world)
      if (roll.chance(plan.reorgs)) yield* miner.reorg
      else yield* Effect.replicateEffect(miner.mine, roll.pick(1, 1, 1, 1, 2, roll.chance(0.15) ? 26 : 3))
      if (!app && roll.chance(0.5)) app = yield* launch(world)
      yield* Effect.sleep(roll.pick(0, 5, 60, 400, 1500))
    }

    world.calm = true
    yield* Effect.forEach(nodes, (node) => Effect.zipRight(node.up, node.lag(0)))
    if (app?.life.dead) yield* app.kill
    if (!app || app.life.dead) app = yield* launch(world)
    yield* miner.mineEmpty(6)
    for (let round = 0; round < 60 && (round < 2 || world.judge.differences().length > 0); round++) {
      yield* Effect.zipRight(miner.mineEmpty(1), Effect.sleep(round < 10 ? "2 seconds" : "10 seconds"))
    }
    yield* app.stop
    return [...world.judge.violations, ...world.judge.differences()]
  })

/** The broken promises of one seed. With `print`, it tells all that happens. */
export const simulate = (seed, print?) =>
  Effect.gen(function* () {
    const clock = yield* Clock.clockWith(Effect.succeed)
    const trace = print ? (text) => print(`${String(clock.unsafeCurrentTimeMillis()).padStart(7)} ${text}`) : () => {}
    const logger = Logger.make(({ message }) => trace(`log: ${message}`))
    return yield* play(seed, trace, print !== undefined).pipe(
      Effect.withRandom(Random.make(seed)),
      Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
      Effect.withTracerEnabled(false),
      Effect.withRuntimeFlagsPatch(RuntimeFlagsPatch.disable(RuntimeFlags.RuntimeMetrics)),
    )
  })
