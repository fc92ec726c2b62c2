/** Takes nodes down, stalls them and sets them back, for a while or for good. */
import { Effect } from "effect"

export const makeOutages = (world) => {
  const { roll, plan, history, stalled, nodes } = world
  const ended = new Set()
  const lags = new Map()

  const lag = (node, blocks) => {
    stalled.delete(node)
    lags.set(node, blocks)
    return node.lag(blocks)
  }
  const faults = {
    drop: (node) => node.drop,
    down: (node) => node.down,
    silence: (node) => node.silence,
    freeze: (node) => node.freeze,
    lag: (node) => lag(node, 2),
    "jump back": (node) => lag(node, plan.tipDepth + roll.int(1, 20)),
    stall: (node) =>
      Effect.sync(() => stalled.set(node, stalled.get(node) ?? history.head().number - (lags.get(node) ?? 0))),
    recover: (node) => Effect.zipRight(node.up, lag(node, 0)),
  }
  const inflict = (node, fault, note = "") => {
    world.trace(`${node.endpoint.name}: ${fault}${note}`)
    return faults[fault](node)
  }
  const living = () => nodes.filter((node) => !ended.has(node))

  return {
    /** The outages that begin or end at a step. */
    at: (step) =>
      Effect.gen(function* () {
        for (const [at, { end }] of plan.nodes.entries()) {
          if (end?.step !== step) continue
          ended.add(nodes[at])
          yield* inflict(nodes[at], end.how, " for good")
        }
        if (roll.chance(plan.outages)) {
          yield* inflict(roll.pick(...living()), roll.pick(...Object.keys(faults), "recover", "recover"))
        }
      }),
    end: Effect.suspend(() => Effect.forEach(living(), faults.recover)),
  }
}
