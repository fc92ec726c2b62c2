/** A contract's checked options, and what its calls and sends have in common. */
import type { Abi } from "abitype"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { hashText } from "../abi/hash.js"
import { signatureOf } from "../abi/items.js"
import * as Reads from "../chain/reads.js"
import type { Service as Chain } from "../chain/service.js"
import type { Hex } from "../shared/hex.js"
import { type Checked, refuse } from "../shared/options.js"
import type { Viem } from "../shared/viem.js"
import { decodeRevert, RevertError } from "../transactor/error.js"
import { type Service as Sender, Transactor, TypeId } from "../transactor/service.js"
import { type Choice, lowered } from "./arguments.js"
import { type ContractError, misuse } from "./error.js"

/** A contract's checked options. */
export interface Binding {
  readonly chain: Chain
  readonly viem: Viem
  readonly abi: Abi
  readonly address: Hex | undefined
  readonly bytecode: Hex | undefined
  readonly transactor: Sender | undefined
  readonly checksum: boolean
}

/** The contract's address. */
export const addressOf = ({ address }: Binding): Either.Either<Hex, ContractError> =>
  address === undefined
    ? misuse(
        "missing-address",
        `The contract has no address. Give it "address", or use the one that "at" or "deploy" returns.`,
      )
    : Either.right(address)

/** Checks a transactor. The error does not quote the value, which may be a private key. */
export const checkSender = (option: string, value: Sender): Checked<Sender> =>
  Predicate.hasProperty(value, TypeId) ? Either.right(value) : refuse(option, "give what Transactor.make returns.")

/** The transactor that sends: the one given, else the contract's, else the one in the context. */
export const senderOf = (binding: Binding, given?: Sender): Effect.Effect<Sender, ContractError> =>
  Effect.flatMap(Effect.serviceOption(Transactor), (ambient) => {
    const sender = given ?? binding.transactor ?? Option.getOrUndefined(ambient)
    const detail = `There is no account to send from. Provide Transactor.layer, or give "transactor".`
    return sender === undefined ? misuse("missing-sender", detail) : Either.right(sender)
  })

/** Fails if the address has no code, where a call would return nothing and a transaction would do nothing. */
export const checkCode = (
  binding: Binding,
  address: Hex,
  options?: Reads.StateOptions,
): Effect.Effect<void, ContractError | Reads.ReadFailure> =>
  Effect.flatMap(Reads.code(binding.chain.runtime.synced, address, options), (code) => {
    if (code !== "0x") return Effect.void
    const when = options?.block === undefined ? "" : ` at block ${options.block}`
    const detail = `There is no contract at ${address}${when}. Check the address, the chain, and that it is deployed.`
    return misuse("no-code", detail)
  })

const selectorOf = (signature: string): string => hashText(signature).slice(0, 10)

/** The encoded arguments of a choice, after `prefix`: by default, the function's selector. */
export const encode = ({ viem }: Binding, choice: Choice, prefix = selectorOf(choice.signature)): Hex =>
  `${prefix}${viem.encodeAbiParameters(choice.item.inputs, choice.args).slice(2)}` as Hex

const tidied = ({ abi, checksum }: Binding, revert: RevertError["revert"], data: Hex): RevertError["revert"] => {
  if (revert._tag !== "Custom" || checksum) return revert
  const errors = abi.filter((item) => item.type === "error")
  const inputs = errors.find((item) => data.startsWith(selectorOf(signatureOf(item))))?.inputs ?? []
  return { ...revert, args: inputs.map((input, at) => lowered(input, revert.args[at])) }
}

/** Names the function in a revert, and decodes the contract's own errors. */
export const explained =
  (binding: Binding, { signature }: Choice) =>
  <E>(error: E): E | RevertError => {
    if (!(error instanceof RevertError)) return error
    const { data, receipt } = error
    const revert = error.revert._tag === "Unknown" ? decodeRevert(binding.viem, data, binding.abi) : error.revert
    return new RevertError({ revert: tidied(binding, revert, data), data, receipt, signature })
  }
