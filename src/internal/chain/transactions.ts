/**
 * Checks a node's transactions, receipts and whole blocks, and rewrites them in the plain form that viem's formatters
 * take without throwing. A field that says what happened must be readable. One that only says what it cost, or how it
 * was signed, is left out if it is not.
 */
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type { RpcBlock, RpcTransaction, RpcTransactionReceipt } from "viem"
import { type Hex, readAmount, readHex, readSeconds, toQuantity } from "../shared/hex.js"
import { readLog } from "../shared/log.js"
import * as Header from "./header.js"

type Raw = Readonly<Record<string, unknown>>

/** Gives a field's plain form, or undefined if it cannot be read. */
type Field = (value: unknown) => unknown

const isBlank = (value: unknown): boolean => value === undefined || value === null || value === ""

const upTo =
  (max: bigint): Field =>
  (value) => {
    const read = readAmount(value)
    return read === undefined || read > max ? undefined : `0x${read.toString(16)}`
  }
const amount = upTo(2n ** 256n)
const count = upTo(BigInt(Number.MAX_SAFE_INTEGER))
const height: Field = (value) => (value === "0x" ? undefined : count(value))
const hash: Field = (value) => readHex(value, 66)
const bytes: Field = (value) => (value === "" ? "0x" : readHex(value) && value)
const address: Field = (value) => (value === "0x" ? null : readHex(value, 42) && value)
const time: Field = (value) => count(readSeconds(value))
/** "0x" is not taken for zero here: a payment that is wrongly called reverted may be made again. */
const flag: Field = (value) => (value === "0x" ? undefined : upTo(1n)(typeof value === "boolean" ? +value : value))
/** Some chains name their own types in words. */
const type: Field = (value) => count(value) ?? (typeof value === "string" && !/^0x/i.test(value) ? value : undefined)
const objects: Field = (value) => (Array.isArray(value) && value.every(isRecord) ? value : undefined)

/** The fields of one kind of object. Those that it does not name pass as they are. */
interface Shape {
  readonly name: string
  /** Each may be blank, as not every type of transaction has it, but it may not be garbled. */
  readonly vital: Readonly<Record<string, Field>>
  readonly incidental: Readonly<Record<string, Field>>
}

const TRANSACTION: Shape = {
  name: "transaction",
  vital: { blockHash: hash, blockNumber: height, from: address, to: address, value: amount, input: bytes },
  incidental: {
    transactionIndex: count,
    blockTimestamp: time,
    nonce: count,
    chainId: count,
    type,
    gas: amount,
    gasPrice: amount,
    maxFeePerGas: amount,
    maxPriorityFeePerGas: amount,
    maxFeePerBlobGas: amount,
    v: amount,
    yParity: count,
    authorizationList: objects,
  },
}

const RECEIPT: Shape = {
  name: "receipt",
  vital: { blockHash: hash, blockNumber: height, status: flag, from: address, to: address, contractAddress: address },
  incidental: {
    transactionIndex: count,
    type,
    gasUsed: amount,
    cumulativeGasUsed: amount,
    effectiveGasPrice: amount,
    blobGasUsed: amount,
    blobGasPrice: amount,
  },
}

const BLOCK: Shape = {
  name: "block",
  vital: {},
  incidental: {
    number: count,
    timestamp: time,
    baseFeePerGas: amount,
    blobGasUsed: amount,
    excessBlobGas: amount,
    difficulty: amount,
    totalDifficulty: amount,
    gasLimit: amount,
    gasUsed: amount,
    size: amount,
    slotNumber: amount,
  },
}

const rewrite = (raw: Raw, { name, vital, incidental }: Shape): Either.Either<Record<string, unknown>, string> => {
  const plain = { ...raw }
  for (const fields of [vital, incidental]) {
    for (const field in fields) {
      if (raw[field] === undefined || raw[field] === null) continue
      plain[field] = fields[field]?.(raw[field])
      if (fields === vital && plain[field] === undefined && !isBlank(raw[field])) {
        return Either.left(`a ${name}'s ${field} is malformed`)
      }
    }
  }
  return Either.right(plain)
}

/** Reads a transaction, mined or pending. */
export const readTransaction = (value: unknown): Either.Either<RpcTransaction, string> =>
  isRecord(value) && hash(value.hash) !== undefined
    ? Either.map(rewrite(value, TRANSACTION), (plain) => ({ ...plain, hash: hash(value.hash) }) as RpcTransaction)
    : Either.left("a transaction's hash is malformed")

/** Whether a receipt's transaction succeeded. Before Byzantium there was no status, and only a success had logs. */
export const hasSucceeded = ({ status }: Raw): Either.Either<boolean, string> =>
  status === undefined || status === null || flag(status) !== undefined
    ? Either.right(flag(status) !== "0x0")
    : Either.left("a receipt's status is malformed")

/** What a receipt's logs repeat of it. Some nodes leave it out of them. */
const PLACE = ["blockHash", "blockNumber", "transactionHash", "transactionIndex"] as const

const readLogIn = (receipt: Raw, value: unknown): Either.Either<Raw, string> => {
  const raw: Record<string, unknown> = isRecord(value) ? { ...value } : {}
  for (const field of PLACE) if (isBlank(raw[field])) raw[field] = receipt[field]
  return Either.map(readLog(raw), (log) => ({
    ...raw,
    data: log.data,
    topics: log.topics,
    blockNumber: toQuantity(log.blockNumber),
    transactionIndex: toQuantity(log.transactionIndex),
    logIndex: toQuantity(log.logIndex),
    blockTimestamp: isBlank(raw.blockTimestamp) ? undefined : time(raw.blockTimestamp),
  }))
}

/** Reads the receipt of a mined transaction. */
export const readReceipt = (value: unknown): Either.Either<RpcTransactionReceipt, string> => {
  if (!isRecord(value)) return Either.left("a receipt is not an object")
  return Either.flatMap(rewrite(value, RECEIPT), (plain) => {
    plain.transactionHash = hash(value.transactionHash)
    // Before Byzantium, a receipt had a state root in place of a status.
    const needed = ["transactionHash", "blockHash", "blockNumber", ...(hash(value.root) ? [] : ["status"])]
    const missing = needed.find((field) => isBlank(plain[field]))
    if (missing) return Either.left(`a receipt's ${missing} is malformed`)
    // Nodes that are written in Go may send null for an empty list.
    const logs = value.logs === null && /^0x0*$/.test(readHex(value.logsBloom) ?? "0x") ? [] : value.logs
    if (!Array.isArray(logs)) return Either.left("a receipt's logs are not a list")
    return Either.map(
      Either.all(logs.map((log) => readLogIn(plain, log))),
      (logs) => ({ ...plain, logs }) as unknown as RpcTransactionReceipt,
    )
  })
}

/** Reads a block, with whole transactions or their hashes. A pending one has no hash, and may have no number. */
export const readBlock = (value: unknown, isPending: boolean): Either.Either<RpcBlock, string> =>
  Either.gen(function* () {
    if (!isRecord(value)) return yield* Either.left("a block is not an object")
    const header = isPending ? undefined : yield* Header.read(value)
    if (header?.number && time(value.timestamp) === undefined)
      return yield* Either.left("a block's timestamp is malformed")
    const transactions: Array<Hex | RpcTransaction> = []
    for (const one of yield* listIn(value)) transactions.push(readHex(one, 66) ?? (yield* readTransaction(one)))
    return { ...(yield* rewrite(value, BLOCK)), transactions } as RpcBlock
  })

/** A block's list of transactions, unread. */
export const listIn = (block: unknown): Either.Either<ReadonlyArray<unknown>, string> => {
  const { transactions, gasUsed } = isRecord(block) ? block : ({} as Raw)
  if (Array.isArray(transactions)) return Either.right(transactions)
  return isBlank(transactions) && !readAmount(gasUsed)
    ? Either.right([])
    : Either.left("a block's transactions are not a list")
}
