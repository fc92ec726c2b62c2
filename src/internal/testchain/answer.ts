/** How an honest node answers each call that only reads. */
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { type Hex, readHex, readQuantity, toQuantity } from "../shared/hex.js"
import { type Log, topicsMatch } from "../shared/log.js"
import { type Block, blockHolding, blockOf, head, heightOf, type View } from "./blockchain.js"
import * as Json from "./json.js"
import type { Call, Reply } from "./types.js"

type Answer<A = unknown> = Either.Either<A, Reply>

const failure = (code: number, message: string): Answer<never> => Either.left({ error: { code, message } })
const invalid = (what: string): Answer<never> => failure(-32602, `invalid argument: ${what}`)

const hex = (value: unknown, length: number, what: string): Answer<Hex> => {
  const read = readHex(value, length)
  return read === undefined ? invalid(what) : Either.right(read)
}

const heightAt = (view: View, tag: unknown): Answer<number> => {
  const behind = (depth: number) => Math.min(heightOf(view), Math.max(0, view.blockchain.peak - view.lag - depth))
  if (tag === undefined || tag === null || tag === "latest" || tag === "pending") return Either.right(heightOf(view))
  if (tag === "earliest") return Either.right(0)
  if (tag === "safe") return Either.right(behind(Math.floor(view.blockchain.finalityDepth / 2)))
  if (tag === "finalized") return Either.right(behind(view.blockchain.finalityDepth))
  const height = typeof tag === "string" ? readQuantity(tag) : undefined
  return height === undefined ? invalid("block number") : Either.right(height)
}

const visible = (view: View, block: Block | undefined): Block | undefined =>
  block && (view.lag === 0 || block.number <= heightOf(view)) ? block : undefined

const byNumber = (view: View, tag: unknown): Answer<Block | undefined> =>
  Either.map(heightAt(view, tag), (height) => visible(view, view.blockchain.canonical[height]))

const byHash = (view: View, hash: unknown): Answer<Block | undefined> =>
  Either.map(hex(hash, 66, "block hash"), (hash) => visible(view, blockOf(view.blockchain, hash)))

const byEither = (view: View, block: unknown): Answer<Block | undefined> => {
  const key = isRecord(block) ? (block.blockHash ?? block.blockNumber) : block
  return readHex(key, 66) ? byHash(view, key) : byNumber(view, key)
}

const alternatives = (value: unknown, length: number, what: string): Answer<ReadonlyArray<Hex> | null> => {
  const values: ReadonlyArray<unknown> = Array.isArray(value) ? value : [value ?? null]
  return values.length === 0 || values.includes(null)
    ? Either.right(null)
    : Either.all(values.map((one) => hex(one, length, what)))
}

/** The test that a filter's `address` and `topics` make. As in geth, a log needs as many topics as the filter has. */
export const logFilter = (filter: unknown): Answer<(log: Log) => boolean> =>
  Either.gen(function* () {
    if (!isRecord(filter)) return yield* invalid("filter")
    const positions = filter.topics ?? []
    if (!Array.isArray(positions) || positions.length > 4) return yield* invalid("topics")
    const addresses = yield* alternatives(filter.address, 42, "address")
    const topics = yield* Either.all(positions.map((position) => alternatives(position, 66, "topic")))
    return (log: Log) =>
      (addresses?.includes(log.address) ?? true) &&
      log.topics.length >= topics.length &&
      topicsMatch(topics, log.topics)
  })

const blocksOf = (view: View, filter: Readonly<Record<string, unknown>>): Answer<ReadonlyArray<Block>> =>
  Either.gen(function* () {
    if (filter.blockHash != null) {
      if (filter.fromBlock != null || filter.toBlock != null) return yield* invalid("both blockHash and a range")
      const block = yield* byHash(view, filter.blockHash)
      return block ? [block] : yield* failure(-32000, "unknown block")
    }
    const [from, to] = yield* Either.all([heightAt(view, filter.fromBlock), heightAt(view, filter.toBlock)])
    if (from > to && readQuantity(filter.toBlock) !== undefined)
      return yield* failure(-32602, "invalid block range params")
    return view.blockchain.canonical.slice(from, Math.min(to, heightOf(view)) + 1)
  })

const getLogs = (view: View, filter: unknown): Answer =>
  Either.gen(function* () {
    const passes = yield* logFilter(filter)
    const blocks = yield* blocksOf(view, filter as Record<string, unknown>)
    return blocks.flatMap((block) => block.logs.filter(passes).map((log) => Json.log(log)))
  })

const getTransaction = (view: View, hash: unknown, receipt: boolean): Answer =>
  Either.map(hex(hash, 66, "transaction hash"), (hash) => {
    const block = visible(view, blockHolding(view.blockchain, hash))
    const transactions = block?.transactions ?? view.blockchain.pending
    const index = transactions.findIndex((transaction) => transaction.hash === hash)
    const transaction = transactions[index]
    if (transaction === undefined) return null
    if (!receipt) return Json.transaction(transaction, view.blockchain.chainId, block, index)
    return block ? Json.receipt(block, index) : null
  })

/** What eth_syncing says: false, unless the node lags. */
export const syncStatus = (view: View): object | false =>
  view.lag > 0 && {
    startingBlock: "0x0",
    currentBlock: toQuantity(heightOf(view)),
    highestBlock: toQuantity(head(view.blockchain).number),
  }

const resultOf = (view: View, { method, params: [first, second] }: Call): Answer => {
  const { chainId } = view.blockchain
  const asBlock = Either.map((block: Block | undefined) => (block ? Json.block(block, chainId, second === true) : null))
  switch (method) {
    case "eth_chainId":
      return Either.right(toQuantity(chainId))
    case "net_version":
      return Either.right(`${chainId}`)
    case "eth_blockNumber":
      return Either.right(toQuantity(heightOf(view)))
    case "eth_syncing":
      return Either.right(syncStatus(view))
    case "eth_getBlockByNumber":
      return asBlock(byNumber(view, first))
    case "eth_getBlockByHash":
      return asBlock(byHash(view, first))
    case "eth_getLogs":
      return getLogs(view, first)
    case "eth_getBlockReceipts":
      return Either.map(
        byEither(view, first),
        (block) => block?.transactions.map((_, at) => Json.receipt(block, at)) ?? null,
      )
    case "eth_getTransactionByHash":
      return getTransaction(view, first, false)
    case "eth_getTransactionReceipt":
      return getTransaction(view, first, true)
    default:
      return failure(-32601, `the method ${method} does not exist/is not available`)
  }
}

/** The reply to a call. */
export const answer = (view: View, call: Call): Reply =>
  Either.merge(Either.map(resultOf(view, call), (result) => ({ result })))
