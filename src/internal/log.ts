/** The checked form of a log, as it travels from a node's reply to the decoder. */
import * as Either from "effect/Either"

/** Hex text with its 0x prefix. */
export type Hex = `0x${string}`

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
}

/** An eth_getLogs topic filter: at each position, the values allowed there, or null for any. */
export type Topics = ReadonlyArray<ReadonlyArray<Hex> | null>

/** What identifies a log. `logIndex` alone repeats within a block on some chains, and system logs share one hash. */
export const idOf = (log: Pick<Log, "blockHash" | "transactionHash" | "logIndex">): string =>
  `${log.blockHash}:${log.transactionHash}:${log.logIndex}`

/** Chain order. */
export const compare = (a: Log, b: Log): number =>
  a.blockNumber - b.blockNumber || a.transactionIndex - b.transactionIndex || a.logIndex - b.logIndex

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
    : [...new Map(logs.map((log) => [idOf(log), log])).values()].sort(compare)

const LOWER_HEX = /^0x[0-9a-f]*$/
const QUANTITY = /^0x[0-9a-f]{1,13}$/i

/** Hex of `length` characters (any even length when omitted) in lower case, or undefined. */
export const readHex = (value: unknown, length?: number): Hex | undefined => {
  if (typeof value !== "string" || (length === undefined ? value.length % 2 !== 0 : value.length !== length)) return
  if (LOWER_HEX.test(value)) return value as Hex
  const lower = value.toLowerCase()
  return LOWER_HEX.test(lower) ? (lower as Hex) : undefined
}

/** A quantity, which some nodes send as a JSON number or with leading zeros, or undefined. */
export const readQuantity = (value: unknown): number | undefined => {
  if (typeof value === "number") return Number.isSafeInteger(value) && value >= 0 ? value : undefined
  if (typeof value !== "string") return
  return QUANTITY.test(value) || /^0x0+[0-9a-f]{1,13}$/i.test(value) ? Number.parseInt(value, 16) : undefined
}

/** A number as a JSON-RPC quantity. */
export const toQuantity = (value: number): Hex => `0x${value.toString(16)}`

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
  const data = readHex(raw.data)
  if (data === undefined) return "its data is malformed"
  const blockHash = hexLike(previous?.blockHash, raw.blockHash, 66)
  const transactionHash = hexLike(previous?.transactionHash, raw.transactionHash, 66)
  if (blockHash === undefined || transactionHash === undefined) return "its blockHash or transactionHash is malformed"
  const blockNumber = readQuantity(raw.blockNumber)
  const transactionIndex = readQuantity(raw.transactionIndex)
  const logIndex = readQuantity(raw.logIndex)
  if (blockNumber === undefined || transactionIndex === undefined || logIndex === undefined) {
    return "its blockNumber, transactionIndex or logIndex is malformed"
  }
  if (!Array.isArray(raw.topics) || raw.topics.length > 4) return "its topics are not a list of up to four"
  const topics = raw.topics.map((topic, at) => hexLike(previous?.topics[at], topic, 66))
  if (topics.includes(undefined)) return "one of its topics is malformed"
  const blockTimestamp = readQuantity(raw.blockTimestamp) || undefined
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

/** Reads one log, whatever its `removed` flag says. */
export const readLog = (value: unknown): Either.Either<Log, string> => {
  const log = read(value)
  return typeof log === "string" ? Either.left(`a log is wrong: ${log}`) : Either.right(log)
}

/** Reads a list of logs, in the order given, without those marked `removed`. */
export const readLogs = (value: unknown): Either.Either<ReadonlyArray<Log>, string> => {
  if (!Array.isArray(value)) return Either.left("the result is not a list of logs")
  const logs: Array<Log> = []
  for (const item of value) {
    const log = read(item, logs.at(-1))
    if (typeof log === "string") return Either.left(`a log is wrong: ${log}`)
    if (item.removed !== true) logs.push(log)
  }
  return Either.right(logs)
}
