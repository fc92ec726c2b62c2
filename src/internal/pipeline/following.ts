/** Addresses that are added while a pipeline runs: by a factory's announcements, or by its sink. */
import * as Effect from "effect/Effect"
import type { LogsUnavailableError } from "../chain/fetch/error.js"
import { fetchAll, type Segment } from "../chain/fetch/plan.js"
import type { RangeReader } from "../chain/fetch/reader.js"
import type { Hex } from "../shared/hex.js"
import type { WriteError } from "../store/ownedRecord.js"
import type { Opened } from "./open.js"
import type { DataSource, Followed, Item } from "./types.js"

/**
 * The addresses that these items announce and that are not followed by then. One that a pushed item added from a later
 * block is not: that block may be an orphan, and the same creation may turn up earlier on the true branch.
 */
export const announced = (
  factory: DataSource["factory"],
  followed: ReadonlyMap<Hex, Followed>,
  items: ReadonlyArray<Item>,
): ReadonlyArray<Followed> => {
  const found = new Map<Hex, Followed>()
  for (const item of factory ? items : []) {
    const { blockNumber, blockHash } = item
    for (const address of factory?.announced(item) ?? []) {
      const since = (found.get(address) ?? followed.get(address))?.blockNumber ?? Number.POSITIVE_INFINITY
      if (since > blockNumber) found.set(address, { address, blockNumber, blockHash, announced: true })
    }
  }
  return [...found.values()]
}

/**
 * A segment with the items that `reader` finds in the part of it that is not done: those of addresses that were added
 * after it was fetched. Undefined if the two fetches were of different branches.
 */
export const completed = (
  { chain: { tracker }, source, checkpoint, start }: Opened,
  reader: RangeReader,
  segment: Segment,
  onAnswer: () => void,
): Effect.Effect<Segment | undefined, LogsUnavailableError> =>
  Effect.gen(function* () {
    const { position, followed } = checkpoint.journal
    const parts: Array<Segment> = []
    const emit = (part: Segment) => Effect.sync(() => parts.push(part) && onAnswer())
    yield* fetchAll({ tracker, reader, from: Math.max(position.height + 1, start), to: segment.to, emit })
    const [before, now] = [segment.pointers.at(-1), parts.at(-1)?.pointers.at(-1)]
    if (before && now && before.hash !== now.hash) return undefined
    const items = source.ordered([...segment.items, ...parts.flatMap((part) => part.items)])
    return { ...segment, items, followedCount: followed.size }
  })

const announcedFrom = ({ source, start }: Opened): number => Math.min(start, source.factory?.fromBlock ?? start)

/** Reads all that the factory has announced up to the checkpoint. */
export const allAnnounced = (
  pipeline: Opened,
  reader: RangeReader,
  onAnswer: () => void,
): Effect.Effect<ReadonlyArray<Followed>, LogsUnavailableError> => {
  const { chain, source, checkpoint } = pipeline
  const found = new Map<Hex, Followed>()
  const emit = ({ items }: Segment) =>
    Effect.sync(() => {
      for (const one of announced(source.factory, found, items)) found.set(one.address, one)
      onAnswer()
    })
  const range = { from: announcedFrom(pipeline), to: checkpoint.journal.position.height }
  const reading = source.factory ? fetchAll({ tracker: chain.tracker, reader, ...range, emit }) : Effect.void
  return Effect.map(reading, () => [...found.values()])
}

/** After a change of the factory, follows what it has announced in place of what the old one had. */
export const adoptFactory = (pipeline: Opened, all: ReadonlyArray<Followed>): Effect.Effect<void, WriteError> =>
  Effect.gen(function* () {
    const { checkpoint } = pipeline
    const { position, followed } = checkpoint.journal
    const isAddedEarlier = ({ address, blockNumber }: Followed): boolean => {
      const known = followed.get(address)
      return known !== undefined && !known.announced && known.blockNumber < blockNumber
    }
    const follow = all.filter((one) => !isAddedEarlier(one))
    const unfollow = [...followed.values()].filter((one) => one.announced).map(({ address }) => address)
    yield* checkpoint.commit({ change: { ...position, unfollow, follow }, adoptsFactory: true })
    const others = followed.size - follow.length
    yield* Effect.logWarning(
      `The factory of "${pipeline.name}" has changed. From block ${position.height + 1} it follows the ${follow.length} contract(s) announced since block ${announcedFrom(pipeline)}${others > 0 ? `, and still the ${others} added in other ways` : ""}. Reset the listener to get their earlier events.`,
    )
  })
