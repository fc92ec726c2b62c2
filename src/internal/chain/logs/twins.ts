/**
 * Twins are different logs to which a node gives one block, transaction and logIndex. One of them keeps the ordinary
 * id, and each other gets a digest of its content added. Pure.
 */
import { createHash } from "node:crypto"
import { compare, contentOf, idOf, type Log } from "../../shared/log.js"

const marked = (log: Log): Log => ({
  ...log,
  twin: createHash("sha256").update(contentOf(log)).digest("hex").slice(0, 16),
})

/** Whether a wanted twin of a log sorts before it by content. In an ordered list, twins are neighbours. */
const isOutranked = (logs: ReadonlyArray<Log>, at: number, wants: (log: Log) => boolean): boolean => {
  const log = logs[at] as Log
  for (let step = -1; step <= 1; step += 2) {
    for (let next = at + step; next >= 0 && next < logs.length; next += step) {
      const other = logs[next] as Log
      if (compare(other, log) !== 0) break
      if (idOf(other) === idOf(log) && contentOf(other) < contentOf(log) && wants(other)) return true
    }
  }
  return false
}

/**
 * One log of an ordered list, marked if the ordinary id belongs to a twin. A log that was `delivered` keeps its id.
 * Otherwise content decides, so that neither the order of a reply nor the width of its query does.
 */
export const identify = (
  logs: ReadonlyArray<Log>,
  at: number,
  wants: (log: Log) => boolean,
  delivered?: ReadonlyMap<string, { readonly item: Log }>,
): Log => {
  const log = logs[at] as Log
  const holder = delivered?.get(idOf(log))?.item
  if (holder !== undefined) return contentOf(holder) === contentOf(log) ? log : marked(log)
  return isOutranked(logs, at, wants) || delivered?.has(idOf(marked(log))) ? marked(log) : log
}
