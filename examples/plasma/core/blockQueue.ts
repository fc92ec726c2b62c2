/** When the operator forms a block, which blocks it sends to the root chain, and at what gas price. */
import type { Hex } from "viem"
import { BLOCK_INTERVAL } from "./position.js"

/** A formed block. */
export interface Block {
  readonly blknum: number
  readonly hash: Hex
}

/** The queue's fixed settings. */
export interface Settings {
  /** The fewest Ethereum blocks between two child blocks. */
  readonly enqueueGap: number
  /** How many child blocks below the mined one are kept, in case a reorg takes them out again. */
  readonly finalityMargin: number
  readonly initialGasPrice: bigint
  readonly maxGasPrice: bigint
  /** After this many Ethereum blocks without progress, the gas price doubles. */
  readonly raiseAfter: number
  /** After this many Ethereum blocks, an unmined block counts as stalled. */
  readonly stallAfter: number
}

/** The Ethereum height, and the last child block that is mined at that height. */
export interface Progress {
  readonly height: number
  readonly mined: number
}

/** The queue. */
export interface Queue extends Progress {
  readonly settings: Settings
  /** Ascending, each with the Ethereum height from which it has waited. */
  readonly blocks: ReadonlyArray<Block & { readonly since: number }>
  readonly enqueuedAt: number
  readonly gasPrice: bigint
  readonly adjustedAt: number
  /** Where progress was last seen. */
  readonly mark: Progress
}

/** Why the database cannot be the one behind this contract. */
export type Mismatch = "contract_ahead_of_db" | "mined_blknum_not_found_in_db" | "hashes_dont_match"

const capped = (price: bigint, { maxGasPrice }: Settings): bigint => (price < maxGasPrice ? price : maxGasPrice)

/** Compares the stored blocks with the contract's newest. */
export const mismatch = (stored: ReadonlyArray<Block>, mined: Block): Mismatch | undefined => {
  if (mined.blknum === 0) return undefined
  if (mined.blknum > (stored.at(-1)?.blknum ?? 0)) return "contract_ahead_of_db"
  const ours = stored.find((block) => block.blknum === mined.blknum)
  if (ours === undefined) return "mined_blknum_not_found_in_db"
  return ours.hash === mined.hash ? undefined : "hashes_dont_match"
}

/** Blocks up to this number are final, and leave the queue. */
export const finalBlock = (settings: Settings, mined: number): number =>
  mined - settings.finalityMargin * BLOCK_INTERVAL

/** A queue at its first tick, which only sets the mark. */
export const start = (settings: Settings, stored: ReadonlyArray<Block>, now: Progress): Queue => ({
  ...now,
  settings,
  blocks: stored.map((block) => ({ ...block, since: now.height })),
  enqueuedAt: now.height,
  gasPrice: capped(settings.initialGasPrice, settings),
  adjustedAt: now.height,
  mark: now,
})

/** The blocks to send, or send again, in order. */
export const unmined = (queue: Queue): Queue["blocks"] => queue.blocks.filter((block) => block.blknum > queue.mined)

const reprice = (queue: Queue): Queue => {
  const { height, mined, mark, settings } = queue
  if (height <= queue.adjustedAt || unmined(queue).length === 0) return queue
  const stuck = height - mark.height >= settings.raiseAfter && mined <= mark.mined
  const gasPrice = capped(stuck ? queue.gasPrice * 2n : (queue.gasPrice * 9n + 5n) / 10n, settings)
  return { ...queue, gasPrice, adjustedAt: height, mark: mined > mark.mined ? { height, mined } : mark }
}

/** Takes in the state of the root chain. After a reorg both numbers may be lower than before. */
export const tick = (queue: Queue, now: Progress): Queue => {
  const blocks = queue.blocks
    .filter((block) => block.blknum > finalBlock(queue.settings, now.mined))
    .map((block) => (block.blknum <= queue.mined ? { ...block, since: now.height } : block))
  return reprice({ ...queue, ...now, blocks })
}

/** Whether the pending payments, if there are any, should become a block. */
export const mayForm = (queue: Queue): boolean => queue.height - queue.enqueuedAt >= queue.settings.enqueueGap

/** Adds a block that is already stored. */
export const enqueue = (queue: Queue, block: Block): Queue => ({
  ...queue,
  blocks: [...queue.blocks, { ...block, since: queue.height }],
  enqueuedAt: queue.height,
})

/** Whether a block has waited too long. */
export const isStalled = (queue: Queue): boolean =>
  unmined(queue).some((block) => queue.height - block.since >= queue.settings.stallAfter)

/** The contract numbers the blocks itself, so this nonce is all that keeps the roots in order. */
export const nonceOf = (block: Block): number => block.blknum / BLOCK_INTERVAL

/** What a node's refusal of a submission means. */
export const classify = (code: number | undefined, text: string): "retry" | "nonce-used" | "locked" | "unexpected" => {
  if (/nonce (is )?too low/i.test(text)) return "nonce-used"
  if (/authentication needed|account is locked/i.test(text)) return "locked"
  if (/already known|known transaction|underpriced/i.test(text)) return "retry"
  return code !== undefined && code >= -32099 && code <= -32000 ? "retry" : "unexpected"
}

/** The wei that the authority needs to go on submitting at the highest rate and price. */
export const gasReserve = (plan: {
  readonly blocksPerDay: number
  readonly days: number
  readonly gasPerSubmission: bigint
  readonly maxGasPrice: bigint
}): bigint => BigInt(plan.blocksPerDay) * BigInt(plan.days) * plan.gasPerSubmission * plan.maxGasPrice
