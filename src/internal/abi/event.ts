/** The event that handlers receive. */
import type { Transaction, TransactionReceipt } from "viem"
import type { Hex } from "../shared/hex.js"
import { idOf, type Log } from "../shared/log.js"
import type { Decoded } from "./decoder.js"

/** How an event was found: in order, by a push ahead of the order, or by a cross-check behind it. */
export type Source = "sync" | "eager" | "crosscheck"

/** A log and its decoded arguments. Hex outside `args` is lower case. */
export interface ChainEvent<out Name extends string | undefined = string | undefined, out Args = unknown> {
  /** The same each time this log is delivered. A transaction that is mined again in another block gets new ids. */
  readonly id: string
  readonly chainId: number
  readonly blockNumber: bigint
  readonly blockHash: Hex
  /** Seconds since 1970, where the node gives it or the listener asks for it. */
  readonly blockTimestamp?: bigint | undefined
  readonly transactionHash: Hex
  readonly transactionIndex: number
  readonly logIndex: number
  /** The contract that emitted it. */
  readonly address: Hex
  readonly topics: ReadonlyArray<Hex>
  readonly data: Hex
  readonly eventName: Name
  readonly args: Args
  readonly source: Source
  /** The transaction that emitted it, where the listener asks for it. Its events share the object. */
  readonly transaction?: Transaction | undefined
  /** That transaction's receipt, where the listener asks for it. Its events share the object. */
  readonly receipt?: TransactionReceipt | undefined
}

/** Makes the event of a log. */
export const toEvent = (log: Log, decoded: Decoded, chainId: number, source: Source): ChainEvent => {
  const event: { -readonly [K in keyof ChainEvent]: ChainEvent[K] } = {
    id: idOf(log),
    chainId,
    blockNumber: BigInt(log.blockNumber),
    blockHash: log.blockHash,
    transactionHash: log.transactionHash,
    transactionIndex: log.transactionIndex,
    logIndex: log.logIndex,
    address: log.address,
    topics: log.topics,
    data: log.data,
    eventName: decoded.eventName,
    args: decoded.args,
    source,
  }
  if (log.blockTimestamp !== undefined) event.blockTimestamp = BigInt(log.blockTimestamp)
  return event
}

/** An event that is new or, with `removed`, one given earlier whose block has left the chain. */
export type Change<Event> = Event & { readonly removed: boolean }
