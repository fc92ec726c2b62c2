/**
 * Contracts: deploying, calling and sending, and reading their events. With a constant ABI, names, arguments and results
 * are checked by the compiler.
 *
 * @module
 */
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { AbiInput } from "./internal/abi/types.js"
import type { Chain } from "./internal/chain/service.js"
import { pollAll } from "./internal/contract/filter/make.js"
import type { Filter, FilterFailure } from "./internal/contract/filter/service.js"
import * as internal from "./internal/contract/make.js"
import type { Bound, Contract, Options } from "./internal/contract/service.js"
import type { OptionError } from "./internal/shared/options.js"

export type { Change } from "./internal/abi/event.js"
export { ContractError } from "./internal/contract/error.js"
export {
  defaults,
  type Filter,
  type FilterFailure,
  type FilterOptions,
} from "./internal/contract/filter/service.js"
export type { Arguments, FunctionName, Result } from "./internal/contract/inference.js"
export type {
  Bound,
  CallFailure,
  CallOptions,
  Contract,
  Deployed,
  Options,
  Receipt,
  SendFailure,
  SendOptions,
  Simulation,
} from "./internal/contract/service.js"
export { type Revert, RevertError } from "./internal/transactor/error.js"

/**
 * A contract on the chain in the context: a `Bound` one, if it has an address. Making it asks nothing of a node.
 *
 * @example
 * ```ts
 * import { Contract } from "chainwarden"
 * import { Effect } from "effect"
 * import { erc20Abi } from "viem"
 *
 * const supply = Effect.gen(function* () {
 *   const token = yield* Contract.make({ abi: erc20Abi, address: "0xa0b86991c6218b36c1d19d4a2e9eb0ce3606eb48" })
 *   return yield* token.call("totalSupply")
 * })
 * ```
 */
export const make = internal.make as <const abi extends AbiInput, address extends string | undefined = undefined>(
  options: Options<abi> | (Options<abi> & { readonly address: address }),
) => Effect.Effect<[address] extends [string] ? Bound<abi> : Contract<abi>, OptionError, Chain>

/** Provides a contract as the service of a tag of your own. */
export const layer = <Id, abi extends AbiInput>(
  tag: Context.Tag<Id, Bound<abi>>,
  options: Options<NoInfer<abi>> & { readonly address: string },
): Layer.Layer<Id, OptionError, Chain> => Layer.effect(tag, make(options))

/**
 * Polls filters together, and gives the changes of each. Near the head they share one query for each block. If one fails,
 * no cursor moves.
 */
export const changes = <const Filters extends ReadonlyArray<Filter<unknown>>>(
  filters: Filters,
): Effect.Effect<{ readonly [At in keyof Filters]: Effect.Effect.Success<Filters[At]["changes"]> }, FilterFailure> =>
  pollAll(filters.map((filter) => filter.poller)) as Effect.Effect<never, FilterFailure>
