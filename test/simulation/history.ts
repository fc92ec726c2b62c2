/** Every block that was mined, on the chain or orphaned. It is built from what the miner sent, not from a node's answers. */
import { FACTORY, sources } from "./contracts.js"

/** A short name for an event or a log, which tells it from every other. */
export const keyOf = ({ blockNumber, logIndex, blockHash }) => `${blockNumber}/${logIndex}@${blockHash.slice(2, 12)}`

export const makeHistory = () => {
  const canonical: Array<any> = [{ number: 0, serial: 0, transactions: [], newest: {} }]
  const [blocks, logs, announcements] = [new Map(), new Map(), new Map()]
  let highest = 0

  const isCanonical = (block) => canonical[block.number] === block

  const add = (head, transactions) => {
    const parent = canonical.at(-1)
    const number = parent.number + 1
    const block = { ...head, number, serial: blocks.size + 1, parent, transactions, newest: { ...parent.newest } }
    canonical.push(block)
    blocks.set(block.hash, block)
    highest = Math.max(highest, number)
    const mined = transactions.flatMap(({ hash, logs }) => logs.map((log) => ({ ...log, transactionHash: hash })))
    for (const { address, data } of mined) if (address === FACTORY) announcements.set(`0x${data.slice(-40)}`, block)
    mined.forEach((log, logIndex) => {
      const key = keyOf({ blockNumber: number, logIndex, blockHash: block.hash })
      const announced = announcements.get(log.address)
      Object.assign(log, { key, block, isOfChild: announced !== undefined && isCanonical(announced), previous: {} })
      logs.set(key, log)
      // The logs that a source wants form a list that leads back along their branch.
      for (const [source, { wants }] of Object.entries(sources)) {
        if (wants(log)) [log.previous[source], block.newest[source]] = [block.newest[source], log]
      }
    })
  }

  return {
    canonical,
    blocks,
    logs,
    isCanonical,
    add,
    head: () => canonical.at(-1),
    highest: () => highest,

    /** Takes the newest blocks off the chain, and gives their transactions. */
    orphan: (depth) => canonical.splice(-depth).flatMap((block) => block.transactions),

    /** Whether `block` is `tip` or one of its ancestors. */
    leadsTo: (block, tip) => {
      let at = tip
      while (at !== block && !isCanonical(at)) at = at.parent
      return at === block || (isCanonical(block) && block.number <= at.number)
    },

    /** The logs that a source wants, up to and including `tip`, newest first. */
    wanted: (source, tip = canonical.at(-1)) => {
      const all = []
      for (let log = tip.newest[source]; log; log = log.previous[source]) all.push(log)
      return all
    },
  }
}
