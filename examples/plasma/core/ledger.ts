/** The rules of the UTXO set. The server and the watcher both run them, on the part of the set that they have loaded. */
import * as Either from "effect/Either"
import type { Hex } from "viem"
import * as Fees from "./fees.js"
import * as Position from "./position.js"
import * as Transaction from "./transaction.js"

/** An unspent output. */
export interface Utxo extends Transaction.Output {
  readonly position: Position.Position
  readonly type: number
}

/** Unspent outputs by position. */
export type Utxos = ReadonlyMap<Position.Position, Utxo>

/** The block that is being built, or checked. */
export interface Draft {
  readonly blknum: number
  readonly size: number
  /** The fees that are collected and not yet claimed. */
  readonly fees: Fees.Amounts
  readonly claiming: boolean
}

/** A transaction and its place. */
export interface Placed extends Transaction.Signed {
  readonly blknum: number
  readonly txindex: number
}

/** Why a well-formed transaction cannot take effect, in the order of the checks. */
export type StatefulError =
  | "too_many_transactions_in_block"
  | "payments_rejected_during_fee_claiming"
  | "input_utxo_ahead_of_state"
  | "utxo_not_found"
  | "unauthorized_spend"
  | "amounts_do_not_add_up"
  | Fees.FeeError
  | "claim_differs_from_fees"

/** What a run of transactions comes to. Those that were refused leave no trace in it but their outcome. */
export interface Result {
  readonly draft: Draft
  readonly outcomes: ReadonlyArray<Either.Either<Placed, StatefulError>>
  readonly accepted: ReadonlyArray<Placed>
  /** The new outputs that are still unspent at the end of the run. */
  readonly created: ReadonlyArray<Utxo>
}

/** Leaves room for one more payment, and for claims in the four currencies that it may add. */
const PAYMENT_LIMIT = Position.BLOCK_CAPACITY - 1 - Transaction.MAX_SLOTS

/** An empty block. */
export const draft = (blknum: number): Draft => ({ blknum, size: 0, fees: new Map(), claiming: false })

/** The output of a deposit block. */
export const deposited = (blknum: number | bigint, output: Transaction.Output): Utxo => ({
  ...output,
  position: Position.make(blknum),
  type: Transaction.types.paymentOutput,
})

/** Adds up outputs by currency. */
export const totals = (outputs: Iterable<Omit<Transaction.Output, "owner">>, start?: Fees.Amounts): Fees.Amounts => {
  const sums = new Map(start)
  for (const { currency, amount } of outputs) sums.set(currency, (sums.get(currency) ?? 0n) + amount)
  return sums
}

type Step = Either.Either<Draft, StatefulError>

const pay = (utxos: Utxos, block: Draft, payment: Transaction.Recovered, policy: Fees.Policy): Step => {
  const { inputs, outputs } = payment.tx
  if (block.size + block.fees.size > PAYMENT_LIMIT) return Either.left("too_many_transactions_in_block")
  if (block.claiming) return Either.left("payments_rejected_during_fee_claiming")
  if (inputs.some((input) => input >= Position.make(block.blknum + 1))) return Either.left("input_utxo_ahead_of_state")
  const spent = inputs.flatMap((input) => utxos.get(input) ?? [])
  if (spent.length < inputs.length) return Either.left("utxo_not_found")
  if (spent.some((utxo, at) => utxo.owner !== payment.signers[at])) return Either.left("unauthorized_spend")
  const balance = [...totals([...spent, ...outputs.map((output) => ({ ...output, amount: -output.amount }))])]
  if (balance.some(([, amount]) => amount < 0n)) return Either.left("amounts_do_not_add_up")
  const surplus = balance.filter(([, amount]) => amount > 0n)
  const error = Fees.check(payment, new Map(surplus), policy)
  if (error !== undefined) return Either.left(error)
  const paid = surplus.map(([currency, amount]) => ({ currency, amount }))
  return Either.right({ ...block, size: block.size + 1, fees: totals(paid, block.fees) })
}

const claim = (block: Draft, { outputs: [{ currency, amount }] }: Transaction.FeeClaim): Step => {
  const fees = new Map(block.fees)
  if (fees.get(currency) !== amount) return Either.left("claim_differs_from_fees")
  fees.delete(currency)
  return Either.right({ ...block, size: block.size + 1, fees, claiming: true })
}

/** Runs transactions in order. `known` must hold each of their inputs that is unspent beforehand. */
export const execute = (
  known: Utxos,
  start: Draft,
  transactions: ReadonlyArray<Transaction.Recovered>,
  policy: Fees.Policy,
): Result => {
  const utxos = new Map(known)
  let block = start
  const outcomes = transactions.map((signed) => {
    const { tx } = signed
    const { blknum, size: txindex } = block
    return Either.map(tx._tag === "Payment" ? pay(utxos, block, signed, policy) : claim(block, tx), (next): Placed => {
      block = next
      for (const input of tx.inputs) utxos.delete(input)
      for (const [oindex, output] of tx.outputs.entries()) {
        const position = Position.make(blknum, txindex, oindex)
        utxos.set(position, { ...output, position, type: Transaction.outputType(tx) })
      }
      return { ...signed, blknum, txindex }
    })
  })
  return {
    draft: block,
    outcomes,
    accepted: outcomes.filter(Either.isRight).map((outcome) => outcome.right),
    created: [...utxos.values()].filter((utxo) => !known.has(utxo.position)),
  }
}

/** Ends a block with one claim for each currency in which it collected fees. */
export const claimFees = (block: Draft, claimer: Hex): Result => {
  const claims = [...block.fees]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([currency, amount]) => Transaction.feeClaim(block.blknum, { owner: claimer, currency, amount }))
    .map((tx) => ({ ...Transaction.withSignatures(tx, []), signers: [] }))
  return execute(new Map(), block, claims, "ignore")
}
