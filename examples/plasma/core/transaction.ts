/** Transactions and their RLP. All hex in this example is lower case. */
import { concatHex, type Hex, keccak256, numberToHex, toRlp, zeroAddress, zeroHash } from "viem"
import type { Position } from "./position.js"

/** The currency of ether. */
export const ETH: Hex = zeroAddress

/** The most inputs of a payment, and the most outputs. */
export const MAX_SLOTS = 4

/** The type numbers on the wire. */
export const types = { payment: 1, feeClaim: 3, paymentOutput: 1, feeOutput: 2 } as const

/** Money and its owner. */
export interface Output {
  readonly owner: Hex
  readonly currency: Hex
  readonly amount: bigint
}

/** Spends up to four outputs, and makes up to four. What is left over is the fee. */
export interface Payment {
  readonly _tag: "Payment"
  readonly inputs: ReadonlyArray<Position>
  readonly outputs: ReadonlyArray<Output>
  readonly metadata: Hex
}

/** Pays the operator the fees of one block in one currency. */
export interface FeeClaim {
  readonly _tag: "FeeClaim"
  readonly inputs: readonly []
  readonly outputs: readonly [Output]
  readonly nonce: Hex
}

/** Anything that a block can hold. */
export type Transaction = Payment | FeeClaim

/** A transaction with a signature for each input. */
export interface Signed {
  readonly tx: Transaction
  readonly sigs: ReadonlyArray<Hex>
  /** With the signatures: what is submitted and served. */
  readonly bytes: Hex
  /** Without them: what is hashed and proved. */
  readonly unsigned: Hex
  readonly hash: Hex
}

/** A signed transaction, and who signed for each input. */
export interface Recovered extends Signed {
  readonly signers: ReadonlyArray<Hex>
}

/** A string or a list of RLP. */
export type Item = Hex | ReadonlyArray<Item>

/** A payment. */
export const payment = (
  inputs: ReadonlyArray<Position>,
  outputs: ReadonlyArray<Output>,
  metadata: Hex = zeroHash,
): Payment => ({ _tag: "Payment", inputs, outputs, metadata })

/** The one transaction of a deposit block. */
export const deposit = (output: Output): Payment => payment([], [output])

/** The claim of a block's fees. Its nonce keeps equal claims of different blocks apart. */
export const feeClaim = (blknum: number, output: Output): FeeClaim => ({
  _tag: "FeeClaim",
  inputs: [],
  outputs: [output],
  nonce: keccak256(concatHex([numberToHex(blknum, { size: 32 }), numberToHex(BigInt(output.currency), { size: 32 })])),
})

/** An integer in the fewest bytes. */
export const integer = (value: number | bigint): Hex => {
  const digits = value > 0 ? value.toString(16) : ""
  return `0x${digits.length % 2 === 0 ? "" : "0"}${digits}`
}

/** The type number of a transaction's outputs. */
export const outputType = (tx: Transaction): number => (tx._tag === "Payment" ? types.paymentOutput : types.feeOutput)

const items = (tx: Transaction): ReadonlyArray<Item> => {
  const outputs = tx.outputs.map((one) => [integer(outputType(tx)), [one.owner, one.currency, integer(one.amount)]])
  const inputs = tx.inputs.map((position) => numberToHex(position, { size: 32 }))
  return tx._tag === "Payment"
    ? [integer(types.payment), inputs, outputs, integer(0), tx.metadata]
    : [integer(types.feeClaim), outputs, tx.nonce]
}

/** The unsigned bytes. */
export const encode = (tx: Transaction): Hex => toRlp(items(tx))

/** Joins a transaction and its signatures. */
export const withSignatures = (tx: Transaction, sigs: ReadonlyArray<Hex>): Signed => {
  const unsigned = encode(tx)
  return { tx, sigs, bytes: toRlp([sigs, ...items(tx)]), unsigned, hash: keccak256(unsigned) }
}
