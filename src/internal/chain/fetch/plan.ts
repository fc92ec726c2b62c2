/**
 * Fetches blocks, each depth in its own way: by hash near the head, by ranges that are confirmed against block hashes
 * further back, and by plain ranges where no reorg reaches.
 */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { Hex } from "../../shared/hex.js"
import { canonicalHash, confirmedHash, confirmOn, extendView } from "../canonical.js"
import * as Chain from "../forkChoice.js"
import type { BlockPointer } from "../header.js"
import type { Tracker } from "../tracker.js"
import type { LogsUnavailableError } from "./error.js"
import { scan } from "./rangeScan.js"
import type { Range } from "./rangeSizing.js"
import type { Fetched, Item, Piece, RangeReader } from "./reader.js"

/** The items of some consecutive blocks of one branch. */
export interface Segment<I = Item> extends Range, Fetched<I> {
  /** The hash that these blocks build on. Unknown deep in history. */
  readonly parent: Hex | undefined
  /** Those of its blocks whose hashes are known to be canonical. */
  readonly pointers: ReadonlyArray<BlockPointer>
}

/** Blocks to fetch, and where their segments go, in order. */
export interface Request<I, E> extends Range {
  readonly tracker: Tracker
  readonly reader: RangeReader<I>
  readonly emit: (segment: Segment<I>) => Effect.Effect<void, E>
}

type Method = <I extends Item, E>(request: Request<I, E>) => Effect.Effect<void, E | LogsUnavailableError>

const MAX_BLOCKS_BY_HASH = 32
/** A reader that trails by a long margin still shares fetches by hash, unless it is further behind than this. */
const MAX_TRAILING_BLOCKS = 8

const byHash: Method = ({ tracker, reader: { block }, from, to, emit }) =>
  Effect.gen(function* () {
    yield* extendView(tracker, from)
    const view = tracker.view()
    const [parent, hash] = [Chain.hashAt(view, from - 1), Chain.hashAt(view, to)]
    if (parent === undefined || hash === undefined || block === undefined) return
    const headers = view.headers.filter((header) => header.number >= from && header.number <= to)
    const blocks = yield* Effect.forEach(headers, (header) => block(header), {
      concurrency: headers.length > 1 ? 16 : 1,
    })
    const counts = blocks.flatMap(({ followedCount }) => followedCount ?? [])
    yield* emit({
      from,
      to,
      parent,
      items: blocks.flatMap(({ items }) => items),
      bytes: blocks.reduce((sum, { bytes }) => sum + bytes, 0),
      followedCount: counts.length === 0 ? undefined : Math.min(...counts),
      pointers: [...headers.map(({ number, hash }) => ({ number, hash })), { number: to, hash }],
    })
  })

const crossChecked = <I>(reader: RangeReader<I>, piece: Piece<I>): Effect.Effect<Piece<I>> =>
  reader.crossCheck ? Effect.map(reader.crossCheck(piece), (more) => ({ ...piece, ...more })) : Effect.succeed(piece)

/** The last segment gets the hash of its last block, for the next ones to link to and for a restart to check. */
const bySettledRanges: Method = ({ tracker, reader, from, to, emit }) =>
  scan(tracker, reader, { from, to }, (piece) =>
    Effect.gen(function* () {
      const whole = yield* crossChecked(reader, piece)
      const pointers = piece.to < to ? [] : [{ number: to, hash: yield* confirmedHash(tracker, to) }]
      yield* emit({ ...whole, parent: undefined, pointers })
    }),
  )

const MOVED = Symbol("The chain moved while a range was read")

/**
 * A range names no branch, so a reply counts only once the node is seen to be on the view's branch after giving it.
 * If it is not, the fetch ends early, and its caller asks for the rest again.
 */
const byConfirmedRanges: Method = ({ tracker, reader, from, to, emit }) =>
  Effect.gen(function* () {
    if (from > Chain.height(tracker.view()) - tracker.tipDepth) yield* extendView(tracker, from)
    const { epoch } = tracker.view()
    let parent = from === 0 ? undefined : yield* canonicalHash(tracker, from - 1)
    const reading = scan(tracker, reader, { from, to }, (piece) =>
      Effect.gen(function* () {
        const whole = reader.block ? piece : yield* crossChecked(reader, piece)
        const hash = yield* confirmOn(tracker, piece.endpoint, piece.to).pipe(
          Effect.retry({ times: 3, schedule: Schedule.exponential("50 millis") }),
          Effect.orElseFail((): typeof MOVED => MOVED),
        )
        const view = tracker.view()
        const isOnBranch = whole.items.every(({ blockNumber, blockHash }, at) => {
          if (blockHash === whole.items[at - 1]?.blockHash) return true
          return (blockNumber === piece.to ? hash : (Chain.hashAt(view, blockNumber) ?? blockHash)) === blockHash
        })
        if (!isOnBranch || Chain.forkSince(view, epoch) < piece.to) return yield* Effect.fail<typeof MOVED>(MOVED)
        yield* emit({ ...whole, parent, pointers: [{ number: piece.to, hash }] })
        parent = hash
      }),
    )
    const message = `Blocks ${from} to ${to} may have changed while they were read. Reading them again.`
    yield* Effect.catchAll(reading, (error) =>
      error === MOVED ? Effect.zipRight(Effect.logInfo(message), Effect.sleep("500 millis")) : Effect.fail(error),
    )
  })

/** One step of fetching, which ends at `to`. It may emit less if the chain moves meanwhile. */
export interface Step<E> {
  readonly to: number
  readonly isByHash: boolean
  readonly run: Effect.Effect<void, E | LogsUnavailableError>
}

/** Chooses how to fetch the first blocks of a request. */
export const firstStep = <I extends Item, E>(request: Request<I, E>): Step<E> => {
  const { tracker, reader, from } = request
  const view = tracker.view()
  const step = (method: Method, limit: number): Step<E> => {
    const to = Math.min(request.to, limit)
    return { to, isByHash: method === byHash, run: method({ ...request, to }) }
  }
  const [settled, belowTip] = [Chain.settledHeight(view, tracker), Chain.height(view) - tracker.tipDepth]
  const isTrailing = request.to - from < MAX_TRAILING_BLOCKS && Chain.hashAt(view, from - 1) !== undefined
  if (reader.block && (from > belowTip || isTrailing)) return step(byHash, from + MAX_BLOCKS_BY_HASH - 1)
  if (from > belowTip) return step(byConfirmedRanges, request.to)
  return from <= settled ? step(bySettledRanges, Math.min(settled, belowTip)) : step(byConfirmedRanges, belowTip)
}

/** Fetches all the blocks of a request. The caller must interrupt it if a reorg reaches them. */
export const fetchAll = <I extends Item, E>(request: Request<I, E>): Effect.Effect<void, E | LogsUnavailableError> =>
  Effect.gen(function* () {
    let next = request.from
    const emit = (segment: Segment<I>): Effect.Effect<void, E> => {
      next = segment.to + 1
      return request.emit(segment)
    }
    while (next <= request.to) {
      const from = next
      yield* firstStep({ ...request, from, emit }).run
      if (next === from) yield* Effect.sleep("10 millis")
    }
  })
