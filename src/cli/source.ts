/** The chain and the filter that flags describe. */
import type * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Abi from "../Abi.js"
import * as Chain from "../Chain.js"
import type { Services } from "../internal/chain/make.js"
import { refuse } from "../internal/options.js"
import type { Input } from "../internal/sync/settings.js"
import type { Supervision } from "../Supervision.js"
import type * as Flags from "./flags.js"

const unlessEmpty = <A>(list: ReadonlyArray<A>): ReadonlyArray<A> | undefined => (list.length === 0 ? undefined : list)

/** Values given as several flags, or as one with commas. */
export const listed = (values: ReadonlyArray<string>): ReadonlyArray<string> =>
  values.flatMap((value) => value.split(","))

/** The chain of `--rpc` and `--chain-id`. */
export const chainOf = (
  flags: Flags.Values<typeof Flags.network> & { readonly reorgWindow?: number | undefined },
): Layer.Layer<Services, Chain.ChainError, Supervision> =>
  flags.rpc.length === 0
    ? Layer.unwrapEffect(refuse("endpoints", "it is missing. Give an endpoint, such as --rpc http://127.0.0.1:8545."))
    : Chain.layer({ endpoints: flags.rpc, chainId: flags.chainId, reorgWindow: flags.reorgWindow })

/** The filter of `--address`, `--abi` and `--event`. */
export const filterOf = (
  flags: Flags.Values<typeof Flags.filter>,
): Effect.Effect<Pick<Input, "address" | "abi" | "events">, Abi.AbiError, FileSystem.FileSystem> =>
  Effect.map(flags.abi.length === 0 ? Effect.succeed(undefined) : Abi.load(flags.abi), (abi) => ({
    abi,
    address: unlessEmpty(listed(flags.address)),
    events: unlessEmpty(flags.event.map((name) => name.trim())),
  }))
