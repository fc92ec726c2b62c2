/** How calls and transactions fail, and how the reason for a revert is decoded. */
import type { Abi } from "abitype"
import * as Data from "effect/Data"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type { TransactionReceipt } from "viem"
import type { RpcError } from "../rpc/error.js"
import { type Hex, readHex } from "../shared/hex.js"
import { cite } from "../shared/options.js"
import type { Viem } from "../shared/viem.js"

/** Why the EVM reverted. */
export type Revert =
  /** `require(condition, reason)` or `revert(reason)`. */
  | { readonly _tag: "Reason"; readonly reason: string }
  /** A failed `assert`, an overflow and the like. */
  | { readonly _tag: "Panic"; readonly code: bigint; readonly meaning: string }
  /** An error of the contract's ABI. */
  | { readonly _tag: "Custom"; readonly name: string; readonly args: ReadonlyArray<unknown> }
  /** It used all its gas. */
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

const PANICS: Readonly<Record<string, string>> = {
  "1": "an assertion failed",
  "11": "arithmetic overflowed or underflowed",
  "12": "a division or modulo by zero",
  "21": "a value does not fit its enum",
  "22": "a byte array in storage is encoded wrongly",
  "31": "pop was called on an empty array",
  "32": "an index is out of bounds",
  "41": "too much memory was allocated",
  "51": "an uninitialised function was called",
}

/** Nodes give the bytes bare, after the word "Reverted", or nested in objects. */
const bytesIn = (data: unknown, depth = 0): Hex | undefined => {
  if (typeof data === "string") return readHex(data.replace(/^revert(ed)?:? /i, ""))
  if (!isRecord(data) || depth > 3) return undefined
  return bytesIn(data.data ?? data.originalError ?? data.result, depth + 1)
}

/** What the bytes of a revert mean. */
export const decodeRevert = (viem: Viem, data: Hex, abi: Abi = []): Revert => {
  const decoded = Either.getOrUndefined(Either.try(() => viem.decodeErrorResult({ abi, data })))
  if (decoded === undefined) return { _tag: "Unknown" }
  const args = decoded.args ?? []
  if (data.startsWith("0x08c379a0")) return { _tag: "Reason", reason: args[0] as string }
  if (!data.startsWith("0x4e487b71")) return { _tag: "Custom", name: decoded.errorName, args }
  const code = args[0] as bigint
  return { _tag: "Panic", code, meaning: PANICS[code.toString(16)] ?? "a panic of the compiler's own" }
}

/** A node's failure as a revert, if it is one. Some nodes give the reason only in words. */
export const revertFromRpc = (viem: Viem, error: RpcError): RevertError | RpcError => {
  if (error.reason !== "execution-reverted") return error
  const data = bytesIn(error.data) ?? "0x"
  if (data === "0x" && !/revert/i.test(error.detail) && /out[ _]?of[ _]?gas/i.test(error.detail)) {
    return new RevertError({ data, revert: { _tag: "OutOfGas" } })
  }
  const reason = data === "0x" ? /execution reverted: (.+)/i.exec(error.detail)?.[1] : undefined
  return new RevertError({ data, revert: reason === undefined ? decodeRevert(viem, data) : { _tag: "Reason", reason } })
}
