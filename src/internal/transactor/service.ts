/** A transactor as users see it. */
import * as Context from "effect/Context"
import type { DurationInput } from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { AccessList, Kzg, SignedAuthorizationList, TransactionReceipt } from "viem"
import type { NoUsableEndpointError, RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import type { OptionError } from "../shared/options.js"
import type { RevertError, TransactionError } from "./error.js"

/** How one transaction is sent. Amounts are in wei. */
export interface SendOptions {
  /** An idempotency key. A later send with the same key sends nothing, and returns the first one's handle. */
  readonly key?: string | undefined
  /** The account of a pool that must send it. A single transactor refuses any but its own. */
  readonly from?: string | undefined
  /**
   * Sends anew if the transaction with this `key` has failed for good: it reverted or lost its nonce, in a block that no
   * reorg can reach. Until then, and after a success, the key gives the earlier handle.
   */
  readonly retryFailed?: boolean | undefined
  /** "all" sweeps the account: it sends the balance, less what this and its unmined transactions may cost. */
  readonly value?: bigint | "all" | undefined
  /** The gas limit. With it nothing is estimated, so a revert shows only once the transaction is mined. */
  readonly gas?: bigint | undefined
  /** Sends a legacy transaction at this price. It is raised only if `feeCap` is given too. */
  readonly gasPrice?: bigint | undefined
  /** Sends an EIP-1559 transaction with this maximum. It is raised only if `feeCap` is given too. */
  readonly maxFeePerGas?: bigint | undefined
  /** The first tip of an EIP-1559 transaction. */
  readonly maxPriorityFeePerGas?: bigint | undefined
  /** The highest price per gas, in place of the transactor's. */
  readonly feeCap?: bigint | undefined
  /** How many blocks `await` waits for, the transaction's own included, or which tag, in place of the transactor's. */
  readonly confirmations?: number | "safe" | "finalized" | undefined
  /** Cancels it if it is still unmined this long after the send, across restarts. It may be mined first all the same. */
  readonly cancelAfter?: DurationInput | undefined
  /** Whether it goes to the `privateRelays` alone. The default is true if the transactor has any. */
  readonly private?: boolean | undefined
  /** The addresses and slots that it will touch (EIP-2930). */
  readonly accessList?: AccessList | undefined
  /** Signed delegations (EIP-7702). One of the sender's own needs the transaction's nonce plus one. */
  readonly authorizationList?: SignedAuthorizationList | undefined
  /** Up to six blobs (EIP-4844), as from viem's `toBlobs`. They need `kzg`. */
  readonly blobs?: ReadonlyArray<Hex | Uint8Array> | undefined
  /** What commits to `blobs`, as from viem's `setupKzg`. */
  readonly kzg?: Kzg | undefined
  /** The price per blob gas. With it, no fee is raised unless `feeCap` is given too. */
  readonly maxFeePerBlobGas?: bigint | undefined
  /** Refuses the send unless it gets exactly this nonce. */
  readonly nonce?: number | undefined
  /** Further fields for `eth_sendTransaction`, such as Quorum's `privateFor`. Only for a node's own account. */
  readonly extra?: Readonly<Record<string, unknown>> | undefined
}

/** A transaction to send. */
export interface Request extends SendOptions {
  /** Left out, `data` is deployed. */
  readonly to?: string | undefined
  readonly data?: Hex | undefined
}

/** Where a transaction stands. A reorg can take it back to "Pending". */
export type TransactionStatus<Receipt = TransactionReceipt> =
  /** It is not mined yet. `problem` says what holds it up, where that is known. */
  | { readonly _tag: "Pending"; readonly hash: Hex | undefined; readonly problem: string | undefined }
  /** It is in a block that is not deep enough yet. `receipt.status` tells whether it reverted. */
  | { readonly _tag: "Mined"; readonly receipt: Receipt; readonly confirmations: number }
  /** It has its confirmations, whether or not it reverted. */
  | { readonly _tag: "Confirmed"; readonly receipt: Receipt; readonly confirmations: number }
  /** Its nonce went to the empty transaction `hash`. */
  | { readonly _tag: "Cancelled"; readonly hash: Hex }
  /** Its nonce went to a transaction from outside. */
  | { readonly _tag: "Replaced" }

/** A transaction that had succeeded, and that failed after a reorg. */
export interface Reversal {
  readonly account: Hex
  readonly key: string | undefined
  readonly nonce: number
  readonly to: Hex | undefined
  readonly data: Hex
  readonly value: bigint
  /** It was mined again and reverted, or it lost its nonce as a `TransactionError` with this reason says. */
  readonly reason: "reverted" | "cancelled" | "rejected" | "replaced"
}

/** How a send fails. */
export type SendFailure = TransactionError | RevertError | RpcError | OptionError

/** How waiting for a transaction fails. */
export type AwaitFailure = TransactionError | RevertError | RpcError

/** A transaction that is stored. The transactor sees it through, whether or not anyone waits. */
export interface Handle<Receipt = TransactionReceipt> {
  /** The account that sends it, in lower case. Only a handle that you make yourself may lack it. */
  readonly from?: Hex
  readonly nonce: number
  /**
   * Its hash when the handle was made. A raised fee changes it: the receipt has the one that counts. It is undefined only
   * for a node's own account, if the node has not answered yet.
   */
  readonly hash: Hex | undefined
  /** Where it stands now. */
  readonly status: Effect.Effect<TransactionStatus<Receipt>, RpcError>
  /** Waits for its confirmations, for as long as that takes. Fails if it reverted, or lost its nonce. */
  readonly await: Effect.Effect<Receipt, AwaitFailure>
  /** Sends an empty transaction with its nonce. Either may win, as `await` tells. False if it is mined already. */
  readonly cancel: Effect.Effect<boolean, TransactionError | RpcError>
}

/** A transaction that is not mined yet, as the transactor's status shows it. */
export interface PendingTransaction {
  readonly nonce: number
  readonly key: string | undefined
  readonly hash: Hex | undefined
  /** The most that it offers per gas. */
  readonly feePerGas: bigint
  readonly problem: string | undefined
}

/** A transactor at a glance. */
export interface Status {
  readonly _tag: "Transactor"
  readonly name: string
  readonly address: Hex
  /** The nonce of the next send, once the node has been asked. */
  readonly nextNonce: number | undefined
  /** How many transactions are not mined yet. */
  readonly pending: number
  /** How many are mined, and still watched for a reorg. */
  readonly mined: number
  /** The pending ones with the lowest nonces, up to 20. */
  readonly oldest: ReadonlyArray<PendingTransaction>
  /** The balance when it was last read, and whether it is under `lowBalance`. A pool has none of its own. */
  readonly balance?: { readonly wei: bigint; readonly isLow: boolean } | undefined
}

/** The brand of a transactor. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Transactor")

/** The sender of one account on one chain. */
export interface Service {
  readonly [TypeId]: typeof TypeId
  /** The account, in lower case. */
  readonly address: Hex
  /** The chain that it sends on. */
  readonly chainId: Effect.Effect<number, NoUsableEndpointError>
  /** Checks, signs and stores a transaction, and returns without waiting for a block. */
  readonly send: (request: Request) => Effect.Effect<Handle, SendFailure>
  /** The transaction that was sent with an idempotency key, or that has a nonce and is still watched. */
  readonly find: (keyOrNonce: string | number) => Effect.Effect<Option.Option<Handle>, TransactionError>
  readonly status: Effect.Effect<Status>
  /**
   * `send`, if a check passes within the send's `timeout`. The check is told whether the key is known.
   * @internal
   */
  readonly sendIf: <E>(
    request: Request,
    check?: (isRepeat: boolean) => Effect.Effect<void, E>,
  ) => Effect.Effect<Handle, SendFailure | E>
}

/** The account that transactions are sent from. */
export class Transactor extends Context.Tag("chainwarden/Transactor")<Transactor, Service>() {}
