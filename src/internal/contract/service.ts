/** A contract as users see it. */
import type * as Effect from "effect/Effect"
import type { TransactionReceipt } from "viem"
import type { AbiInput, EventName, EventOf } from "../abi/types.js"
import type { StateOptions } from "../chain/reads.js"
import type { NoUsableEndpointError, RpcError } from "../rpc/error.js"
import type { Hex } from "../shared/hex.js"
import type { OptionError } from "../shared/options.js"
import type { RevertError } from "../transactor/error.js"
import type * as Sender from "../transactor/service.js"
import type { ContractError } from "./error.js"
import type { Filter, FilterFailure, FilterOptions } from "./filter/service.js"
import type { Arguments, ConstructorArguments, FunctionName, Rest, Result } from "./inference.js"

/** What a contract is made from. An artifact of `Abi.loadArtifact` will do. */
export interface Options<abi extends AbiInput = AbiInput> {
  /** A JSON ABI or signatures. Declare it `as const` to have calls and events typed. */
  readonly abi: abi
  readonly address?: string | undefined
  /** The creation code, for `deploy`. */
  readonly bytecode?: string | undefined
  /** Who sends. The default is the Transactor in the context, where the contract is made or else where it is used. */
  readonly transactor?: Sender.Service | undefined
  /** Gives addresses in results and events their EIP-55 letter case. By default they are lower case. */
  readonly checksum?: boolean | undefined
}

/** How a call is made. */
export interface CallOptions extends StateOptions {
  /** The caller that the contract sees. */
  readonly from?: string | undefined
  readonly value?: bigint | undefined
  readonly gas?: bigint | undefined
}

/** How a transaction is sent. */
export interface SendOptions extends Sender.SendOptions {
  /** Who sends, in place of the contract's transactor. */
  readonly transactor?: Sender.Service | undefined
}

/** viem's receipt, with the events that the contract emitted. */
export type Receipt<abi extends AbiInput = AbiInput> = TransactionReceipt & {
  readonly events: ReadonlyArray<EventOf<abi>>
}

/** What a transaction would do. */
export interface Simulation<A> {
  readonly result: A
  /** The node's estimate, without a margin. */
  readonly gas: bigint
}

/** How a call fails. */
export type CallFailure = ContractError | RevertError | RpcError | OptionError

/** How a send fails. */
export type SendFailure = ContractError | NoUsableEndpointError | Sender.SendFailure

/** A contract on one chain. A function is named by its name or, among overloads, by its signature. */
export interface Contract<abi extends AbiInput = AbiInput> {
  readonly abi: abi
  /** In lower case. */
  readonly address: Hex | undefined
  /** The same contract at another address. */
  readonly at: (address: string) => Effect.Effect<Bound<abi>, OptionError>
  /** Deploys the bytecode, waits for its confirmations, and gives the contract at its new address. */
  readonly deploy: (
    ...rest: Rest<ConstructorArguments<abi>, ConstructorArguments<abi>, SendOptions>
  ) => Effect.Effect<Deployed<abi>, SendFailure>
  /** Runs a function without a transaction. */
  readonly call: <name extends FunctionName<abi>, const args extends Arguments<abi, name> = Bare<abi, name>>(
    name: name,
    ...rest: Rest<Arguments<abi, name>, args, CallOptions>
  ) => Effect.Effect<Result<abi, name, args>, CallFailure>
  /** Runs a function as the transactor would send it, or as `from` would, and estimates its gas. */
  readonly simulate: <name extends FunctionName<abi>, const args extends Arguments<abi, name> = Bare<abi, name>>(
    name: name,
    ...rest: Rest<Arguments<abi, name>, args, CallOptions>
  ) => Effect.Effect<Simulation<Result<abi, name, args>>, CallFailure>
  /** Sends a transaction. It returns once that is stored, with a handle to wait on or to drop. */
  readonly send: <name extends FunctionName<abi>>(
    name: name,
    ...rest: Rest<Arguments<abi, name>, Arguments<abi, name>, SendOptions>
  ) => Effect.Effect<Sender.Handle<Receipt<abi>>, SendFailure>
  /** The decoded events of a range of blocks: by default, of the whole chain. */
  readonly getLogs: <names extends EventName<abi> = EventName<abi>>(
    options?: FilterOptions<abi, names>,
  ) => Effect.Effect<ReadonlyArray<EventOf<abi, names>>, FilterFailure>
  /** A filter to poll: by default, for the events of later blocks. */
  readonly filter: <names extends EventName<abi> = EventName<abi>>(
    options?: FilterOptions<abi, names>,
  ) => Effect.Effect<Filter<EventOf<abi, names>>, FilterFailure>
}

/** The arguments that are meant when none are given. */
type Bare<abi extends AbiInput, name> =
  readonly [] extends Arguments<abi, name> ? readonly [] & Arguments<abi, name> : Arguments<abi, name>

/** A contract that has an address. */
export interface Bound<abi extends AbiInput = AbiInput> extends Contract<abi> {
  readonly address: Hex
}

/** A contract that was just deployed. */
export interface Deployed<abi extends AbiInput = AbiInput> extends Bound<abi> {
  readonly receipt: Receipt<abi>
}
