/** Everything that one seed decides beforehand. Zero is among the choices for every rate. */

export const dice = (seed) => {
  let state = Math.imul(seed, 0x9e3779b1) >>> 0
  const next = () => {
    state = (state + 0x6d2b79f5) >>> 0
    let mixed = Math.imul(state ^ (state >>> 15), state | 1)
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61)
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32
  }
  const int = (least, most) => least + Math.floor(next() * (most - least + 1))
  return { int, chance: (rate) => next() < rate, pick: (...choices) => choices[int(0, choices.length - 1)] }
}

export const planOf = (roll) => {
  const { int, chance, pick } = roll
  const nodeCount = pick(1, 1, 2, 3)
  // Where nodes leave logs out, only a cross-check can keep the promises, and it needs every node to stay reachable.
  const omitting = nodeCount > 1 && chance(0.2)
  const nodes = Array.from({ length: nodeCount }, (_, at) => ({
    name: `node${at}`,
    pushes: chance(0.75),
    latency: pick(0, 0, 20, 150),
    errors: pick(0, 0, 0.03, 0.1),
    garbage: pick(0, 0, 0.05),
    laggingBackend: omitting ? 0 : pick(0, 0, 0.3),
    lostPushes: pick(0, 0, 0.3),
    shuffles: chance(0.2),
    maxRange: pick(0, 0, 3, 12),
    maxResults: pick(0, 0, 0, 12),
    hashBlind: chance(0.1),
    omits: omitting ? at : undefined,
  }))
  const listeners = []
  for (let at = 0, count = pick(1, 1, 2, 3); at < count; at++) {
    const waitsFor = omitting ? [] : listeners.filter(() => chance(0.6)).map((one) => one.name)
    const margin = pick(0, 0, 0, 2, 5)
    listeners.push({
      name: `listener${at}`,
      waitsFor,
      margin,
      eager: margin === 0 && waitsFor.length === 0 && chance(0.25),
      crosscheck: omitting || chance(0.15),
      source: omitting ? pick("one", "all") : pick("one", "one", "all", "factory", "follow"),
      batch: chance(0.25),
      failures: pick(0, 0, 0.05),
      slowness: pick(0, 0, 30, 400),
    })
  }
  return {
    nodes,
    listeners,
    omitting,
    reorgWindow: pick(8, 16, 24),
    tipDepth: pick(4, 8, 16),
    finalityDepth: pick(0, 0, 30),
    history: pick(0, 6, 6, 30),
    steps: int(6, 14),
    reorgs: pick(0, 0.15, 0.3),
    outages: omitting ? 0 : pick(0, 0.1, 0.2),
    restarts: pick(0, 0.1, 0.2),
    crashes: pick(0, 0, 0.02),
    storeFaults: pick(0, 0, 0.05),
  }
}
