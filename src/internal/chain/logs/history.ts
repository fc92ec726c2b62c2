/**
 * Which old blocks an endpoint has receipts for. A node that prunes receipts keeps its headers, and may answer `[]`
 * for the logs of those blocks. Pruning goes from the oldest block up, so one block with receipts vouches for all above.
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { type Hex, readHex, readQuantity, toQuantity } from "../../log.js"
import { isPassing, type RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import { fault, trial } from "./query.js"
import type { Range } from "./sizing.js"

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

/** "unknown" is a block that cannot tell, such as an empty one. */
type Sign = "holds" | "lacks" | "unknown"

const isGone = ({ reason }: RpcError): boolean => reason === "history-pruned" || reason === "block-not-available-yet"

/** A call's answer or its lasting refusal. It fails only while the endpoint is out of reach or busy. */
const settle = <A>(call: Effect.Effect<A, RpcError>): Effect.Effect<Either.Either<A, RpcError>, RpcError> =>
  call.pipe(
    Effect.retry({ times: 3, while: ({ reason }) => reason === "unknown" || reason === "malformed-reply" }),
    Effect.either,
    Effect.tap((answer) =>
      Either.isLeft(answer) && isPassing(answer.left) && answer.left.reason !== "malformed-reply"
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
      return later.every((one) => Either.isRight(one) && one.right === undefined) ? "lacks" : "unknown"
    }
    if (block.isEmpty && !block.hasLogs && !thorough) return "unknown"

    // Receipts are only one of the ways to tell, so a node that hangs or chokes on them is still asked for logs.
    const ask = (method: string, id: Hex): Effect.Effect<unknown> =>
      endpoint.call({ method, params: [id], decode: Either.right, timeoutMillis: 5000 }).pipe(
        Effect.map(({ value }) => value),
        Effect.orElseSucceed(() => undefined),
      )
    const receipts = yield* ask("eth_getBlockReceipts", block.hash)
    if (Array.isArray(receipts) && receipts.some((one) => readHex(one?.blockHash, 66) === block.hash)) return "holds"
    if (Array.isArray(receipts) && block.isEmpty && !block.hasLogs) return "unknown"

    const logs = yield* settle(trial(endpoint, {}, { from: height, to: height, blockHash: block.hash }))
    if (Either.isRight(logs) && logs.right.length > 0) return "holds"
    const receipt = block.firstTransaction && (yield* ask("eth_getTransactionReceipt", block.firstTransaction))
    if (readHex((receipt as { readonly blockHash?: unknown } | null)?.blockHash, 66) === block.hash) return "holds"
    if (Either.isLeft(logs) && isGone(logs.left)) return "lacks"
    if (receipts === null && receipt === null) return "lacks"
    if (!block.hasLogs) return receipts === null && !block.isEmpty ? "lacks" : "unknown"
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

/** The first of some blocks that gives a wanted sign. The very first is looked at alone and thoroughly. */
const firstSign = (
  endpoint: Endpoint,
  heights: ReadonlyArray<number>,
  wanted: (sign: Sign) => boolean = (sign) => sign !== "unknown",
): Effect.Effect<Finding | undefined, RpcError> =>
  Effect.gen(function* () {
    for (let at = 0, count = 1; at < heights.length; at += count, count = Math.min(count * 2, 16)) {
      const found = yield* Effect.forEach(
        heights.slice(at, at + count),
        (height) => Effect.map(look(endpoint, height, at === 0), (sign) => ({ height, sign })),
        { concurrency: "unbounded" },
      )
      const first = found.find(({ sign }) => wanted(sign))
      if (first !== undefined) return first
    }
    return undefined
  })

/**
 * The oldest block seen to have receipts, above one that lacks them. Undefined if no block up to the head has any: such
 * a node does not show its receipts, or is behind, which is not pruning.
 */
const floorAbove = (endpoint: Endpoint, lacking: number, head: number): Effect.Effect<number | undefined, RpcError> =>
  Effect.gen(function* () {
    const held = yield* firstSign(endpoint, spread(head, lacking), (sign) => sign === "holds")
    if (held === undefined || held.height <= lacking) return undefined
    let [low, high] = [lacking, held.height]
    while (high - low > 1) {
      const middle = (low + high) >>> 1
      const found = yield* firstSign(endpoint, spread(middle, high - 1))
      if (found?.sign === "holds") high = found.height
      else low = found?.height ?? middle
    }
    return high
  })

/** How many blocks in a row are looked at on a node that prunes, to get past empty ones. */
const MAX_EMPTY_RUN = 256

/** The nearest block that tells whether the endpoint has the receipts from a height on. */
const survey = (endpoint: Endpoint, from: number, head: number): Effect.Effect<Finding | undefined, RpcError> =>
  Effect.gen(function* () {
    const above = yield* firstSign(endpoint, spread(from, head))
    if (above?.sign === "lacks" || (above !== undefined && above.height <= from + 1)) return above
    // The blocks between `from` and the one found were only sampled, so the floor may lie among them.
    const below = from > 1 ? yield* firstSign(endpoint, spread(from - 1, 1)) : undefined
    if (below?.sign !== "lacks") return below ?? above
    const length = Math.min(MAX_EMPTY_RUN, (above?.height ?? head) - from + 1)
    const run = Array.from({ length }, (_, by) => from + by)
    return (yield* firstSign(endpoint, run)) ?? above
  })

/** The oldest block from `from` on that the endpoint has receipts for. It is `from` unless some are seen to be gone. */
export const oldest = (endpoint: Endpoint, from: number, head: number): Effect.Effect<number, RpcError> =>
  Effect.gen(function* () {
    const found = yield* survey(endpoint, Math.max(from, Math.min(1, head)), head)
    return (found?.sign === "lacks" ? yield* floorAbove(endpoint, found.height, head) : undefined) ?? from
  })

/** What is known of one endpoint's receipts. */
export interface History {
  /** The oldest block with receipts, as last found. It is 0 until the endpoint is seen to prune. */
  readonly floor: () => number
  /**
   * Fails as "history-pruned" unless the endpoint has the receipts of blocks for which it has just given no logs. The
   * floor only moves up, so what it has after its answer it had during it.
   */
  readonly vouch: (silent: Range, head: number) => Effect.Effect<void, RpcError>
}

/** How long a survey stands for later answers. */
const STANDS_MILLIS = 30_000
/** A floor that keeps pace with the chain rises by fewer blocks than this while a survey stands. */
const MARGIN = 128

/** Knows nothing yet, and asks only when an answer needs it. */
export const make = (endpoint: Endpoint): History => {
  const lock = Effect.unsafeMakeSemaphore(1)
  let [floor, surveys, longestSilence] = [0, 0, 0]
  /** The last survey that found nothing missing. `lowest` is the lowest start that has passed since the floor moved. */
  let passed: { readonly from: number; readonly lowest: number; readonly nth: number; readonly at: number } | undefined

  /** Whether an earlier survey will do: the node is not known to prune, and this silence is nothing unusual. */
  const stands = ({ from, to }: Range, now: number): boolean =>
    passed !== undefined &&
    floor === 0 &&
    now - passed.at < STANDS_MILLIS &&
    to - from < 4 * longestSilence &&
    (passed.lowest <= 1 || from >= passed.lowest + MARGIN)

  const examine = (silent: Range, head: number): Effect.Effect<void, RpcError> =>
    Effect.gen(function* () {
      const [nth, from] = [++surveys, Math.max(1, silent.from)]
      const found = yield* survey(endpoint, from, head)
      if (found?.sign === "lacks") {
        const isKnown = floor > found.height && (yield* look(endpoint, floor, true)) === "holds"
        const above = isKnown ? floor : yield* floorAbove(endpoint, found.height, head)
        if (above !== undefined) {
          floor = above
          passed = undefined
          const detail = `it has no receipts for block ${found.height}, and gives no logs for it. Its receipts begin at block ${floor}`
          return yield* fault(endpoint, "history-pruned", detail)
        }
      }
      if (found?.sign === "holds" && found.height < floor) floor = found.height
      longestSilence = Math.max(longestSilence, silent.to - silent.from + 1)
      passed = { from, lowest: Math.min(from, passed?.lowest ?? from), nth, at: yield* Clock.currentTimeMillis }
    })

  const vouch: History["vouch"] = (silent, head) =>
    Effect.flatMap(Clock.currentTimeMillis, (now) => {
      if (silent.to < 1 || stands(silent, now)) return Effect.void
      const answeredAfter = surveys
      const isCovered = (): boolean =>
        (passed !== undefined && passed.nth > answeredAfter && passed.from <= silent.from) || stands(silent, now)
      return lock.withPermits(1)(Effect.suspend(() => (isCovered() ? Effect.void : examine(silent, head))))
    })

  return { floor: () => floor, vouch }
}
