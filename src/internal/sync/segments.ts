/**
 * Turns blocks into segments, each depth in its own way: by hash near the head, by ranges tied to block hashes further
 * back, and by plain ranges where no reorg reaches.
 */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { canonicalHash, confirmedHash, confirmOn, extendView } from "../chain/canonical.js"
import type { LogsUnavailableError } from "../chain/fetch/error.js"
import { type Piece, scan } from "../chain/fetch/rangeScan.js"
import type { Range } from "../chain/fetch/rangeSizing.js"
import * as Chain from "../chain/forkChoice.js"
import * as Filter from "../chain/logs/filter.js"
import type { Endpoint } from "../rpc/types.js"
import { ordered } from "../shared/log.js"
import type { Segment } from "./feed.js"
import type * as Interest from "./interest.js"
import type { Open } from "./sync.js"
import { memoryOf, missingFrom } from "./witnesses.js"

/** Blocks to fetch, and where their segments go. */
export interface Request extends Range {
  readonly query: (range: Range) => Interest.Query
  readonly emit: (segment: Segment) => Effect.Effect<void>
}

type Fetching = Effect.Effect<void, LogsUnavailableError>

const MAX_BLOCKS_BY_HASH = 32
/** A listener that trails by a long margin still shares fetches by hash, unless it is further behind than this. */
const MAX_TRAILING_BLOCKS = 8

const byHash = (sync: Open, request: Request): Fetching =>
  Effect.gen(function* () {
    const { tracker, tip } = sync.chain
    const { from, to } = request
    yield* extendView(tracker, from)
    const view = tracker.view()
    const [parent, hash] = [Chain.hashAt(view, from - 1), Chain.hashAt(view, to)]
    if (parent === undefined || hash === undefined) return
    const headers = view.headers.filter((header) => header.number >= from && header.number <= to)
    const { filters, asked } = request.query(request)
    const blocks = yield* Effect.forEach(headers, (header) => tip.logsOf(header, filters), {
      concurrency: headers.length === 1 ? 1 : 16,
    })
    const all = blocks.flatMap((block) => block.logs)
    const logs = all.filter((log) => filters.some((filter) => Filter.matches(filter, log)))
    const bytes = (blocks.reduce((sum, block) => sum + block.bytes, 0) * logs.length) / Math.max(1, all.length)
    const anchors = [...headers.map(({ number, hash }) => ({ number, hash })), { number: to, hash }]
    yield* request.emit({ from, to, logs, bytes, parent, anchors, asked, crosschecked: false })
  })

const byRanges = <E>(
  sync: Open,
  request: Request,
  crosschecked: boolean,
  emit: (segment: Segment, source: Endpoint) => Effect.Effect<void, E>,
): Effect.Effect<void, E | LogsUnavailableError> => {
  const { settings, chain } = sync
  const audits = settings.kind === "crosschecker"
  const onPiece = (piece: Piece<Interest.Query>): Effect.Effect<void, E> =>
    Effect.gen(function* () {
      const { from, to, bytes, query } = piece
      const known = { logs: piece.logs, from: piece.endpoint }
      const missing = (crosschecked && (yield* missingFrom(sync, known, { from, to }, query))) || []
      const logs = missing.length === 0 ? piece.logs : ordered([...piece.logs, ...missing])
      const found = missing.length === 0 ? undefined : new Set(missing)
      yield* emit(
        { from, to, logs, bytes, parent: undefined, anchors: [], asked: query.asked, crosschecked, found },
        piece.endpoint,
      )
    })
  return scan(
    chain.tracker,
    chain.readerOf,
    {
      ...request,
      memory: memoryOf(sync),
      endpoints: audits ? sync.witnesses : chain.tracker.pool.endpoints,
      chunkSize: audits ? settings.crosscheck?.batchBlocks : settings.chunkSize,
      sleepMillis: audits ? settings.crosscheck?.sleepMillis : settings.chunkSleepMillis,
    },
    onPiece,
  )
}

/** The last segment gets the hash of its last block, for the next ones to link to and for a restart to check. */
const settled = (sync: Open, request: Request): Fetching =>
  byRanges(sync, request, sync.settings.crosscheck !== undefined, (segment) =>
    segment.to < request.to
      ? request.emit(segment)
      : Effect.flatMap(confirmedHash(sync.chain.tracker, segment.to), (hash) =>
          request.emit({ ...segment, anchors: [{ number: segment.to, hash }] }),
        ),
  )

/**
 * A range names no branch, so a reply counts only once the node is seen to be on the view's branch after giving it.
 * If it is not, the blocks are read again.
 */
const anchored = (sync: Open, request: Request): Fetching =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { epoch } = tracker.view()
    let parent = request.from === 0 ? undefined : yield* canonicalHash(tracker, request.from - 1)
    const onSegment = (segment: Segment, source: Endpoint): Effect.Effect<void, "moved"> =>
      Effect.gen(function* () {
        const hash = yield* confirmOn(tracker, source, segment.to).pipe(
          Effect.retry({ times: 3, schedule: Schedule.exponential("50 millis") }),
          Effect.orElseFail(() => "moved" as const),
        )
        const view = tracker.view()
        const isOnBranch = segment.logs.every((log) => {
          const expected = log.blockNumber === segment.to ? hash : Chain.hashAt(view, log.blockNumber)
          return expected === undefined || expected === log.blockHash
        })
        if (!isOnBranch || Chain.forkSince(view, epoch) < segment.to) return yield* Effect.fail("moved" as const)
        yield* request.emit({ ...segment, parent, anchors: [{ number: segment.to, hash }] })
        parent = hash
      })
    const again = Effect.zipRight(
      Effect.logInfo(
        `Blocks ${request.from} to ${request.to} may have changed while they were read. Reading them again.`,
      ),
      Effect.sleep("500 millis"),
    )
    const reading = byRanges(sync, request, sync.settings.kind === "crosschecker", onSegment)
    yield* Effect.catchIf(
      reading,
      (error): error is "moved" => error === "moved",
      () => again,
    )
  })

/** One step of fetching, which ends at `to`. It may emit less if the chain moves meanwhile. */
export interface Step {
  readonly to: number
  readonly atTip: boolean
  readonly run: Fetching
}

/** Chooses how to fetch the first blocks of a request. */
export const firstStep = (sync: Open, request: Request): Step => {
  const { tracker } = sync.chain
  const view = tracker.view()
  const { from } = request
  const step = (how: typeof byHash, limit: number): Step => {
    const to = Math.min(request.to, limit)
    return { to, atTip: how === byHash, run: how(sync, { ...request, to }) }
  }
  const [settledHeight, belowTip] = [Chain.settledHeight(view, tracker), Chain.height(view) - tracker.tipDepth]
  const isNear = from > belowTip
  if (sync.settings.kind === "crosschecker") {
    if (from <= Math.min(settledHeight, belowTip)) return step(settled, Math.min(settledHeight, belowTip))
    if (!isNear) return step(anchored, belowTip)
    return step(
      (_, near) =>
        Effect.zipRight(
          extendView(tracker, from),
          Effect.suspend(() => anchored(sync, near)),
        ),
      request.to,
    )
  }
  const isTrailing = request.to - from < MAX_TRAILING_BLOCKS && Chain.hashAt(view, from - 1) !== undefined
  if (isNear || isTrailing) return step(byHash, from + MAX_BLOCKS_BY_HASH - 1)
  return from <= settledHeight ? step(settled, Math.min(settledHeight, belowTip)) : step(anchored, belowTip)
}
