/** The ways to name a block in an option, and the heights that they stand for. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Endpoint } from "../rpc/types.js"
import * as Options from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as ForkChoice from "./forkChoice.js"
import type { Runtime } from "./runtime.js"

/** A block: by number, by tag, or by its distance from the head. Tags and distances are resolved once, at the start. */
export type BlockRef =
  number | bigint | "earliest" | "latest" | "safe" | "finalized" | { readonly beforeHead: number | bigint }

/** A checked `BlockRef`. */
export type Bound = number | "safe" | "finalized" | { readonly beforeHead: number }

/** Checks a `BlockRef`. */
export const bound = (option: string, value: BlockRef): Options.Checked<Bound> => {
  if (value === "earliest") return Either.right(0)
  if (value === "latest") return Either.right({ beforeHead: 0 })
  if (value === "safe" || value === "finalized") return Either.right(value)
  if (typeof value === "number" || typeof value === "bigint") return Options.integer(option, value)
  return typeof value === "object" && value !== null && "beforeHead" in value
    ? Either.map(Options.integer(`${option}.beforeHead`, value.beforeHead), (beforeHead) => ({ beforeHead }))
    : Options.refuse(
        option,
        `${Options.quote(value)} is no block. Give a number, a tag such as "latest", or { beforeHead }.`,
      )
}

/** The height that a bound stands for now. */
export const resolve = ({ tracker, finality }: Runtime, bound: Bound): Effect.Effect<number> => {
  if (typeof bound === "number") return Effect.succeed(bound)
  if (typeof bound === "object")
    return Effect.sync(() => Math.max(0, ForkChoice.height(tracker.view()) - bound.beforeHead))
  const tagged = Watch.until([tracker.changes], () => tracker.view()[bound])
  return Effect.scoped(Effect.zipRight(finality.want(bound), tagged))
}

/** The first endpoint to answer may be far behind, so the others get a moment before the head is relied on. */
export const hearEveryEndpoint = ({ tracker }: Runtime): Effect.Effect<unknown> => {
  const isHeard = (endpoint: Endpoint): boolean =>
    tracker.view().votes.has(endpoint.name) || ["down", "set-aside"].includes(endpoint.status().state)
  return Watch.atMost(3000, [tracker.changes, tracker.pool.changes], () => tracker.pool.endpoints.every(isHeard))
}
