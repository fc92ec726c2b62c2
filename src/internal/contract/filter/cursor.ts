/** The cursor of a filter: what to read next, and what a reading changes. Pure. */
import * as Chain from "../../chain/forkChoice.js"
import type { BlockPointer } from "../../chain/header.js"
import type { Hex } from "../../shared/hex.js"
import { idOf, type Log } from "../../shared/log.js"

/** How far a filter has come. */
export interface Cursor {
  /** The first block that is not read. */
  readonly next: number
  /** The first block that a reorg could still change. */
  readonly floor: number
  /** The reorg epoch of the chain at the last reading. */
  readonly epoch: number
  /** The logs that were given out, from `floor` on, in chain order. */
  readonly given: ReadonlyArray<Log>
  /** A block that was read and is below `floor`. If it leaves the chain, the filter cannot say what was removed. */
  readonly lastSettled?: BlockPointer | undefined
}

/** The first block to read: the next one, or the first that a reorg has replaced. */
export const resumeAt = (cursor: Cursor, view: Chain.View): number =>
  Math.min(cursor.next, Math.max(cursor.floor, Chain.forkSince(view, cursor.epoch) + 1))

/** The logs of some blocks, on the branch of one epoch. */
export interface Reading {
  readonly from: number
  readonly to: number
  readonly logs: ReadonlyArray<Log>
  readonly epoch: number
  /** No reorg reaches this height. */
  readonly settled: number
  /** Its hash, if the chain's view reaches so far back. */
  readonly settledHash: Hex | undefined
}

/** What a reading changes. `removed` is newest first. */
export const advance = (
  cursor: Cursor,
  { from, to, logs, epoch, settled, settledHash }: Reading,
): { readonly cursor: Cursor; readonly removed: ReadonlyArray<Log>; readonly added: ReadonlyArray<Log> } => {
  const kept = cursor.given.filter((log) => log.blockNumber < from)
  const doubted = cursor.given.slice(kept.length)
  const [before, now] = [new Set(doubted.map(idOf)), new Set(doubted.length > 0 ? logs.map(idOf) : [])]
  const next = Math.max(from, to + 1)
  const floor = Math.max(cursor.floor, Math.min(next, settled + 1))
  const isLastSettled = floor > cursor.floor && floor === settled + 1 && settledHash !== undefined
  const lastSettled = isLastSettled ? { number: settled, hash: settledHash } : cursor.lastSettled
  return {
    cursor: { next, floor, epoch, lastSettled, given: [...kept, ...logs].filter((log) => log.blockNumber >= floor) },
    removed: doubted.filter((log) => !now.has(idOf(log))).reverse(),
    added: before.size > 0 ? logs.filter((log) => !before.has(idOf(log))) : logs,
  }
}
