/** Blocks, transactions and logs as a node writes them in JSON-RPC. */
import { hashBytes } from "../abi/hash.js"
import { type Hex, toQuantity } from "../shared/hex.js"
import type { Log } from "../shared/log.js"
import { type Block, type Transaction, ZERO_HASH } from "./blockchain.js"

const GAS = 21_000
const GAS_PRICE = toQuantity(1_000_000_000)

const bloomOf = (logs: ReadonlyArray<Log>): Hex => {
  let bits = 0n
  for (const value of new Set(logs.flatMap((log) => [log.address, ...log.topics]))) {
    const hash = hashBytes(value)
    for (const at of [2, 6, 10]) bits |= 1n << BigInt(Number.parseInt(hash.slice(at, at + 4), 16) & 2047)
  }
  return `0x${bits.toString(16).padStart(512, "0")}`
}

/** A log. */
export const log = (mined: Log, removed = false): object => ({
  ...mined,
  topics: [...mined.topics],
  blockNumber: toQuantity(mined.blockNumber),
  blockTimestamp: toQuantity(mined.blockTimestamp ?? 0),
  transactionIndex: toQuantity(mined.transactionIndex),
  logIndex: toQuantity(mined.logIndex),
  removed,
})

/** A block without its transactions, as `newHeads` sends it. */
export const header = (block: Block): object => ({
  number: toQuantity(block.number),
  hash: block.hash,
  parentHash: block.parentHash,
  timestamp: toQuantity(block.timestamp),
  logsBloom: bloomOf(block.logs),
  baseFeePerGas: GAS_PRICE,
  gasLimit: toQuantity(Math.max(30_000_000, GAS * block.transactions.length)),
  gasUsed: toQuantity(GAS * block.transactions.length),
  miner: ZERO_HASH.slice(0, 42),
  nonce: ZERO_HASH.slice(0, 18),
  difficulty: "0x0",
  extraData: "0x",
  mixHash: ZERO_HASH,
  receiptsRoot: ZERO_HASH,
  sha3Uncles: ZERO_HASH,
  stateRoot: ZERO_HASH,
  transactionsRoot: ZERO_HASH,
})

/** A transaction, pending unless its place is given. */
export const transaction = (sent: Transaction, chainId: number, block?: Block, index = 0): object => ({
  hash: sent.hash,
  blockHash: block?.hash ?? null,
  blockNumber: block ? toQuantity(block.number) : null,
  transactionIndex: block ? toQuantity(index) : null,
  type: "0x2",
  chainId: toQuantity(chainId),
  from: sent.from,
  to: sent.to,
  nonce: toQuantity(sent.nonce),
  value: `0x${sent.value.toString(16)}`,
  input: sent.input,
  gas: toQuantity(GAS),
  gasPrice: GAS_PRICE,
  maxFeePerGas: GAS_PRICE,
  maxPriorityFeePerGas: "0x0",
  accessList: [],
  r: "0x1",
  s: "0x1",
  v: "0x0",
  yParity: "0x0",
})

/** A block, with whole transactions or their hashes. */
export const block = (mined: Block, chainId: number, full: boolean): object => ({
  ...header(mined),
  size: toQuantity(512 + 128 * mined.transactions.length),
  uncles: [],
  transactions: mined.transactions.map((sent, index) => (full ? transaction(sent, chainId, mined, index) : sent.hash)),
})

/** The receipt of a block's transaction. */
export const receipt = (block: Block, index: number): object => {
  const sent = block.transactions[index] as Transaction
  const logs = block.logs.filter((mined) => mined.transactionIndex === index)
  return {
    transactionHash: sent.hash,
    transactionIndex: toQuantity(index),
    blockHash: block.hash,
    blockNumber: toQuantity(block.number),
    type: "0x2",
    from: sent.from,
    to: sent.to,
    contractAddress: null,
    status: sent.failed ? "0x0" : "0x1",
    gasUsed: toQuantity(GAS),
    cumulativeGasUsed: toQuantity(GAS * (index + 1)),
    effectiveGasPrice: GAS_PRICE,
    logs: logs.map((mined) => log(mined)),
    logsBloom: bloomOf(logs),
  }
}
