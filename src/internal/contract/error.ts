/** How the use of a contract fails. */
import * as Data from "effect/Data"
import * as Either from "effect/Either"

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

/** Fails with a `ContractError`. */
export const misuse = (reason: ContractError["reason"], detail: string): Either.Either<never, ContractError> =>
  Either.left(new ContractError({ reason, detail }))
