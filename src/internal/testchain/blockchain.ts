/** The blocks of a test chain, and how they change. Everything here is pure, and hashes follow from the history. */
import { createHash } from "node:crypto"
import * as HashMap from "effect/HashMap"
import * as Option from "effect/Option"
import type { Hex } from "../shared/hex.js"
import type { Log } from "../shared/log.js"

/** A log before it is mined. */
export type RawLog = Pick<Log, "address" | "topics" | "data">

/** A transaction, which keeps its hash in whichever block it is mined. */
export interface Transaction {
  readonly hash: Hex
  readonly nonce: number
  readonly from: Hex
  readonly to: Hex
  readonly value: bigint
  readonly input: Hex
  readonly failed: boolean
  readonly logs: ReadonlyArray<RawLog>
}

/** A block, on the chain or orphaned. */
export interface Block {
  readonly number: number
  readonly hash: Hex
  readonly parentHash: Hex
  readonly timestamp: number
  readonly transactions: ReadonlyArray<Transaction>
  readonly logs: ReadonlyArray<Log>
}

/** A chain and its orphans. */
export interface Blockchain {
  readonly chainId: number
  readonly finalityDepth: number
  /** By height, from the genesis block. */
  readonly canonical: ReadonlyArray<Block>
  /** Every block ever mined, by hash. */
  readonly blocks: HashMap.HashMap<Hex, Block>
  /** For each transaction, the block that it was last mined in. */
  readonly minedIn: HashMap.HashMap<Hex, Block>
  readonly pending: ReadonlyArray<Transaction>
  readonly nonces: HashMap.HashMap<Hex, number>
  /** The greatest height so far. Finality counts from here, so a shorter branch does not take it back. */
  readonly peak: number
}

const GENESIS_TIME = 1_700_000_000
const BLOCK_SECONDS = 12

/** The hash of nothing, such as the genesis block's parent. */
export const ZERO_HASH: Hex = `0x${"0".repeat(64)}`

const hashOf = (...parts: ReadonlyArray<unknown>): Hex => `0x${createHash("sha256").update(parts.join()).digest("hex")}`

/** A chain of one block. */
export const genesis = (chainId: number, finalityDepth: number): Blockchain => {
  const hash = hashOf("genesis", chainId)
  const block: Block = { number: 0, hash, parentHash: ZERO_HASH, timestamp: GENESIS_TIME, transactions: [], logs: [] }
  return {
    chainId,
    finalityDepth,
    canonical: [block],
    blocks: HashMap.make([hash, block]),
    minedIn: HashMap.empty(),
    pending: [],
    nonces: HashMap.empty(),
    peak: 0,
  }
}

/** The newest block. */
export const head = (blockchain: Blockchain): Block => blockchain.canonical.at(-1) as Block

/** A block by its hash, on the chain or not. */
export const blockOf = (blockchain: Blockchain, hash: Hex): Block | undefined =>
  Option.getOrUndefined(HashMap.get(blockchain.blocks, hash))

/** Whether a block is on the chain. */
const isCanonical = (blockchain: Blockchain, block: Block): boolean => blockchain.canonical[block.number] === block

/** The block on the chain that holds a transaction. */
export const blockHolding = (blockchain: Blockchain, transaction: Hex): Block | undefined =>
  Option.getOrUndefined(
    Option.filter(HashMap.get(blockchain.minedIn, transaction), (block) => isCanonical(blockchain, block)),
  )

/** Adds a pending transaction. One that failed leaves no logs. */
export const submit = (
  blockchain: Blockchain,
  draft: Omit<Transaction, "hash" | "nonce">,
): readonly [Transaction, Blockchain] => {
  const nonce = Option.getOrElse(HashMap.get(blockchain.nonces, draft.from), () => 0)
  const logs = draft.failed ? [] : draft.logs
  const hash = hashOf(blockchain.chainId, draft.from, nonce, draft.to, draft.value, draft.input, JSON.stringify(logs))
  const transaction = { ...draft, hash, nonce, logs }
  const nonces = HashMap.set(blockchain.nonces, draft.from, nonce + 1)
  return [transaction, { ...blockchain, nonces, pending: [...blockchain.pending, transaction] }]
}

const child = (parent: Block, serial: number, transactions: ReadonlyArray<Transaction>): Block => {
  const hash = hashOf(parent.hash, serial, ...transactions.slice(-1).map((transaction) => transaction.hash))
  const number = parent.number + 1
  const timestamp = parent.timestamp + BLOCK_SECONDS
  let logIndex = 0
  const logs = transactions.flatMap((transaction, transactionIndex) =>
    transaction.logs.map((log) => ({
      ...log,
      blockNumber: number,
      blockHash: hash,
      transactionHash: transaction.hash,
      transactionIndex,
      logIndex: logIndex++,
      blockTimestamp: timestamp,
    })),
  )
  return { number, hash, parentHash: parent.hash, timestamp, transactions, logs }
}

/** Adds blocks. The first takes every pending transaction. */
export const mine = (blockchain: Blockchain, count: number): Blockchain => {
  const canonical = [...blockchain.canonical]
  let { blocks, minedIn, pending } = blockchain
  for (let mined = 0; mined < count; mined++) {
    const block = child(canonical.at(-1) as Block, HashMap.size(blocks), pending)
    canonical.push(block)
    blocks = HashMap.set(blocks, block.hash, block)
    for (const transaction of pending) minedIn = HashMap.set(minedIn, transaction.hash, block)
    pending = []
  }
  return { ...blockchain, canonical, blocks, minedIn, pending, peak: Math.max(blockchain.peak, canonical.length - 1) }
}

/** Replaces the newest `depth` blocks with `length` others. Kept transactions go ahead of the pending ones. */
export const reorg = (blockchain: Blockchain, depth: number, length: number, keepTransactions: boolean): Blockchain => {
  const fork = blockchain.canonical.length - depth
  const kept = keepTransactions ? blockchain.canonical.slice(fork).flatMap((block) => block.transactions) : []
  return mine(
    { ...blockchain, canonical: blockchain.canonical.slice(0, fork), pending: [...kept, ...blockchain.pending] },
    length,
  )
}

/** The chain as a node sees it that is `lag` blocks behind. */
export interface View {
  readonly blockchain: Blockchain
  readonly lag: number
}

/** The newest height that a node has. */
export const heightOf = ({ blockchain, lag }: View): number => Math.max(0, head(blockchain).number - lag)

/** What a node has to tell its subscribers, if the last block that it announced was `announced`. */
export const news = (
  view: View,
  announced: Block,
): { readonly orphaned: ReadonlyArray<Block>; readonly added: ReadonlyArray<Block>; readonly tip: Block } => {
  const orphaned: Array<Block> = []
  let fork = announced
  while (!isCanonical(view.blockchain, fork)) {
    orphaned.push(fork)
    fork = blockOf(view.blockchain, fork.parentHash) as Block
  }
  const added = view.blockchain.canonical.slice(fork.number + 1, heightOf(view) + 1)
  return { orphaned: orphaned.reverse(), added, tip: added.at(-1) ?? fork }
}
