/** Grows and forks the chain, and records each block in the history before any fiber can hear of it. */
import * as TestChain from "chainwarden/TestChain"
import { Effect } from "effect"
import { abi, FACTORY, OTHERS, TOKEN } from "./contracts.js"

const word = (hex) => `0x${hex.replace("0x", "").padStart(64, "0")}`
const moved = TestChain.log({ address: TOKEN, abi, eventName: "Moved", args: { amount: 1n } })
const created = TestChain.log({ address: FACTORY, abi, eventName: "Created", args: { child: TOKEN } })

const atOnce = (effect) => Effect.uninterruptible(Effect.withMaxOpsBeforeYield(effect, Number.POSITIVE_INFINITY))

export const makeMiner = (chain, world) => {
  const { roll, plan, history } = world
  const children = []
  let sent = 0

  const randomLogs = () => {
    const data = word((++sent).toString(16))
    if (!roll.chance(0.15)) {
      return [{ ...moved, data, address: roll.pick(TOKEN, TOKEN, roll.pick(...OTHERS), ...children.slice(-2)) }]
    }
    const child = `0xc${sent.toString(16).padStart(39, "0")}`
    children.push(child)
    // A constructor's log comes before the factory's announcement.
    return [
      { ...moved, data, address: child },
      { ...created, data: word(child) },
    ]
  }

  /** Makes one block with `how`. The transactions that a reorg `kept` go ahead of the new ones. */
  const block = (how, kept = []) =>
    Effect.gen(function* () {
      const transactions = [...kept]
      const count = world.calm ? 0 : plan.long ? roll.pick(0, 0, 1, 2) : roll.pick(0, 0, 1, 2, 4)
      for (const logs of Array.from({ length: count }, randomLogs)) {
        transactions.push({ logs, hash: yield* chain.transact({ logs }) })
      }
      history.add(yield* how, transactions)
    })

  const grow = (count) =>
    Effect.gen(function* () {
      for (let mined = 0; mined < count; mined++) {
        // A test node keeps a distance from the head, so one that stands still needs a greater one at each block.
        for (const [node, height] of world.stalled) yield* node.lag(Math.max(0, history.head().number + 1 - height))
        yield* block(chain.mine())
      }
    })

  const reorg = Effect.gen(function* () {
    const head = history.head().number
    const deepest = Math.min(head - 1, plan.reorgWindow - (history.highest() - head))
    if (deepest < 1) return
    const depth = Math.min(deepest, roll.pick(1, 1, 2, 3, 6, deepest))
    const [length, keepTransactions] = [Math.max(1, depth + roll.pick(1, 1, 0, -1)), roll.chance(0.5)]
    const orphaned = history.orphan(depth)
    yield* block(chain.reorg(depth, { length: 1, keepTransactions }), keepTransactions ? orphaned : [])
    yield* grow(length - 1)
    world.trace(`reorg of ${depth} → ${history.head().number}`)
  })

  return {
    mine: (count) => atOnce(Effect.map(grow(count), () => world.trace(`mined → ${history.head().number}`))),
    reorg: atOnce(reorg),
  }
}
