/** What happens to the chain and its nodes from block to block. */
import { addressOf } from "./accounts.js"
import { ETHER, GAS, GWEI, hashOf } from "./chain.js"

const MAX_REORG = 3

export const makeNetwork = (world) => {
  const { chain, nodes, plan, roll, strikes, trace } = world
  let [peak, outsiders] = [0, 0]

  const mine = (gifts = []) => {
    const heard = nodes.flatMap((node) => (node.isStalled ? [] : node.mempool.all()))
    // Signed bytes never expire: whatever a node once took, some miner may still have.
    const ghosts = [...chain.signed.values()].filter((tx) => tx.wasTaken && strikes(plan.ghosts))
    const candidates = [...ghosts, ...heard.filter(() => !strikes(plan.unheard))]
    const block = chain.mine(roll.chance(0.5) ? candidates : candidates.toReversed(), {
      reverts: (tx) => tx.value > 0n && strikes(plan.reverts),
      gifts,
    })
    peak = Math.max(peak, block.number)
    const mined = block.mined.map(({ tx }) => `${tx.from.slice(0, 6)}/${tx.nonce} of ${tx.value}`)
    trace(`block ${block.number} at base fee ${block.baseFee}: ${mined.join(", ")}`)
    world.judge.mined()
  }

  const reorg = () => {
    const depth = Math.min(roll.int(1, MAX_REORG), peak)
    if (depth === 0) return mine()
    trace(`a reorg of ${depth} blocks`)
    const orphans = chain.rewind(depth).filter(() => roll.chance(0.5))
    for (const node of nodes.filter(({ isStalled }) => !isStalled)) {
      node.rewind()
      for (const tx of orphans) node.mempool.add(tx)
    }
    for (let block = 0; block <= depth; block++) mine()
  }

  /** Somebody else sends from one of the accounts, with the next nonce or in place of a pooled transaction. */
  const sendFromOutside = () => {
    const [{ mempool }, from] = [roll.pick(...nodes), addressOf(roll.int(0, plan.hot - 1))]
    const nonce = Math.max(0, mempool.pendingCount(from) - roll.int(0, 1))
    const fees = { gas: GAS, price: 10n * GWEI, tip: 5n * GWEI }
    const tx = {
      hash: hashOf("f", ++outsiders),
      from,
      nonce,
      to: from,
      value: 1n,
      data: "0x",
      isOutsider: true,
      ...fees,
    }
    trace(`an outsider sends ${from.slice(0, 6)}/${nonce}: ${mempool.add(tx) ?? "ok"}`)
  }

  return {
    /** One block or one reorg, with whatever faults strike. */
    step: () => {
      chain.baseFee = strikes(plan.spikes) ? roll.pick(4n, 30n) * GWEI : (chain.baseFee + GWEI) / 2n
      chain.tip = strikes(plan.spikes) ? 2n * GWEI : GWEI
      if (strikes(plan.outsiders)) sendFromOutside()
      for (const node of nodes) {
        node.mempool.sweep(() => strikes(plan.evictions))
        node.isStalled = node.isStalled ? strikes(0.8) : strikes(node.plan.stalls)
        if (node.isStalled) trace(`${node.plan.name} is stalled`)
      }
      if (strikes(plan.reorgs)) reorg()
      else mine()
      for (const node of nodes) node.follow(strikes(node.plan.lags) ? roll.int(1, 2) : 0)
    },
    fundThePoor: () => mine(plan.poor.map((number) => [addressOf(number), ETHER])),
  }
}
