/** Gets a whole, checked answer to a log query from one endpoint, and learns that endpoint's ways. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { type Hex, type Log, ordered, readLogs, toQuantity } from "../../log.js"
import { isPassing, RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import * as Header from "../header.js"
import * as Filter from "./filter.js"
import * as Sizing from "./sizing.js"

/** Logs in chain order, each once, and the size of the replies that held them. */
export interface Logs {
  readonly logs: ReadonlyArray<Log>
  readonly bytes: number
}

/** One endpoint as a source of logs. */
export interface Reader {
  readonly endpoint: Endpoint
  caps: Sizing.Caps
  /** Whether it answers null where it has no logs. Elsewhere null is a fault. */
  nullIsEmpty: boolean | undefined
  /** Whether it fails a query for a block hash that it lacks. If not, an empty answer by hash proves nothing. */
  knowsHashes: boolean | undefined
  /** Queries by hash that failed as they do on nodes that lack the feature. Undefined once one has worked. */
  hashFailures: number | undefined
}

/** A reader that knows only what the user stated. */
export const make = (endpoint: Endpoint): Reader => ({
  endpoint,
  caps: Sizing.initialCaps(endpoint.logLimits),
  nullIsEmpty: undefined,
  knowsHashes: undefined,
  hashFailures: 0,
})

/** Several answers as one. */
const merge = (parts: ReadonlyArray<Logs>): Logs =>
  parts.length === 1
    ? (parts[0] as Logs)
    : { logs: ordered(parts.flatMap((part) => part.logs)), bytes: parts.reduce((sum, part) => sum + part.bytes, 0) }

/** A range of several blocks is split past this size, so that a sudden dense stretch cannot fill the memory. */
const MAX_RANGE_BYTES = 16_000_000
const UNUSED_ADDRESS = `0x${"c4a1".repeat(10)}`
const UNUSED_HASH = `0x${"c4a1".repeat(16)}`

type Where = Sizing.Range & {
  readonly blockHash?: Hex
  /** A malformed log that this filter would not pass does no harm. */
  readonly wanted?: Filter.Filter
  readonly beforeParsing?: Effect.Effect<unknown> | undefined
}

const fault = (reader: Reader, reason: RpcError["reason"], detail: string): RpcError =>
  new RpcError({ reason, method: "eth_getLogs", endpoint: reader.endpoint.name, detail })

const decodeWithin =
  (where: Where) =>
  (result: unknown): Either.Either<ReadonlyArray<Log> | null, string> =>
    result === null
      ? Either.right(null)
      : Either.flatMap(readLogs(result, where.wanted), (logs) =>
          logs.every((log) => log.blockNumber >= where.from && log.blockNumber <= where.to)
            ? Either.right(logs)
            : Either.left("it holds a log from outside the blocks that were asked for"),
        )

const send = (reader: Reader, query: object, where: Where) =>
  reader.endpoint.call({
    method: "eth_getLogs",
    params: [
      where.blockHash === undefined
        ? { ...query, fromBlock: toQuantity(where.from), toBlock: toQuantity(where.to) }
        : { ...query, blockHash: where.blockHash },
    ],
    decode: decodeWithin(where),
    beforeParsing: where.beforeParsing,
    maxReplyBytes: where.from < where.to ? MAX_RANGE_BYTES : undefined,
  })

/** A node means "none" by null only if it never answers `[]`, even to a query that cannot match. */
const nullIsEmpty = (reader: Reader): Effect.Effect<boolean, RpcError> =>
  Effect.gen(function* () {
    const params = [{ address: UNUSED_ADDRESS, fromBlock: "latest", toBlock: "latest" }]
    for (let asked = 0; asked < 8 && reader.nullIsEmpty === undefined; asked++) {
      const { value } = yield* reader.endpoint.call({ method: "eth_getLogs", params, decode: Either.right })
      if (value !== null) reader.nullIsEmpty = false
    }
    reader.nullIsEmpty ??= true
    return reader.nullIsEmpty
  })

/** One call. `count` is the length of the reply as it came, repeats included. */
const once = (reader: Reader, query: object, where: Where): Effect.Effect<Logs & { count: number }, RpcError> =>
  Effect.gen(function* () {
    const { value, bytes } = yield* send(reader, query, where)
    if (value === null && !(yield* nullIsEmpty(reader))) {
      return yield* fault(reader, "malformed-reply", "the result is null, which may mean that the history is pruned")
    }
    if (value?.length === 0) reader.nullIsEmpty = false
    return { logs: ordered(value ?? []), bytes, count: value?.length ?? 0 }
  })

/** A block's logs from its receipts, which no cap on eth_getLogs limits. */
const fromReceipts = (reader: Reader, filter: Filter.Filter, where: Where): Effect.Effect<Logs, RpcError> =>
  Effect.map(
    reader.endpoint.call({
      method: "eth_getBlockReceipts",
      params: [where.blockHash ?? toQuantity(where.from)],
      decode: (result) =>
        Array.isArray(result) && result.length > 0
          ? decodeWithin(where)(result.flatMap((receipt) => receipt?.logs))
          : Either.left("the result is not a list of receipts"),
    }),
    ({ value, bytes }) => ({ logs: ordered((value ?? []).filter((log) => Filter.matches(filter, log))), bytes }),
  )

const lacksMethod = ({ reason }: RpcError): boolean => reason === "method-unsupported" || reason === "unknown"

/** One query. An answer that may have been cut off is asked for again in parts, or for one block as receipts. */
const whole = (reader: Reader, filter: Filter.Filter, query: object, blocks: Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const where = { ...blocks, wanted: filter }
    const span = Sizing.spanOf(where)
    const receipts = (otherwise: Effect.Effect<Logs, RpcError>): Effect.Effect<Logs, RpcError> =>
      fromReceipts(reader, filter, where).pipe(
        Effect.retry({ times: 2, while: ({ reason }) => reason === "unknown" }),
        Effect.catchIf(lacksMethod, () => otherwise),
      )
    const first = yield* Effect.either(once(reader, query, where))
    if (Either.isLeft(first)) {
      const tooBig = span === 1 && first.left.reason === "too-many-results"
      return yield* tooBig ? receipts(Effect.fail(first.left)) : Effect.fail(first.left)
    }
    const { count } = first.right
    if (!Sizing.isSuspect(reader.caps, count)) {
      reader.caps = Sizing.served(reader.caps, span, count)
      return first.right
    }
    const middle = where.from + Math.floor((span - 1) * 0.47)
    const halves = [
      { from: where.from, to: middle },
      { from: middle + 1, to: where.to },
    ]
    const cutOff = fault(reader, "too-many-results", `one block fills its cap of ${count} results`)
    const doubt = `${reader.endpoint.name} gave exactly ${count} logs for block ${where.from}, and no receipts to compare them with. If it cuts replies off there, set its maxResults.`
    const again = yield* span === 1
      ? receipts(count === reader.caps.cutOff ? Effect.fail(cutOff) : Effect.as(Effect.logWarning(doubt), first.right))
      : Effect.map(
          Effect.forEach(halves, (half) => whole(reader, filter, query, half)),
          merge,
        )
    if (again.logs.length > count) reader.caps = { ...reader.caps, cutOff: count }
    reader.caps = Sizing.served(reader.caps, span, 0)
    return again
  })

const fitted = (reader: Reader, filters: ReadonlyArray<Filter.Filter>, where: Where): Effect.Effect<Logs, RpcError> =>
  Effect.suspend(() => {
    const shape = reader.caps
    const parts = filters.flatMap((filter) =>
      Filter.queries(filter, shape).map((query) => whole(reader, filter, query, where)),
    )
    const all = parts.length === 1 && parts[0] ? parts[0] : Effect.map(Effect.all(parts, { concurrency: 4 }), merge)
    return Effect.catchAll(all, (error) => {
      const smaller = error.reason === "too-many-addresses-or-topics" && Filter.narrowed(shape, filters)
      if (!smaller) return Effect.fail(error)
      reader.caps = { ...reader.caps, maxAddresses: smaller.maxAddresses, maxTopics: smaller.maxTopics }
      return fitted(reader, filters, where)
    })
  })

/** The logs of a range. It may hold more than the filters pass. */
export const range = (
  reader: Reader,
  filters: ReadonlyArray<Filter.Filter>,
  blocks: Sizing.Range,
  beforeParsing?: Effect.Effect<unknown>,
): Effect.Effect<Logs, RpcError> => fitted(reader, filters, { from: blocks.from, to: blocks.to, beforeParsing })

const MAX_HASH_FAILURES = 6
const PROBES = 4

/** Asks for a block that cannot exist. An error that does not say so is believed only if it comes every time. */
const knowsHashes = (reader: Reader): Effect.Effect<boolean, RpcError> =>
  Effect.gen(function* () {
    const params = [{ address: UNUSED_ADDRESS, blockHash: UNUSED_HASH }]
    const decode = decodeWithin({ from: 0, to: Number.POSITIVE_INFINITY })
    for (let asked = 1; reader.knowsHashes === undefined; asked++) {
      const probe = yield* Effect.either(reader.endpoint.call({ method: "eth_getLogs", params, decode }))
      if (Either.isRight(probe)) reader.knowsHashes = false
      else if (isPassing(probe.left)) return yield* probe.left
      else if (probe.left.reason === "block-not-available-yet" || asked === PROBES) reader.knowsHashes = true
    }
    return reader.knowsHashes
  })

/** The logs of exactly this block: by its hash, or else by its height between two looks at which block is there. */
export const block = (reader: Reader, filter: Filter.Filter, header: Header.Header): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const where = { from: header.number, to: header.number }
    const elsewhere = () =>
      Header.notAvailable(reader.endpoint, "eth_getLogs", `its block ${header.number} is not ours`)
    const isOfBlock = ({ logs }: Logs): boolean => logs.every((log) => log.blockHash === header.hash)

    if (reader.knowsHashes !== false) {
      const answer = yield* Effect.either(fitted(reader, [filter], { ...where, blockHash: header.hash }))
      if (Either.isRight(answer)) {
        reader.hashFailures = undefined
        if (!isOfBlock(answer.right)) return yield* elsewhere()
        if (answer.right.logs.length > 0 || (yield* knowsHashes(reader))) return answer.right
      } else if (answer.left.reason === "malformed-reply") {
        // A node that ignores the hash answers with the logs of some other block.
        if (yield* knowsHashes(reader)) return yield* answer.left
      } else {
        if (!lacksMethod(answer.left) || reader.hashFailures === undefined) return yield* answer.left
        if (++reader.hashFailures < MAX_HASH_FAILURES) return yield* answer.left
      }
    }

    const confirm = Effect.filterOrFail(
      Header.byNumber(reader.endpoint, header.number),
      (found) => found?.hash === header.hash,
      elsewhere,
    )
    yield* confirm
    const answer = yield* fitted(reader, [filter], where)
    if (!isOfBlock(answer)) return yield* elsewhere()
    if (answer.logs.length === 0) yield* confirm
    return answer
  })
