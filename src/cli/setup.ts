/** What the flags describe: the chain, the filter, and the status server, which is loaded only when it is asked for. */
import type * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Abi from "../Abi.js"
import * as Chain from "../Chain.js"
import type { Input } from "../internal/listener/options.js"
import { OptionError, refuse } from "../internal/shared/options.js"
import type { StatusServerError } from "../StatusServer.js"
import type { Supervision } from "../Supervision.js"
import type * as Flags from "./usage/flags.js"
import type { Values } from "./usage/spec.js"

/** How long a command with a last block waits for endpoints that do not serve. */
export const GIVE_UP_MILLIS = 30_000

const unlessEmpty = <A>(list: ReadonlyArray<A>): ReadonlyArray<A> | undefined => (list.length === 0 ? undefined : list)

/** Values given as several flags, or as one with commas. */
export const listed = (values: ReadonlyArray<string>): ReadonlyArray<string> =>
  values.flatMap((value) => value.split(","))

/** The chain of `--rpc` and `--chain-id`. */
export const chainOf = (
  flags: Values<typeof Flags.network> & { readonly reorgWindow?: number | undefined },
): Layer.Layer<Chain.Chain, Chain.Failure, Supervision> =>
  Chain.layer({ endpoints: flags.rpc, chainId: flags.chainId, reorgWindow: flags.reorgWindow })

/** The filter of `--address`, `--abi` and `--event`. */
export const filterOf = (
  flags: Values<typeof Flags.filter>,
): Effect.Effect<Pick<Input, "address" | "abi" | "events">, Abi.AbiError, FileSystem.FileSystem> =>
  Effect.map(flags.abi.length === 0 ? Effect.succeed(undefined) : Abi.load(flags.abi), (abi) => {
    const address = unlessEmpty(listed(flags.address))
    return { abi, ...(address && { address }), events: unlessEmpty(flags.event.map((name) => name.trim())) }
  })

/** Serves the tree, and the store if there is one in the context, until the scope closes. */
export const serve = ({
  statusPort: port,
  statusHost: host,
}: Values<typeof Flags.serving>): Effect.Effect<void, OptionError | StatusServerError, Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    if (port === undefined)
      return host === undefined ? undefined : yield* refuse("statusHost", "it needs a status port.")
    const StatusServer = yield* Effect.promise(() => import("../StatusServer.js"))
    yield* Effect.catchTag(Layer.build(StatusServer.layer({ port, host })), "OptionError", ({ problem }) =>
      Effect.fail(new OptionError({ option: "statusHost", problem })),
    )
  })
