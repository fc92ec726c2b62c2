/** The checked form of a log, as it travels from a node's reply to the decoder. */
import * as Either from "effect/Either"
import { type Hex, readHex, readQuantity, readSeconds } from "./hex.js"

/** A mined log. All hex is lower case and well formed. */
export interface Log {
  readonly address: Hex
  readonly topics: ReadonlyArray<Hex>
  readonly data: Hex
  readonly blockNumber: number
  readonly blockHash: Hex
  readonly transactionHash: Hex
  readonly transactionIndex: number
  readonly logIndex: number
  readonly blockTimestamp: number | undefined
  /** Ends its id, where a node gave a different log of the same transaction the same `logIndex`. */
  readonly twin?: string | undefined
}

/** An eth_getLogs topic filter: at each position, the values allowed there, or null for any. */
export type Topics = ReadonlyArray<ReadonlyArray<Hex> | null>

/** What identifies a log. `logIndex` alone repeats within a block on some chains, and system logs share one hash. */
export const idOf = (log: Pick<Log, "blockHash" | "transactionHash" | "logIndex" | "twin">): string =>
  `${log.blockHash}:${log.transactionHash}:${log.logIndex}${log.twin === undefined ? "" : `:${log.twin}`}`

/** What a log says, as text to compare. */
export const contentOf = (log: Pick<Log, "address" | "topics" | "data">): string =>
  `${log.address}:${log.topics}:${log.data}`

/** Equal for two copies of one log, and different for two logs that a node gave the same `logIndex`. */
export const keyOf = (log: Log): string => `${log.blockHash}:${log.transactionHash}:${log.logIndex}:${contentOf(log)}`

/** Chain order. */
export const compare = (a: Log, b: Log): number =>
  a.blockNumber - b.blockNumber || a.transactionIndex - b.transactionIndex || a.logIndex - b.logIndex

/** The topic filter that passes whatever any of these does. A position with more than `most` values allows any. */
export const topicUnion = (
  filters: ReadonlyArray<ReadonlyArray<Iterable<Hex> | null | undefined>>,
  most = Number.POSITIVE_INFINITY,
): Topics => {
  const union = [0, 1, 2, 3].map((at) => {
    if (filters.some((filter) => !filter[at])) return null
    const topics = new Set(filters.flatMap((filter) => [...(filter[at] ?? [])]))
    return topics.size > most ? null : [...topics].sort()
  })
  return union.slice(0, union.findLastIndex((topics) => topics !== null) + 1)
}

/** Whether a log's topics pass a filter. */
export const topicsMatch = (filter: Topics, topics: ReadonlyArray<Hex>): boolean => {
  for (let at = 0; at < filter.length; at++) {
    const allowed = filter[at]
    if (allowed && !allowed.includes(topics[at] as Hex)) return false
  }
  return true
}

/** Logs in chain order, each once. A list that is already so is returned as it is. */
export const ordered = (logs: ReadonlyArray<Log>): ReadonlyArray<Log> =>
  logs.every((log, at) => at === 0 || compare(logs[at - 1] as Log, log) < 0)
    ? logs
    : [...new Map(logs.map((log) => [keyOf(log), log])).values()].sort(compare)

/** Neighbouring logs repeat most of their hex. Sharing one string spares checking it again, and holding it twice. */
const hexLike = (known: Hex | undefined, value: unknown, length: number): Hex | undefined =>
  value === known ? known : readHex(value, length)

/**
 * Reads one log of a reply, or says which field is wrong. This border is checked by hand: it runs once per log, and a
 * Schema here would cost more than parsing the JSON does.
 */
const read = (value: unknown, previous?: Log): Log | string => {
  if (typeof value !== "object" || value === null) return "it is not an object"
  const raw = value as Record<string, unknown>
  const address = hexLike(previous?.address, raw.address, 42)
  if (address === undefined) return "its address is malformed"
  const data = raw.data === "" ? "0x" : readHex(raw.data)
  if (data === undefined) return "its data is malformed"
  const blockHash = hexLike(previous?.blockHash, raw.blockHash, 66)
  const transactionHash = hexLike(previous?.transactionHash, raw.transactionHash, 66)
  if (blockHash === undefined || transactionHash === undefined) return "its blockHash or transactionHash is malformed"
  const blockNumber = readQuantity(raw.blockNumber)
  // An index of "0x" is zero, unless the log before shows that it cannot be.
  const before = previous?.blockNumber === blockNumber ? previous : undefined
  const transactionIndex =
    raw.transactionIndex === "0x" &&
    (!before || (before.transactionHash === transactionHash && before.transactionIndex === 0))
      ? 0
      : readQuantity(raw.transactionIndex)
  const logIndex = raw.logIndex === "0x" && before?.transactionHash !== transactionHash ? 0 : readQuantity(raw.logIndex)
  if (blockNumber === undefined || transactionIndex === undefined || logIndex === undefined) {
    return "its blockNumber, transactionIndex or logIndex is malformed"
  }
  // Nodes that are written in Go may send null for an empty list.
  const given: unknown = raw.topics === null ? [] : raw.topics
  if (!Array.isArray(given) || given.length > 4) return "its topics are not a list of up to four"
  const topics = given.map((topic, at) => hexLike(previous?.topics[at], topic, 66))
  if (topics.includes(undefined)) return "one of its topics is malformed"
  const blockTimestamp = readSeconds(raw.blockTimestamp) || undefined
  return {
    address,
    topics: topics as Array<Hex>,
    data,
    blockNumber,
    blockHash,
    transactionHash,
    transactionIndex,
    logIndex,
    blockTimestamp,
  }
}

/** Whether a log, as a node sent it, is marked `removed`. */
export const isRemoved = (value: unknown): boolean => {
  const { removed } = value as { readonly removed?: unknown }
  return removed !== false && (removed === true || removed === "true" || readQuantity(removed) === 1)
}

/** Reads one log, whatever its `removed` flag says. */
export const readLog = (value: unknown): Either.Either<Log, string> => {
  const log = read(value)
  return typeof log === "string" ? Either.left(`a log is wrong: ${log}`) : Either.right(log)
}

/** Which logs a reader is after. `addresses` is undefined for any address. */
interface Wanted {
  readonly addresses: ReadonlySet<Hex> | undefined
  readonly topics: Topics
}

/** Whether what can be read of a malformed log shows that it is not wanted. */
const isUnwanted = (value: unknown, wanted: Wanted): boolean => {
  const { address, topics } = (value ?? {}) as Record<string, unknown>
  const differs = (field: unknown, length: number, isAllowed: (hex: Hex) => boolean | undefined): boolean => {
    const hex = readHex(field, length)
    return hex !== undefined && isAllowed(hex) === false
  }
  return (
    differs(address, 42, (hex) => wanted.addresses?.has(hex)) ||
    (Array.isArray(topics) &&
      wanted.topics.some((allowed, at) => differs(topics[at], 66, (hex) => allowed?.includes(hex))))
  )
}

/**
 * Reads a list of logs, in the order given, without those marked `removed`. A malformed log spoils the list, unless it
 * is plainly none of the `wanted`.
 */
export const readLogs = (value: unknown, wanted?: Wanted): Either.Either<ReadonlyArray<Log>, string> => {
  if (!Array.isArray(value)) return Either.left("the result is not a list of logs")
  const logs: Array<Log> = []
  for (const item of value) {
    // Null is no empty list where topics were asked for: to read it so would drop the log in silence.
    const lacksTopics = item?.topics === null && wanted?.topics.some((allowed) => allowed !== null)
    const log = lacksTopics ? "its topics are null" : read(item, logs.at(-1))
    if (typeof log !== "string") {
      if (!isRemoved(item)) logs.push(log)
    } else if (!wanted || !isUnwanted(item, wanted)) return Either.left(`a log is wrong: ${log}`)
  }
  return Either.right(logs)
}
