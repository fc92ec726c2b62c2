/** Reads a signed transaction, with every check that needs neither state nor a curve. */
import * as Either from "effect/Either"
import { fromRlp, type Hex, keccak256, toRlp, zeroAddress } from "viem"
import * as Position from "./position.js"
import * as Transaction from "./transaction.js"

/** Why bytes are not a transaction, in the order of the checks. */
export type StatelessError =
  | "malformed_transaction_rlp"
  | "malformed_witnesses"
  | "malformed_transaction"
  | "too_many_inputs"
  | "malformed_inputs"
  | "empty_outputs"
  | "too_many_outputs"
  | "malformed_outputs"
  | "unrecognized_output_type"
  | "malformed_address"
  | "output_guard_cant_be_zero"
  | "amount_cant_be_zero"
  | "leading_zeros_in_encoded_uint"
  | "malformed_tx_data"
  | "malformed_metadata"
  | "duplicate_inputs"
  | "missing_signature"
  | "superfluous_signature"
  | "signature_corrupt"

type Item = Transaction.Item
type Checked<A> = Either.Either<A, StatelessError>

const { integer, MAX_SLOTS, types } = Transaction
const refuse = (error: StatelessError): Checked<never> => Either.left(error)
const isList = (item: Item | undefined): item is ReadonlyArray<Item> => Array.isArray(item)
const sized =
  (bytes: number) =>
  (item: Item | undefined): item is Hex =>
    typeof item === "string" && item.length === 2 + 2 * bytes
const [isAddress, isWord, isSignature] = [sized(20), sized(32), sized(65)]

/** Encoding it again refuses trailing bytes and lengths that are not the shortest, as the contract does. */
const parse = (bytes: Hex): Checked<Item> =>
  Either.try(() => {
    const item: Item = fromRlp(bytes, "hex")
    return toRlp(item) === bytes ? item : undefined
  }).pipe(
    Either.getOrUndefined,
    Either.fromNullable((): StatelessError => "malformed_transaction_rlp"),
  )

const inputsOf = (item: Item | undefined): Checked<ReadonlyArray<Position.Position>> => {
  if (isList(item) && item.length > MAX_SLOTS) return refuse("too_many_inputs")
  if (!isList(item) || !item.every(isWord)) return refuse("malformed_inputs")
  const positions = item.map(BigInt)
  return positions.every(Position.isValid) ? Either.right(positions) : refuse("malformed_inputs")
}

const outputOf = (item: Item, type: number): Checked<Transaction.Output> => {
  if (!isList(item) || item.length !== 2 || !isList(item[1]) || item[1].length !== 3) return refuse("malformed_outputs")
  const [owner, currency, amount] = item[1]
  if (isList(item[0]) || typeof amount !== "string" || amount.length > 66) return refuse("malformed_outputs")
  if (item[0] !== integer(type)) return refuse("unrecognized_output_type")
  if (!isAddress(owner) || !isAddress(currency)) return refuse("malformed_address")
  if (owner === zeroAddress) return refuse("output_guard_cant_be_zero")
  if (amount === "0x") return refuse("amount_cant_be_zero")
  if (amount.startsWith("0x00")) return refuse("leading_zeros_in_encoded_uint")
  return Either.right({ owner, currency, amount: BigInt(amount) })
}

const outputsOf = (item: Item | undefined, type: number, most: number): Checked<ReadonlyArray<Transaction.Output>> => {
  if (!isList(item)) return refuse("malformed_outputs")
  if (item.length === 0) return refuse("empty_outputs")
  return item.length > most ? refuse("too_many_outputs") : Either.all(item.map((output) => outputOf(output, type)))
}

const paymentOf = ([, inputs, outputs, txData, metadata]: ReadonlyArray<Item>): Checked<Transaction.Payment> =>
  Either.flatMap(Either.all([inputsOf(inputs), outputsOf(outputs, types.paymentOutput, MAX_SLOTS)]), ([from, to]) => {
    if (txData !== "0x") return refuse("malformed_tx_data")
    if (!isWord(metadata)) return refuse("malformed_metadata")
    return new Set(from).size < from.length
      ? refuse("duplicate_inputs")
      : Either.right(Transaction.payment(from, to, metadata))
  })

const feeClaimOf = ([, outputs, nonce]: ReadonlyArray<Item>): Checked<Transaction.FeeClaim> =>
  Either.flatMap(outputsOf(outputs, types.feeOutput, 1), ([output]) =>
    output !== undefined && isWord(nonce)
      ? Either.right<Transaction.FeeClaim>({ _tag: "FeeClaim", inputs: [], outputs: [output], nonce })
      : refuse("malformed_transaction"),
  )

const transactionOf = (items: Item): Checked<Transaction.Transaction> => {
  if (isList(items) && items[0] === integer(types.payment) && items.length === 5) return paymentOf(items)
  if (isList(items) && items[0] === integer(types.feeClaim) && items.length === 3) return feeClaimOf(items)
  return refuse("malformed_transaction")
}

/** Decodes unsigned bytes, as the contract's events give them. */
export const unsigned = (bytes: Hex): Checked<Transaction.Transaction> => Either.flatMap(parse(bytes), transactionOf)

/** Decodes signed bytes. */
export const signed = (bytes: Hex): Checked<Transaction.Signed> =>
  Either.flatMap(parse(bytes), (item) => {
    if (!isList(item) || item.length === 0) return refuse("malformed_transaction")
    const [sigs, ...rest] = item
    if (!isList(sigs) || !sigs.every(isSignature)) return refuse("malformed_witnesses")
    return Either.flatMap(transactionOf(rest), (tx) => {
      if (sigs.length < tx.inputs.length) return refuse("missing_signature")
      if (sigs.length > tx.inputs.length) return refuse("superfluous_signature")
      const bare = toRlp(rest)
      return Either.right({ tx, sigs, bytes, unsigned: bare, hash: keccak256(bare) })
    })
  })
