/** Where an output is: its block, its transaction and its index, packed in one integer. */

/** `blknum * 10^9 + txindex * 10^4 + oindex`. It outgrows 2^53 after about 9,000 operator blocks. */
export type Position = bigint

/** Operator blocks are numbered in steps of this. Deposit blocks take the numbers between. */
export const BLOCK_INTERVAL = 1000

/** The most transactions in a block. */
export const BLOCK_CAPACITY = 65_536

const BLOCK_OFFSET = 1_000_000_000n
const TX_OFFSET = 10_000n

/** Packs a position. */
export const make = (blknum: number | bigint, txindex = 0, oindex = 0): Position =>
  BigInt(blknum) * BLOCK_OFFSET + BigInt(txindex) * TX_OFFSET + BigInt(oindex)

/** The block number, txindex and oindex, exact for any position. */
export const parts = (position: Position): readonly [bigint, bigint, bigint] => [
  position / BLOCK_OFFSET,
  (position % BLOCK_OFFSET) / TX_OFFSET,
  position % TX_OFFSET,
]

/** Unpacks a position. */
export const split = (position: Position): { blknum: number; txindex: number; oindex: number } => {
  const [blknum, txindex, oindex] = parts(position)
  return { blknum: Number(blknum), txindex: Number(txindex), oindex: Number(oindex) }
}

/** Whether an output could be there. */
export const isValid = (position: Position): boolean => position > 0n && parts(position)[1] < BLOCK_CAPACITY

/** Whether the position is in a deposit block. */
export const isDeposit = (position: Position): boolean => parts(position)[0] % BigInt(BLOCK_INTERVAL) !== 0n
