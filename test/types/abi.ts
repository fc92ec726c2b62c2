/** Events, arguments and filters are inferred from a constant ABI. */

import { Abi } from "chainwarden"
import type { TestChain } from "chainwarden/TestChain"
import type { Abi as ViemAbi } from "viem"
import type { ArgsFilter, ChainEvent, EventName, EventOf, LooseArgs } from "../../dist/internal/abi/types.js"
import { type Hex, holds, type Same } from "./support.js"

const abi = [
  "struct Leg { uint8 kind; bytes data; }",
  "function name() view returns (string)",
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "event Transfer(address indexed from, uint48)",
  "Named(string indexed name, Leg[] legs)",
  "event Quiet(address indexed from) anonymous",
  "event Paused()",
  { type: "event", name: "Json", inputs: [{ type: "int24", name: "tick", indexed: true }] },
  { type: "function", name: "f", inputs: [], outputs: [], stateMutability: "view" },
] as const
type A = typeof abi
type Transfer = { readonly from: Hex; readonly to: Hex; readonly value: bigint }

holds<Same<EventOf<A>["eventName"], "Transfer" | "Named" | "Quiet" | "Paused" | "Json">>()
holds<Same<EventOf<A, EventName<A>>, EventOf<A>>>()
holds<Same<EventOf<A, "Transfer">["args"], Transfer | readonly [Hex, number]>>()
holds<Same<EventOf<A, "Transfer(address,address,uint256)">["args"], Transfer>>()
holds<Same<EventOf<A, "event Transfer(address indexed from, address indexed to, uint256 value)">["args"], Transfer>>()
holds<Same<EventOf<A, "Named((string))">, never>>()
holds<
  Same<
    EventOf<A, "Named(string,(uint8,bytes)[])">["args"],
    { name: Hex; legs: ReadonlyArray<{ kind: number; data: Hex }> }
  >
>()
holds<Same<EventOf<A, "Json">, ChainEvent<"Json", { tick: number }>>>()
type Nft = "event Transfer(address indexed from, address indexed to, uint256 indexed id)"
holds<Same<keyof EventOf<[...A, Nft], Nft>["args"], "from" | "to" | "id">>()
holds<Same<EventOf<A, "Transfer(address,uint48)" | "Paused()">["eventName"], "Transfer" | "Paused">>()
holds<Same<EventOf<A, string>, EventOf<A>>>()
holds<Same<EventOf<undefined>, ChainEvent<undefined, undefined>>>()

const imported = [{ type: "event", name: "E", inputs: [{ type: "bool", name: "b" }] }]
type Loose = ChainEvent<string, LooseArgs>
holds<Same<EventOf<typeof imported, "E">, Loose>>()
holds<Same<EventOf<ViemAbi>, Loose>>()
holds<Same<EventOf<Array<string>>, Loose>>()
holds<Same<EventOf<any>["args"], LooseArgs | undefined>>()
holds<Same<EventOf<Array<any>>, Loose>>()
holds<Same<EventName<ViemAbi>, string>>()
holds<Same<ArgsFilter<undefined>, never>>()

declare const who: Hex
declare const loaded: Abi.Abi
loaded satisfies ViemAbi
Abi.filter({ abi, events: ["Transfer", "Quiet"], args: { from: [who, { topic: who }] } })
Abi.filter({ abi, events: ["Transfer(address,address,uint256)"], args: [null, who] })
Abi.filter({ abi, events: ["Named"], args: { name: "alice" } })
Abi.filter({ abi: loaded, events: ["Any"], args: { any: 1 } })
Abi.filter({ topics: [["Paused()", who], null] })
// @ts-expect-error: misspelt
Abi.filter({ abi, events: ["Transfers"] })
// @ts-expect-error: no such overload
Abi.filter({ abi, events: ["Transfer(address)"] })
// @ts-expect-error: not indexed
Abi.filter({ abi, events: ["Named"], args: { legs: [] } })
// @ts-expect-error: only one of the two has it
Abi.filter({ abi, events: ["Quiet", "Json"], args: { tick: 1 } })
// @ts-expect-error: not an address
Abi.filter({ abi, events: ["Quiet"], args: { from: 1 } })

declare const event: EventOf<A>
if (event.eventName === "Json") event.args.tick satisfies number

declare const chain: TestChain
chain.emit({ address: who, abi, eventName: "Named", args: { name: "alice", legs: [{ kind: 1, data: "0x" }] } })
chain.emit({ address: who, abi: ["event E(bool b)"], eventName: "E", args: { b: true } })
chain.emit({ address: who, topics: [], data: "0x" })
// @ts-expect-error: not a number
chain.emit({ address: who, abi, eventName: "Json", args: { tick: "1" } })
