/** Everything that one seed decides beforehand. Zero is among the choices for every rate. */

const nodeOf = ({ int, chance, pick }, at, { omitting, reorgWindow }) => {
  // The first node keeps all history and always recovers. Where nodes omit logs, so does the second.
  const isSpare = at >= (omitting ? 2 : 1)
  return {
    name: `node${at}`,
    pushes: chance(0.8),
    latency: pick(0, 0, 20, 150),
    errors: pick(0, 0, 0.03, 0.1),
    garbage: pick(0, 0, 0.05),
    emptyReceipts: pick(0, 0, 0.2),
    laggingBackend: omitting ? 0 : pick(0, 0, 0.3),
    lostPushes: pick(0, 0, 0.3),
    shuffles: chance(0.2),
    maxRange: pick(0, 0, 3, 8),
    maxResults: pick(0, 0, 0, 12),
    maxAddresses: pick(0, 0, 0, 2),
    randomWords: chance(0.5),
    hashBlind: chance(0.1),
    omits: omitting ? at : undefined,
    /** It has the receipts of this many blocks below its head. */
    keeps: isSpare && chance(0.35) ? reorgWindow + int(2, 5) : undefined,
    /** At this step it goes down or stops following the chain, for good. */
    end: isSpare && chance(0.25) ? { how: pick("down", "stall"), step: int(0, 5) } : undefined,
  }
}

const listenersOf = ({ chance, pick }, count, { omitting, store }) => {
  const listeners = []
  for (let at = 0; at < count; at++) {
    const waitsFor = omitting ? [] : listeners.filter(() => chance(0.6)).map((one) => one.name)
    const margin = pick(0, 0, 0, 1, 3)
    listeners.push({
      name: `listener${at}`,
      waitsFor,
      margin,
      eager: margin === 0 && waitsFor.length === 0 && chance(0.25),
      crosscheck: omitting || chance(0.15),
      source: omitting ? pick("one", "all") : pick("one", "several", "all", "factory", "follow"),
      include: pick([], [], [], [], [], ["receipt"], ["blockTimestamp", "transaction"]),
      batch: chance(0.35),
      transactional: store === "sqlite" && chance(0.7),
      failures: pick(0, 0, 0.05, 0.15),
      /** How often a transactional handler aborts its transaction, or sends a BEGIN and a COMMIT of its own. */
      sqlFaults: pick(0, 0.05, 0.15),
      slowness: pick(0, 0, 30, 400),
    })
  }
  return listeners
}

const signalOf = ({ chance, pick }, { omitting }) => {
  const margin = pick(0, 0, 0, 2)
  const common = {
    margin,
    concurrency: pick(1, 3),
    interruptOnRetract: chance(0.5),
    retractDelay: pick(0, 0, 500),
    failures: pick(0, 0.1),
    slowness: pick(0, 30, 400),
  }
  if (chance(0.35)) return { ...common, name: "blocks", every: pick(2, 5) }
  const eager = margin === 0 && chance(0.25)
  return { ...common, name: "events", source: "one", keyedBy: pick("log", "transaction"), eager, crosscheck: omitting }
}

/** One seed in ten has hundreds of steps. Those steps are light: one block at most, and rarer faults. */
export const planOf = (seed, roll) => {
  const { int, chance, pick } = roll
  const long = seed % 10 === 0
  const rarity = long ? 0.1 : 1
  const nodeCount = long ? pick(1, 1, 2) : pick(1, 1, 2, 2, 3)
  const base = {
    long,
    // Where nodes leave logs out, only a cross-check can keep the promises, and it needs the nodes to stay reachable.
    omitting: nodeCount > 1 && chance(0.2),
    store: pick("memory", "sqlite"),
    reorgWindow: pick(6, 8, 12),
    tipDepth: pick(3, 4, 6),
  }
  const nodes = Array.from({ length: nodeCount }, (_, at) => nodeOf(roll, at, base))
  const signals = chance(0.25) ? [signalOf(roll, base)] : []
  const isPruned = nodes.some((node) => node.keeps)
  return {
    ...base,
    // The pool prefers the node that answers first, so one that is pruned must get its turn.
    nodes: isPruned ? nodes.toReversed() : nodes,
    listeners: listenersOf(roll, (long ? pick(1, 1, 1, 2) : pick(1, 1, 1, 2, 2, 3)) - signals.length, base),
    signals,
    finalityDepth: isPruned ? 0 : pick(0, 0, 16),
    history: isPruned ? base.reorgWindow + 10 : pick(0, 4, 4, 16),
    steps: long ? int(200, 240) : int(4, 8),
    reorgs: pick(0, 0.15, 0.3) * (long ? 0.3 : 1),
    /** How often the chain forks at the very moment that a handler or an onRetract runs. */
    suddenReorgs: pick(0, 0, 0.1) * rarity,
    outages: base.omitting ? 0 : pick(0, 0.1, 0.3) * rarity,
    restarts: pick(0, 0.1, 0.2) * rarity,
    crashes: pick(0, 0, 0.02) * rarity,
    storeFaults: pick(0, 0, 0.05) * rarity,
    fullDisks: base.store === "sqlite" ? pick(0, 0.2) * rarity : 0,
  }
}
