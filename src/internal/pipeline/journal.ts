/**
 * The journal: what a pipeline has delivered and a reorg could still take back, and what each step changes about that.
 * Pure, and indexed by block, so that a step costs what its own blocks do.
 *
 * Every delivered item above `prunedHeight` has an entry. `pointers` holds the hash of each such item's block up to
 * `height`, and all of them lie on one branch, so those that are still canonical after a reorg are the lowest ones.
 */
import type { BlockPointer } from "../chain/header.js"
import type { Hex } from "../shared/hex.js"
import type { Followed, Item, Via } from "./types.js"

/** A delivered item. One that was "ignored" reached no handler, or was skipped, so there is nothing to retract. */
export interface Entry {
  readonly id: string
  readonly item: Item
  readonly via: Via
  readonly outcome: "handled" | "ignored" | "parked"
}

/**
 * A block that has entries. Only while it is "open" are they in memory. A "closed" block keeps their ids, and after a
 * restart a block is "unread": the store alone knows its entries, and there may be none.
 */
export interface Block extends BlockPointer {
  entries: Map<string, Entry> | undefined
  /**
   * Of a closed block: what follows the block's hash in each id. Bytes lie outside the heap, which V8 lets grow to
   * several times what it holds.
   */
  packedIds: Uint8Array | undefined
}

/** The heights of a journal. */
export interface Position {
  /** The height just below the first block that is read. */
  readonly origin: number
  /** Every block up to here is done. */
  readonly height: number
  /** Entries up to here are forgotten. */
  readonly prunedHeight: number
  /** Every block up to here is cross-checked. */
  readonly checked: number
  /** Ids of items that the sink may or may not have acted on. Each is delivered again, or else retracted. */
  readonly inDoubt: ReadonlySet<string>
}

/** A journal. Only `apply`, `fill` and `compact` change it. */
export interface Journal {
  position: Position
  /** Lowest first. Each names the newest block at or below its height. */
  pointers: Array<BlockPointer>
  readonly blocks: Map<Hex, Block>
  /** The blocks that no pointer names. They were delivered eagerly or in part, or are being retracted. */
  readonly loose: Set<Block>
  readonly open: Set<Block>
  /** The blocks that are done and have ids in doubt, lowest first. No fetch will bring their items again. */
  overdue: ReadonlyArray<Block>
  readonly followed: Map<Hex, Followed>
  /** No entry lies above this height. */
  top: number
}

/** One step from a journal to the next. Removals come before additions. */
export interface Change extends Position {
  readonly putPointers?: ReadonlyArray<BlockPointer>
  readonly dropPointers?: ReadonlyArray<BlockPointer>
  /** The blocks of the entries that are put or dropped must be open, or new. */
  readonly putEntries?: ReadonlyArray<Entry>
  readonly dropEntries?: ReadonlyArray<Entry>
  /** Blocks that no reorg can reach any more, with all their entries. None may be unread. */
  readonly prune?: ReadonlyArray<Block>
  readonly follow?: ReadonlyArray<Followed>
  readonly unfollow?: ReadonlyArray<Hex>
}

/** Blocks stay open this far below the checkpoint, where late pushes, cross-checks and most reorgs reach. */
const OPEN_DEPTH = 16
/** Fewer do where they hold more entries than this. */
const OPEN_ENTRIES = 5000
const HASH_LENGTH = 66

/** The index of the first pointer above a height. */
const indexAbove = (pointers: ReadonlyArray<BlockPointer>, height: number): number => {
  let [low, high] = [0, pointers.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if ((pointers[middle] as BlockPointer).number > height) high = middle
    else low = middle + 1
  }
  return low
}

/** The pointers from one height to another, both included. */
export const pointersIn = ({ pointers }: Journal, from: number, to: number): Array<BlockPointer> =>
  pointers.slice(indexAbove(pointers, from - 1), indexAbove(pointers, to))

/** The hash that the journal has for a height. */
export const hashAt = (journal: Journal, height: number): Hex | undefined =>
  pointersIn(journal, height, height)[0]?.hash

/** The blocks from one height to another, lowest first. */
export const blocksIn = (journal: Journal, from: number, to: number): Array<Block> => {
  const pointed = pointersIn(journal, from, to).flatMap(({ hash }) => journal.blocks.get(hash) ?? [])
  return [...new Set([...pointed, ...journal.loose])]
    .filter(({ number }) => number >= from && number <= to)
    .sort((a, b) => a.number - b.number)
}

/** The hash of the block that an id belongs to. */
export const blockHashOf = (id: string): Hex => id.slice(0, HASH_LENGTH) as Hex

/** Whether only the store knows a block's entries. */
export const isUnread = (block: Block): boolean => block.entries === undefined && block.packedIds === undefined

/** The ids of a block's entries, unless it is unread. */
export const idsOf = ({ hash, entries, packedIds }: Block): ReadonlyArray<string> =>
  packedIds
    ? new TextDecoder()
        .decode(packedIds)
        .split(" ")
        .map((rest) => hash + rest)
    : [...(entries?.keys() ?? [])]

const pack = (ids: ReadonlyArray<string>): Uint8Array =>
  new TextEncoder().encode(ids.map((id) => id.slice(HASH_LENGTH)).join(" "))

/** The entries of a block, if it has any. The block must be open: a guess here would repeat or lose an event. */
export const entriesAt = (journal: Journal, hash: Hex): Map<string, Entry> | undefined => {
  const block = journal.blocks.get(hash)
  if (block !== undefined && block.entries === undefined) throw new Error(`Block ${block.number} is not open.`)
  return block?.entries
}

/** The duplicate check: whether an item must go to the sink. Its block must be open, or new. */
export const isDue = (journal: Journal, item: Item, idOf: (item: Item) => string): boolean => {
  if (item.blockNumber <= journal.position.prunedHeight) return false
  const entries = item.blockNumber > journal.top ? undefined : entriesAt(journal, item.blockHash)
  if (entries === undefined) return true
  const id = idOf(item)
  return !entries.has(id) || journal.position.inDoubt.has(id)
}

/** Whether the journal holds another block at an item's height. */
export const contradicts = (journal: Journal, { blockNumber, blockHash }: Item): boolean => {
  if (blockNumber <= journal.position.height) return hashAt(journal, blockNumber) !== blockHash
  for (const block of journal.loose) if (block.number === blockNumber && block.hash !== blockHash) return true
  return false
}

/** The blocks that have entries in doubt. */
export const blocksInDoubt = (journal: Journal, inDoubt: Iterable<string>): Array<Block> =>
  [...new Set(Array.from(inDoubt, blockHashOf))].flatMap((hash) => journal.blocks.get(hash) ?? [])

const overdueIn = (journal: Journal): Array<Block> =>
  blocksInDoubt(journal, journal.position.inDoubt)
    .filter(({ number }) => number <= journal.position.height)
    .sort((a, b) => a.number - b.number)

/** The pointers to the blocks of some entries, which are in chain order. */
const pointersTo = (entries: ReadonlyArray<Entry>): Array<BlockPointer> => {
  const pointers: Array<BlockPointer> = []
  for (const { item } of entries) {
    if (pointers.at(-1)?.hash !== item.blockHash) pointers.push({ number: item.blockNumber, hash: item.blockHash })
  }
  return pointers
}

/** Records entries before the sink gets them, so that a crash followed by a reorg still retracts them. */
export const intend = (journal: Journal, entries: ReadonlyArray<Entry>): Change => ({
  ...journal.position,
  inDoubt: new Set([...journal.position.inDoubt, ...entries.map(({ id }) => id)]),
  putEntries: entries,
  // A pointer below the checkpoint is what lets a reorg find an entry there.
  putPointers: pointersTo(entries).filter(
    ({ number }) => number <= journal.position.height && hashAt(journal, number) === undefined,
  ),
})

/**
 * How far the checkpoint may move into a segment. It stays below `next`, the first item that is not delivered, and below
 * the block of each newly followed address, which must be read again. Where a reorg can reach, it stops only at a block
 * whose hash is known: without that, nothing could show later that the empty blocks just below it were replaced.
 */
export const heightWithin = (
  current: number,
  blocks: { readonly to: number; readonly pointers: ReadonlyArray<BlockPointer> },
  done: ReadonlyArray<Entry>,
  next: Item | undefined,
  follow: ReadonlyArray<Followed>,
): number => {
  const height = Math.min(next?.blockNumber ?? blocks.to + 1, ...follow.map((one) => one.blockNumber)) - 1
  if (height === blocks.to || blocks.pointers.length === 0) return Math.max(current, height)
  const pointed = blocks.pointers.findLast((pointer) => pointer.number <= height)?.number ?? current
  return Math.max(current, pointed, done.findLast(({ item }) => item.blockNumber <= height)?.item.blockNumber ?? -1)
}

/** What a run of deliveries came to. */
export interface Progress {
  readonly done: ReadonlyArray<Entry>
  /** Entries that were recorded beforehand, and that the sink then never got. */
  readonly unreached: ReadonlyArray<Entry>
  readonly height: number
  readonly checked: number
  /** Hashes that the fetch has confirmed. */
  readonly pointers: ReadonlyArray<BlockPointer>
  readonly follow: ReadonlyArray<Followed>
  /** No reorg reaches this height. */
  readonly settled: number
}

/** The height up to which entries may be forgotten. */
export const prunable = (journal: Journal, position: Position, settled: number): number =>
  blocksInDoubt(journal, position.inDoubt).reduce(
    (lowest, { number }) => Math.min(lowest, number - 1),
    Math.min(settled, position.height, position.checked),
  )

/** Moves the checkpoint on, and forgets what no reorg can reach any more, up to the first unread block. */
export const advance = (journal: Journal, progress: Progress): Change => {
  const { done, unreached, height, checked } = progress
  const before = journal.position
  const inDoubt = new Set(before.inDoubt)
  if (inDoubt.size > 0) for (const entries of [done, unreached]) for (const { id } of entries) inDoubt.delete(id)
  const position = { ...before, height, checked, inDoubt }

  // The checkpoint passes a loose block only once it is confirmed, so it gets a pointer like those of this run.
  const learned = new Map<number, Hex>()
  for (const { number, hash } of blocksIn(journal, before.height + 1, height)) learned.set(number, hash)
  for (const { number, hash } of [...pointersTo(done), ...progress.pointers]) learned.set(number, hash)

  const reach = prunable(journal, position, progress.settled)
  const old = blocksIn(journal, before.prunedHeight + 1, reach)
  const limit = Math.min(reach, (old.find(isUnread)?.number ?? Number.POSITIVE_INFINITY) - 1)
  // The pruned height always has a pointer, which shows whether a reorg has gone below the journal.
  let prunedHeight = pointersIn(journal, before.prunedHeight, limit).at(-1)?.number ?? before.prunedHeight
  for (const number of learned.keys()) if (number > prunedHeight && number <= limit) prunedHeight = number

  const isRecorded = ({ id, item, outcome }: Entry): boolean =>
    item.blockNumber <= journal.top && entriesAt(journal, item.blockHash)?.get(id)?.outcome === outcome
  return {
    ...position,
    prunedHeight,
    putPointers: [...learned]
      .filter(([number]) => number >= prunedHeight && number <= height && hashAt(journal, number) === undefined)
      .map(([number, hash]) => ({ number, hash })),
    dropPointers: pointersIn(journal, Number.NEGATIVE_INFINITY, prunedHeight - 1),
    putEntries: done.filter((entry) => entry.item.blockNumber > prunedHeight && !isRecorded(entry)),
    dropEntries: unreached,
    prune: old.filter(({ number }) => number <= prunedHeight),
    follow: progress.follow,
  }
}

/** The height to go back to, given the highest pointer that still holds. Undefined if the fork is below the journal. */
export const forkAt = ({ origin, prunedHeight }: Position, canonical: BlockPointer | undefined): number | undefined =>
  canonical?.number ?? (prunedHeight === origin ? origin : undefined)

/** Moves the checkpoint back. An address stays followed only as long as an entry of the block that added it does. */
export const rewind = (
  journal: Journal,
  fork: number,
  retracted: ReadonlyArray<Entry> = [],
  inDoubt: ReadonlySet<string> = journal.position.inDoubt,
): Change => {
  const gone = new Set(retracted.map(({ id }) => id))
  const stands = (block: Block | undefined): boolean => block !== undefined && idsOf(block).some((id) => !gone.has(id))
  return {
    ...journal.position,
    height: fork,
    checked: Math.min(journal.position.checked, fork),
    inDoubt: new Set([...inDoubt].filter((id) => !gone.has(id))),
    dropPointers: pointersIn(journal, fork + 1, Number.POSITIVE_INFINITY),
    dropEntries: retracted,
    unfollow: [...journal.followed.values()]
      .filter((one) => one.blockNumber > fork && !stands(journal.blocks.get(one.blockHash)))
      .map((one) => one.address),
  }
}

/** The blocks that will be loose after a change. Some may have no entries left by then. */
export const looseAfter = (journal: Journal, change: Change): ReadonlyArray<BlockPointer> => {
  const { putPointers = [], dropPointers = [], putEntries = [] } = change
  const unpointed = dropPointers.flatMap(({ hash }) => journal.blocks.get(hash) ?? [])
  const put = new Map(putPointers.map(({ number, hash }) => [number, hash]))
  const isLoose = ({ number, hash }: BlockPointer): boolean =>
    number > change.prunedHeight && (number > change.height || (put.get(number) ?? hashAt(journal, number)) !== hash)
  const loose = [...journal.loose, ...unpointed, ...pointersTo(putEntries)].filter(isLoose)
  return [...new Map(loose.map(({ number, hash }) => [hash, { number, hash }])).values()]
}

const remove = (journal: Journal, block: Block): void => {
  journal.blocks.delete(block.hash)
  journal.loose.delete(block)
  journal.open.delete(block)
  if (block.number < journal.top) return
  journal.top = -1
  for (const { number } of journal.blocks.values()) journal.top = Math.max(journal.top, number)
}

const add = (journal: Journal, { number, hash }: BlockPointer): Block => {
  const block = journal.blocks.get(hash) ?? { number, hash, entries: undefined, packedIds: undefined }
  journal.blocks.set(hash, block)
  journal.top = Math.max(journal.top, block.number)
  return block
}

/** Makes a change that has been stored. */
export const apply = (journal: Journal, change: Change): void => {
  const { origin, height, prunedHeight, checked, inDoubt, putPointers = [], dropPointers = [] } = change
  const loose = looseAfter(journal, change)
  journal.position = { origin, height, prunedHeight, checked, inDoubt }
  // Pointers leave from one end only: the low one in pruning, and the high one in a reorg.
  const [first] = dropPointers
  if (first) journal.pointers.splice(indexAbove(journal.pointers, first.number - 1), dropPointers.length)
  for (const pointer of putPointers) journal.pointers.splice(indexAbove(journal.pointers, pointer.number), 0, pointer)
  for (const { id, item } of change.dropEntries ?? []) {
    const entries = entriesAt(journal, item.blockHash)
    if (entries?.delete(id) && entries.size === 0) remove(journal, journal.blocks.get(item.blockHash) as Block)
  }
  for (const block of change.prune ?? []) remove(journal, block)
  for (const { id, item, via, outcome } of change.putEntries ?? []) {
    let entries = entriesAt(journal, item.blockHash)
    if (entries === undefined) {
      const block = add(journal, { number: item.blockNumber, hash: item.blockHash })
      entries = block.entries = new Map()
      journal.open.add(block)
    }
    entries.set(id, { id, item, via, outcome })
  }
  journal.loose.clear()
  for (const block of loose.flatMap(({ hash }) => journal.blocks.get(hash) ?? [])) journal.loose.add(block)
  for (const address of change.unfollow ?? []) journal.followed.delete(address)
  for (const one of change.follow ?? []) journal.followed.set(one.address, one)
  journal.overdue = overdueIn(journal)
}

/** Takes in what the store holds of a block: its ids, which close it, or its entries, which open it. */
export const fill = (
  journal: Journal,
  block: Block,
  stored: { readonly ids: ReadonlyArray<string> } | { readonly entries: ReadonlyArray<Entry> },
): void => {
  block.entries = "entries" in stored ? new Map(stored.entries.map((entry) => [entry.id, entry])) : undefined
  block.packedIds = "ids" in stored ? pack(stored.ids) : undefined
  if (block.entries) journal.open.add(block)
  if (("ids" in stored ? stored.ids : stored.entries).length === 0) remove(journal, block)
}

/** Closes the blocks that lie well below the checkpoint. It must not run in the middle of a step. */
export const compact = (journal: Journal): void => {
  const { height } = journal.position
  let count = 0
  for (const block of [...journal.open].sort((a, b) => b.number - a.number)) {
    count += block.entries?.size ?? 0
    if (block.number >= height || (block.number > height - OPEN_DEPTH && count <= OPEN_ENTRIES)) continue
    block.packedIds = pack(idsOf(block))
    block.entries = undefined
    journal.open.delete(block)
  }
}

/** Makes a journal that of a stored checkpoint, with every block unread. `pointers` is lowest first. */
export const restore = (
  journal: Journal,
  stored: Pick<Journal, "position" | "pointers"> & {
    readonly loose: ReadonlyArray<BlockPointer>
    readonly followed: ReadonlyArray<Followed>
  },
): void => {
  for (const all of [journal.blocks, journal.loose, journal.open, journal.followed]) all.clear()
  Object.assign(journal, { position: stored.position, pointers: stored.pointers, top: -1 })
  for (const pointer of stored.pointers) if (pointer.number > stored.position.prunedHeight) add(journal, pointer)
  for (const pointer of stored.loose) journal.loose.add(add(journal, pointer))
  for (const one of stored.followed) journal.followed.set(one.address, one)
  journal.overdue = overdueIn(journal)
}

/** A journal in which nothing is done. */
export const make = (): Journal => ({
  position: { origin: -1, height: -1, prunedHeight: -1, checked: -1, inDoubt: new Set() },
  pointers: [],
  blocks: new Map(),
  loose: new Set(),
  open: new Set(),
  overdue: [],
  followed: new Map(),
  top: -1,
})
