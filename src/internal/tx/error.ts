/** How calls and transactions fail. */
import * as Data from "effect/Data"
import type { TransactionReceipt } from "viem"
import type { Hex } from "../shared/hex.js"
import { cite } from "../shared/options.js"

/** A contract was used wrongly, or is not what its ABI says. Nothing was sent. */
export class ContractError extends Data.TaggedError("ContractError")<{
  readonly reason:
    | "unknown-function"
    | "ambiguous-function"
    | "argument-count"
    | "argument-type"
    | "not-payable"
    | "missing-address"
    | "missing-sender"
    | "missing-bytecode"
    | "wrong-chain"
    | "no-code"
    | "undecodable-reply"
    | "filter-uninstalled"
    | "reorg-too-deep"
  /** The cause and the fix. */
  readonly detail: string
}> {
  override get message(): string {
    return this.detail
  }
}

/** Why the EVM reverted. */
export type Revert =
  /** `require(condition, reason)` or `revert(reason)`. */
  | { readonly _tag: "Reason"; readonly reason: string }
  /** A failed `assert`, an overflow and the like. */
  | { readonly _tag: "Panic"; readonly code: bigint; readonly meaning: string }
  /** An error of the contract's ABI. */
  | { readonly _tag: "Custom"; readonly name: string; readonly args: ReadonlyArray<unknown> }
  /** A mined transaction used all its gas. */
  | { readonly _tag: "OutOfGas" }
  /** There is no data, or the ABI does not explain it. */
  | { readonly _tag: "Unknown" }

const explain = (revert: Revert, data: Hex): string => {
  switch (revert._tag) {
    case "Reason":
      return `reverted: ${cite(revert.reason)}`
    case "Panic":
      return `panicked (0x${revert.code.toString(16)}): ${revert.meaning}.`
    case "Custom":
      return `reverted with ${revert.name}(${revert.args.map((arg) => cite(Array.isArray(arg) ? arg.join() : arg)).join(", ")}).`
    case "OutOfGas":
      return `ran out of gas. Give it more with "gas".`
    case "Unknown":
      return data === "0x"
        ? "reverted without a reason."
        : `reverted with the error ${data.slice(0, 10)}. Add that error to the ABI to have it decoded.`
  }
}

/** A call or a transaction reverted. Without a `receipt`, nothing was sent. */
export class RevertError extends Data.TaggedError("RevertError")<{
  readonly revert: Revert
  /** The bytes that the EVM returned. */
  readonly data: Hex
  /** The signature of the function, if a contract was used. */
  readonly signature?: string | undefined
  /** The receipt, if the transaction was mined. */
  readonly receipt?: TransactionReceipt | undefined
}> {
  override get message(): string {
    const mined = this.receipt && `Transaction ${this.receipt.transactionHash}`
    const subject = mined && this.signature ? `${mined}, a call of ${this.signature},` : (mined ?? this.signature)
    return `${subject ?? "The call"} ${explain(this.revert, this.data)}`
  }
}

/** A transaction was not accepted, or will not be mined. */
export class TransactionError extends Data.TaggedError("TransactionError")<{
  /**
   * After "cancelled", "rejected" and "replaced", its nonce went to another transaction. After "outcome-unknown" it may
   * be stored, and is then sent. After the others, nothing was stored or sent.
   */
  readonly reason:
    | "insufficient-balance"
    | "unknown-sender"
    | "signing-failed"
    | "unexpected-nonce"
    | "too-many-pending"
    | "in-store-transaction"
    | "not-running"
    | "timeout"
    | "outcome-unknown"
    | "cancelled"
    | "rejected"
    | "replaced"
  readonly account: Hex
  readonly nonce?: number | undefined
  /** The cause and the fix. */
  readonly detail: string
}> {
  override get message(): string {
    const which = this.nonce === undefined ? "A transaction" : `Transaction ${this.nonce}`
    return `${which} of ${this.account} failed (${this.reason}): ${this.detail}`
  }
}
