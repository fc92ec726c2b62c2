/** Dense blocks for longer than the reorg window: a block's cost, the memory, and the restart. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { withNode } from "./harness.js"
import { abi, median, TOKEN } from "./shared.js"

/** A round count of logs would be taken for a reply that may have been cut off, and fetched again. */
const [BLOCKS, PER_BLOCK, SAMPLE] = [400, 2001, 40]

/** Runs a listener in a process of its own, and mines each block once it has finished the one before. */
const follow = async (node, filename, eager, blocks) => {
  const filter = { address: TOKEN, abi, events: ["Transfer"], eager }
  const args = [JSON.stringify({ url: node.ws, filename, filter })]
  const child = fork(new URL("journalListener.js", import.meta.url), args, { execArgv: [] })
  const ask = async (message) => {
    const reply = once(child, "message")
    child.send(message)
    return (await reply)[0]
  }
  await once(child, "message")
  const reports = [await ask((await node.order({ mine: 1 })).head)]
  while (reports.length < blocks) reports.push(await ask((await node.order({ mine: 1 })).head))
  child.send("stop")
  await once(child, "exit")
  return reports
}

export const benchJournal = async () => {
  for (const eager of [false, true]) {
    const folder = mkdtempSync(join(tmpdir(), "chainwarden-bench-"))
    await withNode({ blocks: 0, perBlock: PER_BLOCK }, async (node) => {
      const reports = await follow(node, join(folder, "full.db"), eager, BLOCKS)
      const { delivered, peakBytes } = reports.at(-1)
      if (delivered !== BLOCKS * PER_BLOCK) throw new Error(`${delivered} events were delivered.`)
      const cost = (from) => (reports[from + SAMPLE].cpuMillis - reports[from].cpuMillis) / SAMPLE
      // The first ten blocks warm the code up.
      const [first, last] = [cost(10), cost(BLOCKS - 1 - SAMPLE)]
      const [full, empty] = [[], []]
      while (full.length < 3) full.push((await follow(node, join(folder, "full.db"), eager, 1))[0].millis)
      for (const round of [1, 2, 3]) empty.push((await follow(node, join(folder, `${round}.db`), eager, 1))[0].millis)
      console.log(
        `${eager ? "Eager" : "Ordered"}, ${PER_BLOCK} logs a block for ${BLOCKS} blocks: the last take ${last.toFixed(0)} ms of CPU each, ${(last / first).toFixed(2)} x the first (aim: 1.3); ` +
          `peak ${(peakBytes / 1e6).toFixed(0)} MB (aim: 400); a restart takes ${median(full).toFixed(0)} ms to finish its first block, ${(median(full) / median(empty)).toFixed(2)} x an empty store's (aim: 2)`,
      )
    }).finally(() => rmSync(folder, { recursive: true }))
  }
}
