/** Which blocks the watcher downloads, whether they are valid, and how far that takes it on the root chain. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Hex } from "viem"
import type { StatelessError } from "./decode.js"
import * as Ledger from "./ledger.js"
import * as Merkle from "./merkle.js"
import * as Position from "./position.js"
import * as Signature from "./signature.js"
import type { Recovered } from "./transaction.js"

/** A `BlockSubmitted` log. */
export interface Submission {
  readonly blknum: number
  readonly hash: Hex
  readonly timestamp: number
  readonly ethHeight: number
}

/** A block as the operator serves it. */
export interface Served {
  readonly blknum: number
  readonly hash: Hex
  readonly transactions: ReadonlyArray<Hex>
}

/** Why a block is invalid. */
export type BlockError =
  "bad_returned_hash" | "bad_returned_number" | StatelessError | "incorrect_hash" | "tx_execution" | "root_replaced"

/** A fault of the operator that stops the getter. */
export type Fault =
  | { readonly event: "invalid_block"; readonly details: { hash: Hex; blknum: number; error_type: BlockError } }
  | { readonly event: "block_withholding"; readonly details: { hash: Hex; blknum: number } }

/** Ethereum heights, both included. */
export interface Range {
  readonly from: number
  readonly to: number
}

/** The fault of an invalid block. */
export const invalid = ({ hash, blknum }: Submission, error: BlockError): Fault => ({
  event: "invalid_block",
  details: { hash, blknum, error_type: error },
})

/** The fault, if any, of a download that fails `waited` milliseconds after it first did. */
export const withheld = ({ hash, blknum }: Submission, waited: number, limit: number): Fault | undefined =>
  waited >= limit ? { event: "block_withholding", details: { hash, blknum } } : undefined

/** Where to look for submissions. It reaches back, since a reorg can move one to a height that is already synced. */
export const scanRange = (
  synced: number,
  syncHeight: number,
  limits: { readonly reorgMargin: number; readonly maxRange: number },
): Range => ({ from: Math.max(0, synced - limits.reorgMargin), to: Math.min(syncHeight, synced + limits.maxRange) })

/** The submissions still to apply, in order. Undefined if one is missing among them. */
export const outstanding = (found: ReadonlyArray<Submission>, next: number): ReadonlyArray<Submission> | undefined => {
  const due = found.filter((one) => one.blknum >= next).sort((a, b) => a.blknum - b.blknum)
  return due.every((one, at) => one.blknum === next + at * Position.BLOCK_INTERVAL) ? due : undefined
}

/** The Ethereum height that is done while `left` are still to apply. It never falls. */
export const syncedHeight = (synced: number, range: Range, left: ReadonlyArray<Submission>): number =>
  Math.max(synced, left[0] === undefined ? range.to : left[0].ethHeight - 1)

/** The checks of a block that need no state. */
export const validate = (
  domain: Hex,
  submission: Submission,
  block: Served,
): Effect.Effect<ReadonlyArray<Recovered>, BlockError> =>
  Effect.gen(function* () {
    if (block.hash !== submission.hash) return yield* Effect.fail("bad_returned_hash" as const)
    if (block.blknum !== submission.blknum) return yield* Effect.fail("bad_returned_number" as const)
    if (block.transactions.length > Position.BLOCK_CAPACITY) return yield* Effect.fail("incorrect_hash" as const)
    const transactions = yield* Effect.forEach(block.transactions, (bytes) => Signature.recover(domain, bytes))
    const root = Merkle.root(transactions.map((one) => one.unsigned))
    return root === submission.hash ? transactions : yield* Effect.fail("incorrect_hash" as const)
  })

/**
 * Runs a block, whole or not at all. A reorg can bring a block closer to a deposit that it spends than the deposit
 * margin, so an unknown deposit is held against it only once deposits are read up to the block's own height.
 */
export const execute = (
  known: Ledger.Utxos,
  submission: Submission,
  transactions: ReadonlyArray<Recovered>,
  deposits: { readonly height: number; readonly newest: number },
): Either.Either<Ledger.Result, "tx_execution" | "awaiting-deposits"> => {
  const result = Ledger.execute(known, Ledger.draft(submission.blknum), transactions, "ignore")
  const refused = transactions[result.outcomes.findIndex(Either.isLeft)]
  if (refused === undefined) return Either.right(result)
  const unread = refused.tx.inputs.some((input) => Position.isDeposit(input) && input > Position.make(deposits.newest))
  return Either.left(unread && deposits.height < submission.ethHeight ? "awaiting-deposits" : "tx_execution")
}
