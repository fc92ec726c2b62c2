/**
 * Which old blocks an endpoint has receipts for. A node that prunes receipts keeps its headers, and may answer `[]`
 * for the logs of those blocks. Pruning goes from the oldest block up, so one block with receipts vouches for all above.
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isTransient, type RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import { type Hex, readHex, readQuantity, toQuantity } from "../../shared/hex.js"
import { heights } from "../canonical.js"
import type { Range } from "../fetch/rangeSizing.js"
import { fault, trial } from "./query.js"

/** What a block's header says about its receipts. */
export interface Outline {
  readonly hash: Hex
  /** Undefined if it has no transactions. */
  readonly firstTransaction: Hex | undefined
  /** Whether it lists its transactions, and has none. */
  readonly isEmpty: boolean
  /** Whether its bloom shows logs. A full bloom shows nothing: some chains give one to every block. */
  readonly hasLogs: boolean
}

/** The block at a height, if the node has one there. */
export const outline = (endpoint: Endpoint, height: number): Effect.Effect<Outline | undefined, RpcError> => {
  const decode = (result: unknown): Either.Either<Outline | undefined, string> => {
    if (result === null) return Either.right(undefined)
    const { number, hash: rawHash, transactions, logsBloom } = (result ?? {}) as Record<string, unknown>
    const hash = readHex(rawHash, 66)
    if (hash === undefined) return Either.left("a block's hash is malformed")
    if (readQuantity(number) !== height) return Either.right(undefined)
    return Either.right({
      hash,
      firstTransaction: Array.isArray(transactions) ? readHex(transactions[0], 66) : undefined,
      isEmpty: Array.isArray(transactions) && transactions.length === 0,
      hasLogs: !/^0x(0*|f*)$/.test(readHex(logsBloom) ?? "0x"),
    })
  }
  const call = endpoint.call({ method: "eth_getBlockByNumber", params: [toQuantity(height), false], decode })
  return Effect.map(call, ({ value }) => value)
}

/**
 * What one block shows. Most nodes serve an "empty" block alike whether they have pruned it or not. Some refuse it, or
 * lack its header: it is "gone", and on such a node an empty block that is served has not been pruned.
 */
type Sign = "holds" | "lacks" | "gone" | "empty" | "unknown"

const isMissing = (sign: Sign | undefined): boolean => sign === "lacks" || sign === "gone"

const isGone = ({ reason }: RpcError): boolean => reason === "history-pruned" || reason === "block-not-available-yet"

/** A call's answer or its lasting refusal. It fails only while the endpoint is out of reach or busy. */
const settle = <A>(call: Effect.Effect<A, RpcError>): Effect.Effect<Either.Either<A, RpcError>, RpcError> =>
  call.pipe(
    Effect.retry({ times: 3, while: ({ reason }) => reason === "unknown" || reason === "malformed-reply" }),
    Effect.either,
    Effect.tap((answer) =>
      Either.isLeft(answer) && isTransient(answer.left) && answer.left.reason !== "malformed-reply"
        ? Effect.fail(answer.left)
        : Effect.void,
    ),
  )

/** Heights in a row that a chain may skip, and one more. */
const PAST_SKIPPED = 33

/** Whether the endpoint has one block's receipts. Without `thorough`, an empty block costs only its header. */
const look = (endpoint: Endpoint, height: number, thorough: boolean): Effect.Effect<Sign, RpcError> =>
  Effect.gen(function* () {
    const header = yield* settle(outline(endpoint, height))
    if (Either.isLeft(header)) return "unknown"
    const block = header.right
    if (block === undefined) {
      if (!thorough) return "unknown"
      const later = yield* Effect.forEach([1, 2, PAST_SKIPPED], (by) => settle(outline(endpoint, height + by)))
      return later.every((one) => Either.isRight(one) && one.right === undefined) ? "gone" : "unknown"
    }
    if (block.isEmpty && !thorough) return "empty"

    // Receipts are only one of the ways to tell, so a node that hangs or chokes on them is still asked for logs.
    const ask = (method: string, id: Hex): Effect.Effect<unknown> =>
      endpoint.call({ method, params: [id], decode: Either.right, timeoutMillis: 5000 }).pipe(
        Effect.map(({ value }) => value),
        Effect.orElseSucceed(() => undefined),
      )
    const receipts = yield* ask("eth_getBlockReceipts", block.hash)
    if (Array.isArray(receipts) && receipts.some((one) => readHex(one?.blockHash, 66) === block.hash)) return "holds"
    if (Array.isArray(receipts) && block.isEmpty) return "empty"

    const logs = yield* settle(trial(endpoint, {}, { from: height, to: height, blockHash: block.hash }))
    if (Either.isRight(logs) && logs.right.length > 0) return "holds"
    if (block.isEmpty && Either.isLeft(logs)) return isGone(logs.left) ? "gone" : "unknown"
    if (block.isEmpty) return receipts === null ? "unknown" : "empty"
    const receipt = block.firstTransaction && (yield* ask("eth_getTransactionReceipt", block.firstTransaction))
    if (readHex((receipt as { readonly blockHash?: unknown } | null)?.blockHash, 66) === block.hash) return "holds"
    if (Either.isLeft(logs) && isGone(logs.left)) return "lacks"
    if (receipts === null && receipt === null) return "lacks"
    if (!block.hasLogs) return receipts === null ? "lacks" : "unknown"
    const byHeight = Either.isRight(logs) ? logs : yield* settle(trial(endpoint, {}, { from: height, to: height }))
    if (Either.isLeft(byHeight)) return receipts === null || receipt === null ? "lacks" : "unknown"
    return byHeight.right.length > 0 ? "holds" : "lacks"
  })

/** Heights from `from` towards `to`, both included, ever further apart. */
const spread = (from: number, to: number): ReadonlyArray<number> => {
  const offsets = [0]
  for (let by = 1; by < Math.abs(to - from); by = Math.max(by + 1, by * 3)) offsets.push(by)
  return [...new Set([...offsets.map((by) => from + by * Math.sign(to - from)), to])]
}

interface Finding {
  readonly height: number
  readonly sign: Sign
}

const tells = (sign: Sign): boolean => sign === "holds" || isMissing(sign)

/** The first of some blocks that gives a wanted sign. With `thorough`, the very first gets a thorough look. */
const firstSign = (
  endpoint: Endpoint,
  blocks: ReadonlyArray<number>,
  wanted: (sign: Sign) => boolean = tells,
  thorough = true,
): Effect.Effect<Finding | undefined, RpcError> =>
  Effect.gen(function* () {
    for (let at = 0, count = thorough ? 1 : 64; at < blocks.length; at += count, count = Math.min(count * 8, 64)) {
      const found = yield* Effect.forEach(
        blocks.slice(at, at + count),
        (height) => Effect.map(look(endpoint, height, thorough && at === 0), (sign) => ({ height, sign })),
        { concurrency: "unbounded" },
      )
      const first = found.find(({ sign }) => wanted(sign))
      if (first !== undefined) return first
    }
    return undefined
  })

/**
 * The oldest block seen to have receipts, above one that is missing them. Undefined if no later block is served either:
 * such a node hides all its receipts, or is behind, which is not pruning. `likely` are blocks that may hold some.
 */
const floorAbove = (
  endpoint: Endpoint,
  missing: Finding,
  head: number,
  likely: ReadonlyArray<number>,
): Effect.Effect<number | undefined, RpcError> =>
  Effect.gen(function* () {
    const above = [...likely, ...spread(head, missing.height)].filter((height) => height > missing.height)
    const held =
      (yield* firstSign(endpoint, above, (sign) => sign === "holds")) ??
      (yield* firstSign(endpoint, head > missing.height ? [head] : [], (sign) => sign === "empty"))
    if (held === undefined) return undefined
    let [low, high, emptyTells] = [missing.height, held.height, missing.sign === "gone"]
    while (high - low > 1) {
      const middle = Math.floor((low + high) / 2)
      const found = yield* firstSign(
        endpoint,
        spread(middle, high - 1),
        (sign) => tells(sign) || (emptyTells && sign === "empty"),
      )
      emptyTells ||= found?.sign === "gone"
      if (found === undefined || isMissing(found.sign)) low = found?.height ?? middle
      else high = found.height
    }
    return high
  })

/** How far below the head a block with logs is looked for, to compare the ways of asking for them. */
const RECENT = 32

/**
 * Whether the endpoint may hide the receipts of all its blocks, and still serve their logs by height. Then missing
 * receipts say nothing of pruning. It takes a block that shows just that, or a node that cannot be asked.
 */
const hidesReceipts = (
  endpoint: Endpoint,
  missing: number,
  firstLog: number | undefined,
  head: number,
): Effect.Effect<boolean, RpcError> =>
  Effect.gen(function* () {
    const anyLog = (from: number, to = from) =>
      Effect.map(
        settle(trial(endpoint, {}, { from, to })),
        Either.map((logs) => logs.at(-1)?.blockNumber),
      )
    const there = yield* anyLog(missing)
    if (Either.isLeft(there) ? !isGone(there.left) : there.right !== undefined) return true
    const sample = firstLog ?? Either.getOrUndefined(yield* anyLog(Math.max(missing, head - RECENT), head))
    if (sample === undefined || !isMissing(yield* look(endpoint, sample, true))) return false
    // A pruning node may have dropped that block since it gave its logs.
    return Either.getOrUndefined(yield* anyLog(sample)) !== undefined
  })

/** How many empty blocks in a row are looked through: on any node, and on one that is seen to prune further down. */
const EMPTY_RUN = { usual: 64, pruning: 256 }

/**
 * The nearest block that shows whether the endpoint has receipts for `silent`, the blocks for which it gave no logs.
 */
const survey = (endpoint: Endpoint, silent: Range, head: number): Effect.Effect<Finding | undefined, RpcError> =>
  Effect.gen(function* () {
    const { from } = silent
    const first = yield* firstSign(endpoint, [from])
    if (first !== undefined) return first
    const sample = (to: number) => firstSign(endpoint, spread(from, to).slice(1), tells, false)
    const [above, below] = yield* Effect.all([sample(head), sample(1)], { concurrency: 2 })
    if (above !== undefined && (isMissing(above.sign) || above.height <= from + 1)) return above
    // The blocks between `from` and the one found above were only sampled, so the floor may lie among them.
    if (below?.sign === "holds") return below
    const last = Math.min(silent.to, above?.height ?? head, from + (below ? EMPTY_RUN.pruning : EMPTY_RUN.usual))
    return (yield* firstSign(endpoint, heights(from + 2, last), tells, false)) ?? above
  })

/** The oldest block from `from` on that the endpoint has receipts for. It is `from` unless some are seen to be missing. */
export const oldest = (endpoint: Endpoint, from: number, head: number): Effect.Effect<number, RpcError> =>
  Effect.gen(function* () {
    const found = yield* survey(endpoint, { from: Math.max(from, Math.min(1, head)), to: head }, head)
    return (found && isMissing(found.sign) ? yield* floorAbove(endpoint, found, head, []) : undefined) ?? from
  })

/** What is known of one endpoint's receipts. */
export interface History {
  /** The oldest block with receipts, as last found. It is 0 until the endpoint is seen to prune. */
  readonly floor: () => number
  /** Notes that it has given a block's logs by hash, so that it does not hide the receipts of every block. */
  readonly held: () => void
  /**
   * Fails as "history-pruned" unless the endpoint has the receipts of the blocks for which it has just given no logs:
   * those of a range below `firstLog`, the height of its first log. What it has after its answer, it had during it.
   */
  readonly vouch: (range: Range, firstLog: number | undefined) => Effect.Effect<void, RpcError>
}

/** How long the result of a search for pruned blocks (a survey) is reused. */
const REUSE_MILLIS = 30_000
/** While a survey is reused, a pruning node drops fewer blocks than this. */
const MARGIN = 128

/** The `nth` survey found nothing missing from the height `from` on. */
interface Pass {
  readonly from: number
  /** Whether a block at or below `from` showed it. Where none could tell, asking again soon would not tell either. */
  readonly isProven: boolean
  readonly nth: number
  readonly at: number
}

/** Knows nothing yet, and asks only when an answer needs it. `headOf` gives the endpoint's last reported height. */
export const make = (endpoint: Endpoint, headOf: () => number): History => {
  const lock = Effect.unsafeMakeSemaphore(1)
  let [floor, surveys, longestSilence] = [0, 0, 0]
  /** The lowest block that it has been seen to hold receipts for. One look at it renews a survey. */
  let lowestHeld = Number.POSITIVE_INFINITY
  let passed: Pass | undefined
  let hasHeld = false

  /**
   * Whether the last survey can be reused: the node is not known to prune, and such a stretch without logs is usual.
   */
  const canReuseSurvey = ({ from, to }: Range, now: number): boolean =>
    passed !== undefined &&
    floor === 0 &&
    now - passed.at < REUSE_MILLIS &&
    to - from < 4 * longestSilence &&
    from >= passed.from + (passed.isProven && passed.from > 1 ? MARGIN : 0)

  const examine = (silent: Range, firstLog: number | undefined): Effect.Effect<void, RpcError> =>
    Effect.gen(function* () {
      const [nth, head] = [++surveys, Math.max(headOf(), silent.from)]
      const renewed = lowestHeld <= silent.from ? yield* firstSign(endpoint, [lowestHeld]) : undefined
      if (lowestHeld <= silent.from && renewed?.sign !== "holds") lowestHeld = Number.POSITIVE_INFINITY
      const found = renewed?.sign === "holds" ? renewed : yield* survey(endpoint, silent, head)
      // A node that has fallen back meanwhile cannot show the blocks that would tell.
      const stillHasHead = Effect.filterOrFail(
        outline(endpoint, head),
        (block) => block !== undefined,
        () => fault(endpoint, "block-not-available-yet", `it fell back below block ${head}`),
      )
      if (found === undefined || found.sign === "gone") yield* stillHasHead
      if (found !== undefined && isMissing(found.sign)) {
        const isKnown = floor > found.height && !isMissing(yield* look(endpoint, floor, true))
        let above = isKnown ? floor : yield* floorAbove(endpoint, found, head, firstLog ? [firstLog] : [])
        // During a slow survey, the floor may have passed the head that it began with.
        if (above === undefined && headOf() > head) above = yield* floorAbove(endpoint, found, headOf(), [])
        if (above === undefined) yield* stillHasHead
        // Where no later block shows a floor, only a node that is seen to hide all its receipts is believed.
        if (
          above !== undefined ||
          floor > 0 ||
          hasHeld ||
          !(yield* hidesReceipts(endpoint, found.height, firstLog, head))
        ) {
          floor = above ?? Math.max(floor, found.height + 1)
          passed = undefined
          const detail = `it has no receipts for block ${found.height}, and gives no logs for it. Its receipts begin at block ${floor}`
          return yield* fault(endpoint, "history-pruned", detail)
        }
      }
      if (found?.sign === "holds") lowestHeld = Math.min(lowestHeld, found.height)
      if (found?.sign === "holds") floor = Math.min(floor, found.height)
      const isProven = found?.sign === "holds" && found.height <= silent.from + 1
      const from = isProven ? Math.min(found.height, silent.from) : silent.from
      longestSilence = Math.max(longestSilence, silent.to - silent.from + 1, found === undefined ? EMPTY_RUN.usual : 0)
      passed = { from, isProven, nth, at: yield* Clock.currentTimeMillis }
    })

  const vouch: History["vouch"] = (range, firstLog) =>
    Effect.flatMap(Clock.currentTimeMillis, (now) => {
      // An answer can be made of several replies, between which a pruning node may drop the block of the first log.
      const silent = {
        from: Math.max(1, range.from),
        to: firstLog === undefined ? range.to : firstLog - (floor > 0 ? 0 : 1),
      }
      lowestHeld = Math.min(lowestHeld, firstLog ?? lowestHeld)
      if (silent.to < silent.from || canReuseSurvey(silent, now)) return Effect.void
      const answeredAfter = surveys
      const isCovered = (): boolean =>
        (passed !== undefined && passed.nth > answeredAfter && passed.from <= silent.from) ||
        canReuseSurvey(silent, now)
      return lock.withPermits(1)(Effect.suspend(() => (isCovered() ? Effect.void : examine(silent, firstLog))))
    })

  const held = (): void => {
    hasHeld = true
  }

  return { floor: () => floor, held, vouch }
}
