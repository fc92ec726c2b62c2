/** Gets a whole, checked answer to a log query from one endpoint, and learns that endpoint's limits and quirks. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isTransient, RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import { readQuantity } from "../../shared/hex.js"
import { heights } from "../canonical.js"
import * as Sizing from "../fetch/rangeSizing.js"
import * as Chain from "../forkChoice.js"
import * as Header from "../header.js"
import type { Tracker } from "../tracker.js"
import * as Filter from "./filter.js"
import { fresh } from "./fresh.js"
import * as History from "./history.js"
import * as Lists from "./lists.js"
import * as Query from "./query.js"
import { diagnose, needsDiagnosis } from "./remedies.js"

/** Logs in chain order, each once, and the size of the replies that held them. */
export type Logs = Query.Logs

type Filters = ReadonlyArray<Filter.Filter>

/** The blocks in a row that an endpoint refused by height, and the other way in which it served the last of them. */
interface Detours {
  readonly count: number
  readonly height: number
  readonly refusal: RpcError
  readonly way: (reader: Reader, filters: Filters, where: Query.Where) => Effect.Effect<Logs, RpcError>
  /** When ranges are tried again. */
  readonly until: number
}

/** One endpoint as a source of logs. */
export interface Reader extends Lists.Target {
  readonly tracker: Tracker
  readonly history: History.History
  /** Its height, asked for after this Effect starts, or -1 if it does not say. */
  readonly height: Effect.Effect<number>
  /** Whether it fails a query for a block hash that it lacks. If not, an empty answer by hash proves nothing. */
  knowsHashes: boolean | undefined
  /** Queries by hash that failed as they do on nodes that lack the feature. Undefined once one has worked. */
  hashFailures: number | undefined
  /** When each workaround expires, so that a transient error does not slow the endpoint for good. */
  readonly until: Record<"shape" | "span" | "unmerged" | "lastResort", number>
  /** How often in a row the queries that start at a height have failed. Others may be served meanwhile. */
  readonly failures: Map<number, number>
  /** The error text that means "range too wide" here: it came twice for a range whose first block alone is served. */
  tooWide: string | undefined
  detours: Detours | undefined
}

/** How long a workaround is kept before the ordinary query is tried again. */
export const REMEDY_MILLIS = 60_000

/** The height that an endpoint last reported. */
const reported = (tracker: Tracker, endpoint: Endpoint): number =>
  tracker.view().votes.get(endpoint.name)?.header.number ?? -1

/** A reader that knows only what the user stated. */
export const make = (endpoint: Endpoint, tracker: Tracker): Reader => ({
  endpoint,
  tracker,
  history: History.make(endpoint, () => reported(tracker, endpoint)),
  height: fresh(
    endpoint
      .call({ method: "eth_blockNumber", params: [], decode: (raw) => Either.right(readQuantity(raw)) })
      .pipe(Effect.match({ onSuccess: ({ value }) => value ?? -1, onFailure: () => -1 })),
  ),
  caps: Sizing.initialCaps(endpoint.logLimits),
  honoured: { maxAddresses: 1, maxTopics: 1 },
  nullIsEmpty: undefined,
  knowsHashes: undefined,
  hashFailures: 0,
  until: { shape: 0, span: 0, unmerged: 0, lastResort: 0 },
  failures: new Map(),
  tooWide: undefined,
  detours: undefined,
})

const keepWorkaround = (reader: Reader, remedy: keyof Reader["until"]): Effect.Effect<void> =>
  Effect.map(Clock.currentTimeMillis, (now) => {
    reader.until[remedy] = now + REMEDY_MILLIS
  })

/** Lifts the caps that were found by trial, once their time is over. */
const expire = (reader: Reader, now: number): void => {
  const { until } = reader
  const { maxAddresses, maxTopics, narrowestRefused } = Sizing.initialCaps(reader.endpoint.logLimits)
  if (until.shape > 0 && until.shape <= now) {
    reader.caps = { ...reader.caps, maxAddresses, maxTopics }
    until.shape = 0
  }
  if (until.span > 0 && until.span <= now) {
    reader.caps = { ...reader.caps, narrowestRefused }
    reader.tooWide = undefined
    until.span = 0
  }
}

const reworded = (error: RpcError, reason: RpcError["reason"], suggestedRange?: RpcError["suggestedRange"]): RpcError =>
  new RpcError({ ...error, reason, suggestedRange })

/** Whether a range is wider than any that the endpoint has served. */
const isUntried = ({ caps }: Reader, where: Query.Where): boolean =>
  Sizing.spanOf(where) > Math.max(1, caps.widestServed)

/** A range that another endpoint took over is never served here, so the counts must be bounded. */
const MAX_FAILED_HEIGHTS = 1024

const countFailure = ({ failures }: Reader, height: number): void => {
  if (failures.size >= MAX_FAILED_HEIGHTS) failures.clear()
  failures.set(height, (failures.get(height) ?? 0) + 1)
}

const shouldDiagnose = (reader: Reader, error: RpcError, where: Query.Where): boolean =>
  needsDiagnosis(error, where, (reader.failures.get(where.from) ?? 0) > 1 || isUntried(reader, where))

/** The logs of some blocks in a shape that the endpoint takes. A range that must be smaller fails as one too big. */
const fitted = (reader: Reader, filters: Filters, where: Query.Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    expire(reader, yield* Clock.currentTimeMillis)
    const shape = { maxAddresses: reader.caps.maxAddresses, maxTopics: reader.caps.maxTopics }
    const ask = (isTrial: boolean) => Effect.either(Query.all(reader, filters, { ...where, isTrial }, shape))
    const narrowTo = (smaller: Filter.Shape): Effect.Effect<Logs, RpcError> => {
      reader.caps = { ...reader.caps, ...smaller }
      return Effect.zipRight(keepWorkaround(reader, "shape"), fitted(reader, filters, where))
    }
    const tooWide = (refusal: RpcError): Effect.Effect<never, RpcError> =>
      Effect.zipRight(keepWorkaround(reader, "span"), Effect.fail(reworded(refusal, "range-too-large")))
    let answer = yield* ask(reader.tooWide !== undefined && isUntried(reader, where))
    if (Either.isLeft(answer) && answer.left.detail === reader.tooWide && isUntried(reader, where)) {
      return yield* tooWide(answer.left)
    }
    if (Either.isLeft(answer)) countFailure(reader, where.from)
    if (Either.isLeft(answer) && shouldDiagnose(reader, answer.left, where)) {
      const refusal = answer.left
      const remedy = yield* diagnose(reader.endpoint, filters, shape, where, refusal)
      if (remedy === undefined) return yield* refusal
      if (remedy !== "as-it-is") return yield* narrowTo(remedy)
      answer = yield* ask(true)
      if (Either.isLeft(answer) && where.from < where.to && shouldDiagnose(reader, answer.left, where)) {
        if (!isUntried(reader, where)) return yield* reworded(answer.left, "too-many-results")
        if (answer.left.detail === refusal.detail) reader.tooWide = refusal.detail
        return yield* tooWide(answer.left)
      }
    }
    const logs = yield* answer
    reader.failures.delete(where.from)
    const smaller = yield* Lists.check(reader, filters, shape, where, logs)
    return smaller === undefined ? logs : yield* narrowTo(smaller)
  })

/** One block's logs from its receipts. An empty list of them counts only for a block without transactions. */
const byReceipts = (reader: Reader, filters: Filters, where: Query.Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const logs = yield* Query.fromReceipts(reader.endpoint, filters, { ...where, wanted: Filter.union(filters) })
    if (logs !== undefined) return logs
    const block = yield* History.outline(reader.endpoint, where.from)
    if (block?.isEmpty && block.hash === (where.blockHash ?? block.hash)) return { logs: [], bytes: 0 }
    return yield* Query.fault(reader.endpoint, "unknown", `it gives no receipts for block ${where.from}`)
  })

const byHash = (reader: Reader, filters: Filters, where: Query.Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const blockHash = (yield* History.outline(reader.endpoint, where.from))?.hash
    if (blockHash !== undefined && (yield* knowsHashes(reader)))
      return yield* fitted(reader, filters, { ...where, blockHash })
    return yield* Query.fault(reader.endpoint, "unknown", `it cannot be asked for block ${where.from} by hash`)
  })

/** So many blocks in a row that need another way show that the endpoint refuses every range. */
const DETOURS_IN_A_ROW = 3
/** Reading block by block is slow, so ranges are soon tried again. */
const BY_BLOCK = { millis: 2000, span: 16 }

/**
 * The logs of a range, with fallbacks. A block that the endpoint refuses by height is read by its hash, or else from
 * its receipts. If that gives only the first blocks, it fails as "too-many-results" and suggests those.
 */
const withFallbacks = (reader: Reader, filters: Filters, where: Query.Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const { from, to } = where
    const { detours } = reader
    if (
      detours !== undefined &&
      detours.count >= DETOURS_IN_A_ROW &&
      detours.until > (yield* Clock.currentTimeMillis)
    ) {
      if (Sizing.spanOf(where) > BY_BLOCK.span) {
        return yield* reworded(detours.refusal, "too-many-results", {
          fromBlock: from,
          toBlock: from + BY_BLOCK.span - 1,
        })
      }
      const one = (height: number) => detours.way(reader, filters, { from: height, to: height })
      return Query.merge(yield* Effect.forEach(heights(from, to), one, { concurrency: 4 }))
    }
    const answer = yield* Effect.either(fitted(reader, filters, where))
    if (Either.isRight(answer)) reader.detours = undefined
    if (Either.isRight(answer) || !shouldDiagnose(reader, answer.left, where)) return yield* answer
    const refusal = answer.left
    for (const way of [byHash, byReceipts]) {
      const logs = yield* Effect.either(way(reader, filters, { from, to: from }))
      if (Either.isLeft(logs)) continue
      // Wider ranges may have been refused for this block, and not for their width.
      if (reader.until.span > 0) reader.until.span = yield* Clock.currentTimeMillis
      const count = (reader.detours?.count ?? 0) + (reader.detours?.height === from ? 0 : 1)
      reader.detours = { way, refusal, count, height: from, until: (yield* Clock.currentTimeMillis) + BY_BLOCK.millis }
      return from === to ? logs.right : yield* reworded(refusal, "too-many-results", { fromBlock: from, toBlock: from })
    }
    return yield* refusal
  })

/**
 * Within this many blocks of the head, an answer with no log in its last block is checked against the node's height.
 */
const RECENT_BLOCKS = 1024
/** Within this many, it is also asked for a second time. */
const LATEST_BLOCKS = 256
/** Every node keeps the receipts of so many blocks. */
const KEPT_BLOCKS = 32

/**
 * Completes an answer that has no log in its last block. A node that has fallen back answers with what it has, so it
 * must be seen to have that block afterwards. Far below the head, the height that it last reported will do.
 */
const throughEnd = (reader: Reader, filters: Filters, to: number, answer: Logs, from: number) =>
  Effect.gen(function* () {
    const view = reader.tracker.view()
    const depth = Chain.height(view) - to
    const last = reported(reader.tracker, reader.endpoint)
    let height = depth > RECENT_BLOCKS + reader.tracker.tipDepth && last >= to ? last : yield* reader.height
    // Some gateways give a height that trails the blocks which they serve.
    if (height < to) height = (yield* Header.byTag(reader.endpoint, "latest"))?.number ?? -1
    if (height < to) {
      return yield* Header.notAvailable(reader.endpoint, "eth_getLogs", `it fell back to block ${height}, below ${to}`)
    }
    // The node may have caught up between its answer and the look at its height.
    return depth > LATEST_BLOCKS ? answer : Query.merge([answer, yield* withFallbacks(reader, filters, { from, to })])
  })

/**
 * Fails if the endpoint has pruned the start of a range that it has just answered. Blocks at the tip need no check,
 * unless it is known to prune: the height that it last reported may be long past.
 */
const vouch = (reader: Reader, range: Sizing.Range, firstLog: number | undefined): Effect.Effect<void, RpcError> => {
  const head = Math.max(reported(reader.tracker, reader.endpoint), Chain.height(reader.tracker.view()))
  const isOld = range.from <= head - Math.min(KEPT_BLOCKS, reader.tracker.tipDepth / 2)
  return isOld || reader.history.floor() > 0 ? reader.history.vouch(range, firstLog) : Effect.void
}

/** The logs of a range that the endpoint is known to have had, from end to end. It may hold more than the filters pass. */
export const range = (
  reader: Reader,
  filters: Filters,
  { from, to }: Sizing.Range,
  beforeParsing?: Effect.Effect<unknown>,
): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const answer = yield* withFallbacks(reader, filters, { from, to, beforeParsing })
    if (filters.length === 0) return answer
    const silentFrom = (answer.logs.at(-1)?.blockNumber ?? from - 1) + 1
    return yield* Effect.zipLeft(
      silentFrom <= to ? throughEnd(reader, filters, to, answer, silentFrom) : Effect.succeed(answer),
      vouch(reader, { from, to }, answer.logs[0]?.blockNumber),
      { concurrent: true },
    )
  })

const UNUSED_HASH = `0x${"c4a1".repeat(16)}`
const MAX_HASH_FAILURES = 6
const PROBES = 4

/** Asks for a block that cannot exist. An error that does not say so is believed only if it comes every time. */
const knowsHashes = (reader: Reader): Effect.Effect<boolean, RpcError> =>
  Effect.gen(function* () {
    const params = [{ address: Query.UNUSED_ADDRESS, blockHash: UNUSED_HASH }]
    const decode = Query.decodeWithin({ from: 0, to: Number.POSITIVE_INFINITY })
    for (let asked = 1; reader.knowsHashes === undefined; asked++) {
      const probe = yield* Effect.either(reader.endpoint.call({ method: "eth_getLogs", params, decode }))
      if (Either.isRight(probe)) reader.knowsHashes = false
      else if (isTransient(probe.left)) return yield* probe.left
      else if (probe.left.reason === "block-not-available-yet" || asked === PROBES) reader.knowsHashes = true
    }
    return reader.knowsHashes
  })

/**
 * The logs of exactly this block: by its hash, or else by its height between two looks at which block is there. With
 * `lastResort`, a refusal by hash is followed by a try at the block's receipts, and then by its height.
 */
export const block = (
  reader: Reader,
  filter: Filter.Filter,
  header: Header.Header,
  lastResort: boolean,
): Effect.Effect<Logs, RpcError> => {
  const where = { from: header.number, to: header.number }
  const exact = { ...where, blockHash: header.hash }
  const elsewhere = () => Header.notAvailable(reader.endpoint, "eth_getLogs", `its block ${header.number} is not ours`)
  const isOfBlock = ({ logs }: Logs): boolean => logs.every((log) => log.blockHash === header.hash)

  const byHeight = Effect.gen(function* () {
    const confirm = Effect.filterOrFail(
      Header.byNumber(reader.endpoint, header.number),
      (found) => found?.hash === header.hash,
      elsewhere,
    )
    yield* confirm
    const answer = yield* fitted(reader, [filter], where)
    if (!isOfBlock(answer)) return yield* elsewhere()
    if (answer.logs.length > 0) return answer
    yield* confirm
    // After a long wait for its turn, the block may be old enough to be pruned.
    yield* vouch(reader, where, undefined)
    return answer
  })
  const receipts = Effect.filterOrFail(byReceipts(reader, [filter], exact), isOfBlock, elsewhere)

  const plainly = Effect.gen(function* () {
    if (reader.knowsHashes === false) return yield* byHeight
    const answer = yield* Effect.either(fitted(reader, [filter], exact))
    if (Either.isRight(answer)) {
      reader.hashFailures = undefined
      if (!isOfBlock(answer.right)) return yield* elsewhere()
      if (answer.right.logs.length > 0) reader.history.held()
      if (answer.right.logs.length > 0 || (yield* knowsHashes(reader))) return answer.right
    } else if (answer.left.reason === "malformed-reply") {
      // A node that ignores the hash answers with the logs of some other block.
      if (yield* knowsHashes(reader)) return yield* answer.left
    } else {
      if (!Query.lacksMethod(answer.left) || reader.hashFailures === undefined) return yield* answer.left
      if (++reader.hashFailures < MAX_HASH_FAILURES) return yield* answer.left
    }
    return yield* byHeight
  })

  const otherwise = (error: RpcError): Effect.Effect<Logs, RpcError> =>
    receipts.pipe(
      Effect.catchIf(Query.lacksMethod, () => byHeight),
      Effect.mapError(() => error),
      Effect.zipLeft(keepWorkaround(reader, "lastResort")),
    )
  return lastResort ? Effect.catchIf(plainly, (error) => needsDiagnosis(error, exact, true), otherwise) : plainly
}
