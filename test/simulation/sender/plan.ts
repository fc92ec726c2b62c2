/** What one seed does. Zero is among the choices for every fault, so that some runs meet only one or two. */
import { DIALECTS, FEE_CAP } from "./mempool.js"

export const planOf = (roll) => {
  const rate = (...rates) => (roll.chance(0.55) ? 0 : roll.pick(...rates))
  const isPool = roll.chance(0.5)
  const hot = isPool ? roll.int(2, 3) : 1
  const deposits = isPool ? roll.pick(0, 1, 2) : 0
  const steps = roll.int(5, 10)
  const node = (_, at) => ({
    name: `node${at}`,
    latency: roll.pick(1, 20, 200),
    dialect: roll.chance(0.5) ? 0 : roll.int(1, DIALECTS - 1),
    slots: roll.pick(64, 64, 64, 2),
    feeCap: roll.pick(0n, 0n, 0n, FEE_CAP),
    wantsBaseFee: roll.chance(0.3),
    errors: rate(0.02, 0.1),
    lostReplies: rate(0.01, 0.04),
    lags: rate(0.3),
    stalls: rate(0.1),
  })
  const payment = (_, id) => ({
    id,
    step: roll.int(0, steps - 1),
    /** The number of the account that it names. */
    from: deposits > 0 && roll.chance(0.4) ? hot + roll.int(0, deposits - 1) : undefined,
    /** How many fibers send it at once. */
    senders: roll.pick(1, 1, 1, 2),
    /** Whether nobody sends it again once it is acknowledged, so that only the store can carry it over a restart. */
    isForgotten: roll.chance(0.4),
    isCancelled: roll.chance(0.08),
    isBanned: roll.chance(0.04),
  })
  return {
    isPool,
    hot,
    deposits,
    steps,
    nodes: Array.from({ length: roll.pick(1, 1, 2) }, node),
    payments: Array.from({ length: roll.int(2, 5) }, payment),
    feeType: roll.pick("auto", "auto", "auto", "legacy"),
    confirmations: roll.pick(1, 1, 3),
    /** The accounts that have nothing until the faults end. */
    poor: Array.from({ length: hot + deposits }, (_, at) => at).filter(() => roll.chance(0.15)),
    reorgs: rate(0.15, 0.35),
    spikes: rate(0.15),
    evictions: rate(0.2, 0.6),
    /** That a miner has not heard of a transaction, or mines one that was replaced or evicted. */
    unheard: rate(0.3, 0.7),
    ghosts: rate(0.5),
    reverts: rate(0.2),
    outsiders: roll.chance(0.15) ? 0.2 : 0,
    slowSigner: rate(200, 3000),
    signerFaults: rate(0.1, 0.3),
    slowStore: rate(5, 300),
    storeFaults: rate(0.03, 0.15),
    /** That the process dies at a call of the store, a node or a signer. */
    crashes: rate(0.005, 0.02),
    restarts: rate(0.15),
    /** That a second process starts beside the first. */
    rivals: rate(0.15),
    /** That a process lacks one of the hot accounts. */
    removals: isPool ? roll.pick(0, 0.5, 0.9) : 0,
  }
}
