/** One eth_getLogs query to one endpoint: its answer checked, and completed where the node may have cut it off. */

import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import { type Hex, toQuantity } from "../../shared/hex.js"
import { contentOf, keyOf, type Log, ordered, readLogs } from "../../shared/log.js"
import { receiptsCall } from "../blocks.js"
import * as Sizing from "../fetch/rangeSizing.js"
import * as Filter from "./filter.js"

/** Logs in chain order, each once, and the size of the replies that held them. */
export interface Logs {
  readonly logs: ReadonlyArray<Log>
  readonly bytes: number
}

/** An endpoint, and what its replies have shown of it. */
export interface Target {
  readonly endpoint: Endpoint
  caps: Sizing.Caps
  /** Whether it answers null where it has no logs. Elsewhere null is a fault. */
  nullIsEmpty: boolean | undefined
}

/** The blocks of a query: a range of heights, or with `blockHash` one exact block. */
export type Where = Sizing.Range & {
  readonly blockHash?: Hex | undefined
  /** A malformed log that this filter would not pass does no harm. */
  readonly wanted?: Filter.Filter | undefined
  readonly isTrial?: boolean | undefined
  readonly beforeParsing?: Effect.Effect<unknown> | undefined
}

/** Several answers as one. */
export const merge = (parts: ReadonlyArray<Logs>): Logs =>
  parts.length === 1
    ? (parts[0] as Logs)
    : { logs: ordered(parts.flatMap((part) => part.logs)), bytes: parts.reduce((sum, part) => sum + part.bytes, 0) }

/** A range of several blocks is split past this size, so that a sudden dense stretch cannot fill the memory. */
const MAX_RANGE_BYTES = 16_000_000

/** An address that emits no logs. */
export const UNUSED_ADDRESS: Hex = `0x${"c4a1".repeat(10)}`

/** A failure of eth_getLogs that the node did not report itself. */
export const fault = (endpoint: Endpoint, reason: RpcError["reason"], detail: string): RpcError =>
  new RpcError({ reason, method: "eth_getLogs", endpoint: endpoint.name, detail })

/** Reads a list of logs that must lie within some blocks, or null. */
export const decodeWithin =
  (where: Where) =>
  (result: unknown): Either.Either<ReadonlyArray<Log> | null, string> =>
    result === null
      ? Either.right(null)
      : Either.flatMap(readLogs(result, where.wanted), (logs) =>
          logs.every((log) => log.blockNumber >= where.from && log.blockNumber <= where.to)
            ? Either.right(logs)
            : Either.left("it holds a log from outside the blocks that were asked for"),
        )

const send = (endpoint: Endpoint, query: object, where: Where) =>
  endpoint.call({
    method: "eth_getLogs",
    params: [
      where.blockHash === undefined
        ? { ...query, fromBlock: toQuantity(where.from), toBlock: toQuantity(where.to) }
        : { ...query, blockHash: where.blockHash },
    ],
    decode: decodeWithin(where),
    beforeParsing: where.beforeParsing,
    isTrial: where.isTrial,
    maxReplyBytes: where.from < where.to ? MAX_RANGE_BYTES : undefined,
  })

/** Makes one call to see how the node reacts. Its answer may be incomplete, and is not for delivery. */
export const trial = (endpoint: Endpoint, query: object, where: Where): Effect.Effect<ReadonlyArray<Log>, RpcError> =>
  Effect.map(send(endpoint, query, { ...where, beforeParsing: undefined }), ({ value }) => value ?? [])

/** A node means "none" by null only if it never answers `[]`, even to a query that cannot match. */
const nullIsEmpty = (target: Target): Effect.Effect<boolean, RpcError> =>
  Effect.gen(function* () {
    const params = [{ address: UNUSED_ADDRESS, fromBlock: "latest", toBlock: "latest" }]
    for (let asked = 0; asked < 8 && target.nullIsEmpty === undefined; asked++) {
      const { value } = yield* target.endpoint.call({ method: "eth_getLogs", params, decode: Either.right })
      if (value !== null) target.nullIsEmpty = false
    }
    target.nullIsEmpty ??= true
    return target.nullIsEmpty
  })

/** One call. `count` is the length of the reply as it came, repeats included. */
const once = (target: Target, query: object, where: Where): Effect.Effect<Logs & { count: number }, RpcError> =>
  Effect.gen(function* () {
    const { value, bytes } = yield* send(target.endpoint, query, where)
    if (value === null && !(yield* nullIsEmpty(target))) {
      const detail = "the result is null, which may mean that the history is pruned"
      return yield* fault(target.endpoint, "malformed-reply", detail)
    }
    if (value?.length === 0) target.nullIsEmpty = false
    return { logs: ordered(value ?? []), bytes, count: value?.length ?? 0 }
  })

/** A block's logs from its receipts, which no cap on eth_getLogs limits. Undefined if the node gives an empty list. */
export const fromReceipts = (
  endpoint: Endpoint,
  filters: ReadonlyArray<Filter.Filter>,
  where: Where,
): Effect.Effect<Logs | undefined, RpcError> =>
  Effect.map(
    endpoint.call(
      receiptsCall(where.blockHash ?? toQuantity(where.from), (receipts) =>
        decodeWithin(where)(
          receipts.length === 0 ? null : receipts.flatMap((one) => (isRecord(one) ? one.logs : undefined)),
        ),
      ),
    ),
    ({ value, bytes }) =>
      value === null
        ? undefined
        : { logs: ordered(value.filter((log) => filters.some((filter) => Filter.matches(filter, log)))), bytes },
  )

/**
 * The logs of an answer, and those that only the receipts hold. Either may lack some. A node may number logs
 * differently in its receipts, so one that differs from a given log in nothing but its index is that log.
 */
const withReceipts = (given: Logs, receipts: Logs): Logs => {
  const without = (logs: ReadonlyArray<Log>, others: ReadonlyArray<Log>): ReadonlyArray<Log> => {
    const keys = new Set(others.map(keyOf))
    return logs.filter((log) => !keys.has(keyOf(log)))
  }
  const unnumbered = (log: Log): string => log.transactionHash + contentOf(log)
  const unpaired = new Map<string, number>()
  for (const key of without(given.logs, receipts.logs).map(unnumbered)) unpaired.set(key, (unpaired.get(key) ?? 0) + 1)
  const added = without(receipts.logs, given.logs).filter((log) => {
    const count = unpaired.get(unnumbered(log)) ?? 0
    unpaired.set(unnumbered(log), count - 1)
    return count <= 0
  })
  return { logs: ordered([...given.logs, ...added]), bytes: receipts.bytes }
}

/** Whether a failure may mean that the node lacks a method or a parameter. */
export const lacksMethod = ({ reason }: RpcError): boolean => reason === "method-unsupported" || reason === "unknown"

/** One query. An answer that may have been cut off is asked for again in parts, or for one block as receipts. */
const whole = (target: Target, filter: Filter.Filter, query: object, blocks: Where): Effect.Effect<Logs, RpcError> =>
  Effect.gen(function* () {
    const { endpoint } = target
    const where = { ...blocks, wanted: filter }
    const span = Sizing.spanOf(where)
    const first = yield* Effect.either(once(target, query, where))
    if (Either.isRight(first) && !Sizing.isSuspect(target.caps, first.right.count)) {
      target.caps = Sizing.served(target.caps, span, first.right.count)
      return first.right
    }
    const receipts = fromReceipts(endpoint, [filter], where).pipe(
      Effect.retry({ times: 2, while: ({ reason }) => reason === "unknown" }),
      Effect.catchIf(lacksMethod, () => Effect.succeed(undefined)),
    )
    if (Either.isLeft(first)) {
      const tooBig = span === 1 && first.left.reason === "too-many-results"
      return (tooBig ? yield* receipts : undefined) ?? (yield* first.left)
    }
    const { count } = first.right
    const middle = where.from + Math.floor((span - 1) * 0.47)
    const halves = [
      { from: where.from, to: middle },
      { from: middle + 1, to: where.to },
    ]
    const cutOff = fault(endpoint, "too-many-results", `one block fills its cap of ${count} results`)
    const doubt = `${endpoint.name} gave exactly ${count} logs for block ${where.from}, and no receipts to compare them with. If it cuts replies off there, set its maxResults.`
    const again = yield* span === 1
      ? Effect.flatMap(receipts, (found) => {
          if (found !== undefined) return Effect.succeed(withReceipts(first.right, found))
          return count === target.caps.cutOff ? Effect.fail(cutOff) : Effect.as(Effect.logWarning(doubt), first.right)
        })
      : Effect.map(
          Effect.forEach(halves, (half) => whole(target, filter, query, half)),
          (parts) => merge([{ logs: first.right.logs, bytes: 0 }, ...parts]),
        )
    if (again.logs.length > count) target.caps = { ...target.caps, cutOff: count }
    target.caps = Sizing.served(target.caps, span, 0)
    return again
  })

/** The logs of some filters, in as many queries as the endpoint's caps call for. It may hold more than they pass. */
export const all = (
  target: Target,
  filters: ReadonlyArray<Filter.Filter>,
  where: Where,
  shape: Filter.Shape = target.caps,
): Effect.Effect<Logs, RpcError> => {
  const parts = filters.flatMap((filter) =>
    Filter.queries(filter, shape).map((query) => whole(target, filter, query, where)),
  )
  return parts.length === 1 && parts[0] ? parts[0] : Effect.map(Effect.all(parts, { concurrency: 4 }), merge)
}
