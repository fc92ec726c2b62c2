/**
 * What a listener has delivered, and what each step changes about that. Pure.
 *
 * The invariant: every delivered event above `floor` is in `events`, and the block of each one up to `height` is in
 * `anchors`. All anchors lie on one branch, so those that are still canonical after a reorg are the lowest ones.
 */

import type { Source } from "../abi/event.js"
import type { Hex } from "../shared/hex.js"
import { compare, idOf, type Log } from "../shared/log.js"

/** The hash of the newest block at or below a height. */
export interface Anchor {
  readonly number: number
  readonly hash: Hex
}

/** A delivered event. One that was "ignored" reached no handler, or was skipped, so there is nothing to retract. */
export interface Entry {
  readonly log: Log
  readonly source: Source
  readonly outcome: "handled" | "ignored" | "parked"
}

/** An address that is followed from a block on. */
export interface Followed {
  readonly address: Hex
  readonly blockNumber: number
  readonly blockHash: Hex
  /** Set if the factory announced it, and not if a handler added it. */
  readonly announced?: true | undefined
}

/** The heights of a journal. */
export interface Position {
  /** The height just below the first block. */
  readonly origin: number
  /** Every block up to here is done. */
  readonly height: number
  /** Events up to here are forgotten. */
  readonly floor: number
  /** Every block up to here is cross-checked. */
  readonly checked: number
  /** Events that a handler was about to get or to retract. After a crash each is delivered or retracted once more. */
  readonly unsure: ReadonlySet<string>
}

/** A journal. */
export interface State extends Position {
  readonly anchors: ReadonlyMap<number, Hex>
  readonly events: ReadonlyMap<string, Entry>
  readonly followed: ReadonlyMap<Hex, Followed>
  /** No event lies above this height. */
  readonly top: number
}

/** One step from a journal to the next. Drops are applied before puts. */
export interface Change extends Position {
  readonly putAnchors: ReadonlyArray<Anchor>
  readonly dropAnchors: ReadonlyArray<number>
  readonly putEvents: ReadonlyArray<Entry>
  readonly dropEvents: ReadonlyArray<string>
  readonly follow: ReadonlyArray<Followed>
  readonly unfollow: ReadonlyArray<Hex>
}

/** The step that changes nothing. */
export const unchanged = ({ origin, height, floor, checked, unsure }: Position): Change => ({
  origin,
  height,
  floor,
  checked,
  unsure,
  putAnchors: [],
  dropAnchors: [],
  putEvents: [],
  dropEvents: [],
  follow: [],
  unfollow: [],
})

/** The gate: whether a log may go to the handler. Sync, eager pushes and cross-check finds all pass here. */
export const admits = (state: State, log: Log): boolean => {
  if (log.blockNumber <= state.floor) return false
  if (log.blockNumber > state.top) return true
  const id = idOf(log)
  return !state.events.has(id) || state.unsure.has(id)
}

/** Whether the journal holds another block at a log's height. */
export const contradicts = (state: State, log: Log): boolean => {
  if (log.blockNumber <= state.height) return state.anchors.get(log.blockNumber) !== log.blockHash
  return ahead(state).some(
    (entry) => entry.log.blockNumber === log.blockNumber && entry.log.blockHash !== log.blockHash,
  )
}

/** The events above the checkpoint: delivered eagerly, from a block that is partly done, or being retracted. */
export const ahead = (state: State): ReadonlyArray<Entry> =>
  state.top <= state.height ? [] : [...state.events.values()].filter((entry) => entry.log.blockNumber > state.height)

/** Unsure events in blocks that are done. No fetch will bring them again, so they are delivered from the journal. */
export const overdue = (state: State): ReadonlyArray<Entry> =>
  [...state.unsure]
    .flatMap((id) => state.events.get(id) ?? [])
    .filter((entry) => entry.log.blockNumber <= state.height)
    .sort((a, b) => compare(a.log, b.log))

const idsOf = (entries: ReadonlyArray<Entry>): Array<string> => entries.map((entry) => idOf(entry.log))

/** Records events before the handler gets them, so that a crash followed by a reorg still retracts them. */
export const intend = (state: State, entries: ReadonlyArray<Entry>): Change => ({
  ...unchanged(state),
  unsure: new Set([...state.unsure, ...idsOf(entries)]),
  putEvents: entries.map(({ log, source, outcome }) => ({ log, source, outcome })),
  // An anchor below the checkpoint is what lets a reorg find an event there.
  putAnchors: entries
    .filter(({ log }) => log.blockNumber <= state.height)
    .map(({ log }) => ({ number: log.blockNumber, hash: log.blockHash })),
})

/**
 * The height that is done within some blocks when `pending` is the first log left. A newly followed address reopens its
 * block. Where a reorg can reach, a height counts only with its hash: nothing else could show later that the empty
 * blocks just below it were replaced.
 */
export const heightWithin = (
  state: State,
  blocks: { readonly to: number; readonly anchors: ReadonlyArray<Anchor> },
  done: ReadonlyArray<Entry>,
  pending: Log | undefined,
  follow: ReadonlyArray<Followed>,
): number => {
  const height = Math.min(pending?.blockNumber ?? blocks.to + 1, ...follow.map((one) => one.blockNumber)) - 1
  if (height === blocks.to || blocks.anchors.length === 0) return Math.max(state.height, height)
  const anchored = blocks.anchors.findLast((anchor) => anchor.number <= height)?.number ?? state.height
  return Math.max(state.height, anchored, done.findLast(({ log }) => log.blockNumber <= height)?.log.blockNumber ?? -1)
}

/** What a run of deliveries came to. */
export interface Progress {
  readonly done: ReadonlyArray<Entry>
  /** Events that were recorded beforehand and then not delivered. */
  readonly withdrawn: ReadonlyArray<string>
  readonly height: number
  readonly checked: number
  /** Hashes that the fetch vouches for. */
  readonly anchors: ReadonlyArray<Anchor>
  readonly follow: ReadonlyArray<Followed>
  /** Events at or below this height can no longer be retracted. */
  readonly settled: number
}

/** Moves the checkpoint on, and forgets what no reorg can reach any more. */
export const advance = (state: State, progress: Progress): Change => {
  const { done, height, checked } = progress
  const unsure = new Set(state.unsure)
  if (unsure.size > 0) for (const id of [...idsOf(done), ...progress.withdrawn]) unsure.delete(id)
  const firstUnsure = [...unsure].reduce(
    (lowest, id) => Math.min(lowest, state.events.get(id)?.log.blockNumber ?? lowest),
    Number.POSITIVE_INFINITY,
  )
  const prunable = Math.min(progress.settled, height, checked, firstUnsure - 1)

  const withdrawn = new Set(progress.withdrawn)
  const learned = new Map<number, Hex>()
  for (const { log } of ahead(state)) if (!withdrawn.has(idOf(log))) learned.set(log.blockNumber, log.blockHash)
  for (const { log } of done) learned.set(log.blockNumber, log.blockHash)
  for (const anchor of progress.anchors) learned.set(anchor.number, anchor.hash)

  let floor = state.floor
  for (const anchors of [state.anchors, learned]) {
    for (const number of anchors.keys()) if (number > floor && number <= prunable) floor = number
  }
  const forgotten = floor > state.floor ? [...state.events].filter(([, { log }]) => log.blockNumber <= floor) : []
  const isRecorded = (entry: Entry): boolean => {
    const recorded = entry.log.blockNumber <= state.top ? state.events.get(idOf(entry.log)) : undefined
    return recorded?.outcome === entry.outcome
  }
  return {
    origin: state.origin,
    height,
    floor,
    checked,
    unsure,
    putAnchors: [...learned]
      .filter(([number]) => number >= floor && number <= height && !state.anchors.has(number))
      .map(([number, hash]) => ({ number, hash })),
    dropAnchors: floor > state.floor ? [...state.anchors.keys()].filter((number) => number < floor) : [],
    putEvents: done.filter((entry) => entry.log.blockNumber > floor && !isRecorded(entry)),
    dropEvents: [...progress.withdrawn, ...forgotten.map(([id]) => id)],
    follow: progress.follow,
    unfollow: [],
  }
}

/** The anchors up to a height, lowest first. */
export const anchorsUpTo = (state: State, height: number): ReadonlyArray<Anchor> =>
  [...state.anchors]
    .filter(([number]) => number <= height)
    .map(([number, hash]) => ({ number, hash }))
    .sort((a, b) => a.number - b.number)

/** The height to go back to when `canonical` is the highest anchor that still holds, or undefined if none is left. */
export const forkAt = (state: State, canonical: Anchor | undefined): number | undefined =>
  canonical?.number ?? (state.floor === state.origin ? state.origin : undefined)

/** The events above a fork whose blocks are not among the `canonical` ones, newest first. */
export const orphans = (state: State, fork: number, canonical: ReadonlySet<Hex>): ReadonlyArray<Entry> =>
  [...state.events.values()]
    .filter(({ log }) => log.blockNumber > fork && !canonical.has(log.blockHash))
    .sort((a, b) => compare(a.log, b.log))
    .reverse()

/** What a run of retractions came to. */
export interface Rewind {
  readonly fork: number
  readonly retracted: ReadonlyArray<Entry>
  readonly unsure: ReadonlySet<string>
}

/** Moves the checkpoint back. An address stays followed only as long as an event of the block that added it does. */
export const rewind = (state: State, { fork, retracted, unsure }: Rewind): Change => {
  const gone = new Set(idsOf(retracted))
  const standing = new Set<Hex>()
  for (const [id, { log }] of state.events) if (log.blockNumber > fork && !gone.has(id)) standing.add(log.blockHash)
  return {
    ...unchanged(state),
    height: fork,
    checked: Math.min(state.checked, fork),
    unsure: new Set([...unsure].filter((id) => !gone.has(id))),
    dropAnchors: [...state.anchors.keys()].filter((number) => number > fork),
    dropEvents: [...gone],
    unfollow: [...state.followed.values()]
      .filter((one) => one.blockNumber > fork && !standing.has(one.blockHash))
      .map((one) => one.address),
  }
}
