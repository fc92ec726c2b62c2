/**
 * The stored form of a transactor. Its record is `transactor:<chain id>:<account>`. The entry `n:<nonce>` holds a
 * transaction until no reorg can reach it, and then `k:<key>` holds its outcome until the key expires.
 *
 * A reader drops the fields that it does not know, so one may be added to a format only if its loss is safe. Format 2 has
 * the fields that `needsFormat2` names. A record is in format 2 only while it holds a transaction with one of them.
 */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import { type Hex, LowerHex } from "../shared/hex.js"
import { quote } from "../shared/options.js"
import { StoreError } from "../store/error.js"
import type { Entry } from "../store/service.js"

const FORMAT = 2

const Count = Schema.NonNegativeInt

const Attempt = Schema.Struct({
  price: Schema.BigInt,
  tip: Schema.optional(Schema.BigInt),
  /** `maxFeePerBlobGas`, if it carries blobs. */
  blobPrice: Schema.optional(Schema.BigInt),
  gas: Schema.BigInt,
  /** The signed bytes, without sidecars, unless the node signs. */
  raw: Schema.optional(LowerHex),
})

/** Why an empty transaction is sent in place of the one that was asked for. */
const Cancellation = Schema.Struct({
  reason: Schema.Literal("cancelled", "rejected", "replaced"),
  detail: Schema.String,
})

const Outcome = Schema.Struct({
  /** What took the nonce: the transaction, the empty one, or one from outside. */
  winner: Schema.Literal("wanted", "empty", "foreign"),
  hash: Schema.optional(LowerHex),
  /** The block that holds it or, for a foreign one, a later block. */
  blockNumber: Count,
  blockHash: LowerHex,
  /** Whether its receipt says that it reverted. Where this is absent, only the receipt tells. */
  reverted: Schema.optional(Schema.Boolean),
})

const AccessList = Schema.Array(Schema.Struct({ address: LowerHex, storageKeys: Schema.Array(LowerHex) }))

const Authorization = Schema.Struct({
  address: LowerHex,
  chainId: Count,
  nonce: Count,
  r: LowerHex,
  s: LowerHex,
  yParity: Count,
})

const Sidecar = Schema.Struct({ blob: LowerHex, commitment: LowerHex, proof: LowerHex })

const Transaction = Schema.Struct({
  nonce: Count,
  key: Schema.optional(Schema.String),
  to: Schema.optional(LowerHex),
  data: LowerHex,
  value: Schema.BigInt,
  extra: Schema.optional(Schema.Record({ key: Schema.String, value: Schema.Unknown })),
  cap: Schema.BigInt,
  /** The height at which it was accepted. */
  since: Count,
  /** The newest attempt. */
  offer: Attempt,
  /** Every attempt that may be mined, oldest first. */
  hashes: Schema.Array(Schema.Struct({ hash: LowerHex, empty: Schema.Boolean })),
  withdrawal: Schema.optional(Cancellation),
  /** The attempt that the cancellation in `withdrawal` replaces. It may be mined all the same. */
  displaced: Schema.optional(Schema.Struct({ offer: Attempt, cap: Schema.BigInt })),
  outcome: Schema.optional(Outcome),
  /** Its gas is an estimate, and may be estimated again. */
  estimated: Schema.optional(Schema.Boolean),
  /** A reorg took its success. This is cleared when it succeeds again, or when its failure has been reported. */
  undone: Schema.optional(Schema.Boolean),
  /** What is kept aside for an OP chain's fees beside gas. */
  l1Fee: Schema.optional(Schema.BigInt),
  /** For a sweep, what its value and its gas may come to together. A higher fee lowers the value. */
  sweep: Schema.optional(Schema.BigInt),
  /** When it is cancelled unless it has been mined, in milliseconds since 1970. */
  deadline: Schema.optional(Schema.Number),
  /** Only private relays may see it. */
  private: Schema.optional(Schema.Boolean),
  accessList: Schema.optional(AccessList),
  authorizationList: Schema.optional(Schema.Array(Authorization)),
  /** The nonces after its own that the sender's authorizations in it use up. */
  alsoUses: Schema.optional(Schema.Array(Count)),
  /** Its blobs, and the highest price per blob gas. */
  blobs: Schema.optional(Schema.Struct({ sidecars: Schema.Array(Sidecar), cap: Schema.BigInt })),
})

const IdempotencyRecord = Schema.Struct({
  key: Schema.String,
  nonce: Count,
  outcome: Outcome,
  withdrawal: Schema.optional(Cancellation),
  /** When it passed out of the reach of reorgs, in milliseconds since 1970. */
  at: Schema.Number,
})

const Head = Schema.Struct({ format: Schema.Number, writer: Schema.optional(Schema.String) })

/** One version of a transaction: its fees, its gas and its signed bytes. */
export type Attempt = typeof Attempt.Type
/** The addresses and slots that a transaction declares. */
export type AccessList = typeof AccessList.Type
/** An account's signed consent to run another's code. */
export type Authorization = typeof Authorization.Type
/** A blob, with its commitment and its proof. */
export type Sidecar = typeof Sidecar.Type
/** Why a transaction was given up. */
export type Cancellation = typeof Cancellation.Type
/** What became of a nonce. */
export type Outcome = typeof Outcome.Type
/** A transaction that is unmined, or that a reorg could undo. */
export type Transaction = typeof Transaction.Type
/** The outcome of a settled transaction, kept so that its idempotency key still answers. */
export type IdempotencyRecord = typeof IdempotencyRecord.Type

/** The name of an account's record. */
export const recordName = (chainId: number, account: Hex): string => `transactor:${chainId}:${account}`

/** A deadline ends when its transaction is mined. The rest would matter again after a reorg. */
const needsFormat2 = (one: Transaction): boolean =>
  (one.sweep ?? one.private ?? one.accessList ?? one.authorizationList ?? one.blobs) !== undefined ||
  (one.deadline !== undefined && one.outcome === undefined)

/** The oldest format whose readers would handle all of these transactions rightly. */
export const formatOf = (transactions: ReadonlyArray<Transaction>): number => (transactions.some(needsFormat2) ? 2 : 1)

/** The value of the record while `writer` owns it. */
export const headOf = (writer: string, format: number): string => JSON.stringify({ format, writer })

/** The key of a transaction's entry. Keys sort as nonces do. */
export const nonceKey = (nonce: number): string => `n:${String(nonce).padStart(16, "0")}`

/** The key of an idempotency record's entry. */
export const keyRecordKey = (key: string): string => `k:${key}`

const TransactionText = Schema.parseJson(Transaction)
const KeyRecordText = Schema.parseJson(IdempotencyRecord)

/** A transaction as it is stored. */
export const transactionEntry = (transaction: Transaction): Entry => ({
  key: nonceKey(transaction.nonce),
  value: Schema.encodeSync(TransactionText)(transaction),
})

/** An idempotency record as it is stored. */
export const keyRecordEntry = (keyRecord: IdempotencyRecord): Entry => ({
  key: keyRecordKey(keyRecord.key),
  value: Schema.encodeSync(KeyRecordText)(keyRecord),
})

const read = <A>(schema: Schema.Schema<A, string>, record: string, text: string): Either.Either<A, StoreError> =>
  Either.mapLeft(
    Schema.decodeEither(schema)(text),
    () => new StoreError({ reason: "corrupt", detail: `the transactions in ${quote(record)} cannot be read` }),
  )

/** Refuses a record that this version cannot take over. */
export const checkHead = (
  record: string,
  text: string,
  newest: number = FORMAT,
): Either.Either<typeof Head.Type, StoreError> =>
  Either.filterOrLeft(
    read(Schema.parseJson(Head), record, text),
    ({ format }) => format <= newest,
    ({ format }) => new StoreError({ reason: "newer-format", detail: `${quote(record)} is in format ${format}` }),
  )

/** Reads the entries of a record. */
export const readEntries = (
  record: string,
  entries: ReadonlyArray<Entry>,
): Either.Either<{ transactions: Array<Transaction>; keyRecords: Array<IdempotencyRecord> }, StoreError> => {
  const all = <A>(prefix: string, schema: Schema.Schema<A, string>) =>
    Either.all(entries.filter(({ key }) => key.startsWith(prefix)).map(({ value }) => read(schema, record, value)))
  return Either.all({ transactions: all("n:", TransactionText), keyRecords: all("k:", KeyRecordText) })
}
