/** Builds a contract. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { distinct, readItems } from "../abi/items.js"
import type { AbiInput } from "../abi/types.js"
import { Chain } from "../chain/service.js"
import { type Hex, readHex } from "../shared/hex.js"
import { type Checked, known, type Names, OptionError, optional, refuse } from "../shared/options.js"
import * as Viem from "../shared/viem.js"
import { recipient } from "../transactor/options.js"
import { Transactor } from "../transactor/service.js"
import { addressOf, type Binding, checkSender } from "./binding.js"
import { call, simulate } from "./call.js"
import * as Filter from "./filter/make.js"
import type { FilterOptions } from "./filter/service.js"
import * as Send from "./send.js"
import type { CallOptions, Contract, Options, SendOptions } from "./service.js"

const NAMES: Names<Options> = { abi: true, address: true, bytecode: true, transactor: true, checksum: true }

const codeOf = (option: string, text: string): Checked<Hex | undefined> => {
  const code = typeof text === "string" ? readHex(`0x${text.trim().replace(/^0x/i, "")}`) : undefined
  if (code === undefined) return refuse(option, "it is not hex. If it has placeholders, link its libraries first.")
  return Either.right(code === "0x" ? undefined : code)
}

/** The methods treat every ABI alike. Their types are read from the ABI in `Contract`. */
const build = (binding: Binding, abi: AbiInput): object => {
  const { send, deploy } = Send.make(binding)
  const source = (options: FilterOptions) =>
    Either.map(options.anyAddress ? Either.right(undefined) : addressOf(binding), (address) => ({
      ...binding,
      address,
    }))
  const at = (address: string) =>
    Either.map(recipient("address", address), (checked) => build({ ...binding, address: checked }, abi))
  return {
    abi,
    address: binding.address,
    send,
    at: (address: string) => Effect.suspend(() => at(address)),
    deploy: (args?: unknown, options?: SendOptions) =>
      Effect.flatMap(deploy(args, options), (receipt) =>
        receipt.contractAddress
          ? Either.map(at(receipt.contractAddress), (contract) => ({ ...contract, receipt }))
          : refuse("key", "it belongs to a transaction that deployed nothing. Give each transaction its own."),
      ),
    call: (name: string, args?: unknown, options?: CallOptions) => call(binding, name, args, options),
    simulate: (name: string, args?: unknown, options?: CallOptions) => simulate(binding, name, args, options),
    getLogs: (options: FilterOptions = {}) => Effect.flatMap(source(options), (from) => Filter.getLogs(from, options)),
    filter: (options: FilterOptions = {}) => Effect.flatMap(source(options), (from) => Filter.make(from, options)),
  }
}

/** Checks the options, and binds a contract to the chain in the context. It asks nothing of a node. */
export const make = <abi extends AbiInput>(options: Options<abi>): Effect.Effect<Contract<abi>, OptionError, Chain> =>
  Effect.gen(function* () {
    // An artifact also has the contract's name.
    yield* known({ ...options, name: undefined }, NAMES)
    if (!Array.isArray(options.abi)) {
      return yield* refuse(
        "abi",
        `it is not a list. Give a list of entries or signatures, such as an artifact's "abi".`,
      )
    }
    const items = yield* Either.mapLeft(
      readItems(options.abi),
      (problem) => new OptionError({ option: "abi", problem }),
    )
    const binding: Binding = {
      abi: distinct(items),
      address: yield* optional("address", options.address, recipient),
      bytecode: yield* optional("bytecode", options.bytecode, codeOf),
      checksum: options.checksum ?? false,
      transactor:
        (yield* optional("transactor", options.transactor, checkSender)) ??
        Option.getOrUndefined(yield* Effect.serviceOption(Transactor)),
      chain: yield* Chain,
      viem: yield* Viem.load,
    }
    return build(binding, options.abi) as Contract<abi>
  })
