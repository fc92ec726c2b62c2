/** A contract's function names, arguments and results are inferred from a constant ABI. */

import { Contract, Transactor } from "chainwarden"
import { Config, Context, Effect } from "effect"
import { type Abi, erc20Abi } from "viem"
import type { Hex, Same } from "./support.js"

const gives =
  <Expected>() =>
  <A, E>(_: Effect.Effect<A, E>, ..._mismatch: Same<A, Expected> extends true ? [] : [never]) => {}
const is =
  <Expected>() =>
  <A>(_: A, ..._mismatch: Same<A, Expected> extends true ? [] : [never]) => {}

const abi = [
  "struct Leg { uint8 kind; bytes data; }",
  "constructor(string name)",
  "event Hit(address indexed by, uint256 id)",
  "event Paused()",
  "function legs(Leg[] legs) view returns (Leg, bool)",
  "function pick() view returns (bool)",
  "function pick(uint256 n) view returns (uint256)",
  "function pick(string s) view returns (string)",
  "function close()",
] as const
declare const address: Hex
declare const perhaps: string | undefined
declare const loaded: Abi

Effect.gen(function* () {
  const token = yield* Contract.make({ abi: erc20Abi, address })
  gives<bigint>()(token.call("balanceOf", [token.address]))
  gives<number>()(token.call("decimals"))
  gives<Contract.Simulation<boolean>>()(token.simulate("transfer", [address, 1n]))
  // @ts-expect-error a misspelt name
  token.call("balanceOff", [address])
  // @ts-expect-error a misspelt name
  token.send("tranfer", [address, 1n])
  // @ts-expect-error a wrong type
  token.send("transfer", [address, "1"])
  // @ts-expect-error a wrong type
  token.call("balanceOf", [1n])
  // @ts-expect-error too few
  token.send("transfer", [address])
  // @ts-expect-error none at all
  token.call("balanceOf")
  // @ts-expect-error too many
  token.call("decimals", [1])

  const unbound = yield* Contract.make({ abi })
  const shop = yield* unbound.deploy(["name"])
  gives<boolean>()(shop.call("pick"))
  gives<boolean>()(shop.call("pick", [], { block: 1n }))
  gives<bigint>()(shop.call("pick", [1n]))
  gives<string>()(shop.call("pick(string)", ["a"]))
  gives<undefined>()(shop.call("close"))
  gives<readonly [{ kind: number; data: Hex }, boolean]>()(shop.call("legs", [[{ kind: 1, data: "0x" }]]))
  // @ts-expect-error the constructor's argument is missing
  unbound.deploy()
  // @ts-expect-error another overload's argument
  shop.call("pick(string)", [1n])
  // @ts-expect-error a misspelt event
  shop.filter({ events: ["Hot"] })
  // @ts-expect-error not indexed
  shop.getLogs({ events: ["Hit"], args: { id: 1n } })
  const hit = yield* shop.getLogs({ events: ["Hit"], args: { by: address }, fromBlock: 1 })
  // @ts-expect-error a misspelt argument
  hit.map(({ args }) => args.idd)
  // @ts-expect-error a misspelt filter key
  shop.getLogs({ events: ["Hit"], args: { bye: address } })
  // @ts-expect-error a misspelt option
  shop.getLogs({ events: ["Hit"], fromBlok: 1 })
  // @ts-expect-error a misspelt option
  token.send("transfer", [address, 1n], { confirmation: 2 })
  // @ts-expect-error a misspelt option
  token.call("balanceOf", [address], { blok: 1n })
  const elsewhere = yield* Contract.make({ abi, address: perhaps })
  is<Hex>()(token.address)
  is<Hex | undefined>()(unbound.address)
  is<Hex | undefined>()(elsewhere.address)
  // @ts-expect-error a misspelt option
  Contract.make({ abi, address, checksun: true })
  // @ts-expect-error a misspelt option
  Contract.make({ abi, adress: address })

  const filters = [yield* shop.filter({ events: ["Hit"] }), yield* token.filter({ events: ["Transfer"] })] as const
  const [hits, transfers] = yield* Contract.changes(filters)
  is<Array<bigint>>()(hits.map(({ args }) => args.id))
  is<Array<Hex>>()(transfers.map(({ args }) => args.to))
  const { events } = yield* (yield* shop.send("close")).await
  is<Array<"Hit" | "Paused">>()(events.map((event) => event.eventName))

  const loose = yield* Contract.make({ abi: loaded, address })
  gives<unknown>()(loose.call("anything", [1, "two"]))
  yield* loose.send("anything")
  yield* loose.deploy([1])
})

class Token extends Context.Tag("Token")<Token, Contract.Bound<typeof erc20Abi>>() {}
Contract.layer(Token, { abi: erc20Abi, address })
// @ts-expect-error another contract's ABI
Contract.layer(Token, { abi, address })
Transactor.layerConfig({ account: Config.redacted("KEY"), confirmations: Config.integer("CONFIRMATIONS") })
