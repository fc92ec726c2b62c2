/** How the services fail, and what their supervisor does about it. */
import type { Supervision } from "chainwarden"
import * as Data from "effect/Data"
import type { Mismatch } from "../core/blockQueue.js"

/** No restart can mend this. The service stops. */
export class FatalError extends Data.TaggedError("FatalError")<{
  readonly reason:
    | Mismatch
    | "no_contract"
    | "wrong_database"
    | "wrong_authority"
    | "nonce_used"
    | "account_locked"
    | "unsafe_sla_margin"
    | "reorg_past_margin"
  readonly detail: string
}> {
  override get message(): string {
    return `${this.reason}: ${this.detail}`
  }
}

/** The Ethereum node did not answer, or refused a call. */
export class EthereumError extends Data.TaggedError("EthereumError")<{ readonly message: string }> {}

/** Outages are waited out for ever. */
export const classify = (error: { readonly _tag: string }): Supervision.Severity => {
  if (error instanceof FatalError) return "fatal"
  return error instanceof EthereumError ? "outage" : "crash"
}
