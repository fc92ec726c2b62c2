/** What a listener's `include` adds to an event: its block's time, its transaction and its receipt. */
import * as Effect from "effect/Effect"
import type { Transaction, TransactionReceipt } from "viem"
import type { Log } from "../shared/log.js"
import type { Blocks } from "./blocks.js"

/** What can be fetched along with an event. */
export type Extra = "blockTimestamp" | "transaction" | "receipt"

/** The extras of one log. A system log may have no transaction. */
export interface Extras {
  blockTimestamp?: bigint | undefined
  transaction?: Transaction | undefined
  receipt?: TransactionReceipt | undefined
}

/** Fetches a log's extras. It waits for as long as no endpoint has them. */
export type Fetch = (log: Log, include: ReadonlyArray<Extra>) => Effect.Effect<Extras>

/** Fetches extras through a chain's block reader. */
export const make =
  (blocks: Blocks): Fetch =>
  (log, include) =>
    Effect.gen(function* () {
      const block = { number: log.blockNumber, hash: log.blockHash }
      const extras: Extras = {}
      // zkSync gives its system logs a hash of zero.
      const wants = (extra: Extra): boolean => include.includes(extra) && BigInt(log.transactionHash) !== 0n
      const transaction = wants("transaction") ? yield* blocks.transaction(block, log.transactionHash) : undefined
      if (transaction) extras.transaction = transaction
      const receipt = wants("receipt") ? yield* blocks.receipt(block, log.transactionHash) : undefined
      if (receipt) extras.receipt = receipt
      if (include.includes("blockTimestamp")) {
        extras.blockTimestamp = BigInt(log.blockTimestamp ?? (yield* blocks.timestamp(block)))
      }
      return extras
    })
