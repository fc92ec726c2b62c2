/** Keeps questions about the present state of the chain away from endpoints that lag behind it. */
import * as Effect from "effect/Effect"
import type { Call, Pool } from "../rpc/types.js"
import { readQuantity } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import * as Core from "./forkChoice.js"
import type { Tracker } from "./tracker.js"

/** How long the first reads wait for every endpoint to name its head. The first to do so may be one that has stalled. */
const FIRST_HEADS_MILLIS = 2000

const TAGS: ReadonlyArray<unknown> = ["latest", "pending", "safe", "finalized"]
const ALWAYS_LATEST = /^eth_(blockNumber|gasPrice|maxPriorityFeePerGas|getTransaction(Receipt|ByHash))$/
const LATEST_BY_DEFAULT = /^eth_(call|estimateGas|createAccessList)$/

/** The height that an endpoint needs for a call: Infinity for the head, and undefined if it would refuse what it lacks. */
const heightFor = ({ method, params }: Call<unknown>): number | undefined => {
  if (!Array.isArray(params)) return undefined
  if (ALWAYS_LATEST.test(method) || params.some((param) => TAGS.includes(param))) return Infinity
  if (LATEST_BY_DEFAULT.test(method) && params.length < 2) return Infinity
  return method === "eth_getBlockByNumber" ? readQuantity(params[0]) : undefined
}

/**
 * Whether an endpoint is on the view's branch, at a height or else as high as any endpoint. The view's own head is not
 * the measure, as it stays where it was when a chain only loses blocks.
 */
const hasReached = (view: Core.View, endpoint: string, height: number): boolean => {
  const ours = [...view.votes].filter(([, { header }]) => Core.hashAt(view, header.number) === header.hash)
  const needed = Math.min(height, Math.max(...ours.map(([, { header }]) => header.number)))
  return ours.length === 0 || ours.some(([name, { header }]) => name === endpoint && header.number >= needed)
}

/** The tracker's pool, in which only endpoints at the head are ranked, or asked for what depends on the head. */
export const make = (tracker: Tracker): Pool => {
  const { pool, changes } = tracker
  if (pool.endpoints.length === 1) return pool
  let hasWaited = false
  const allHaveSpoken = (): boolean =>
    hasWaited ||
    pool.endpoints.every(
      ({ name, status }) => tracker.view().votes.has(name) || ["down", "set-aside"].includes(status().state),
    )
  const firstHeads = Effect.map(Watch.atMost(FIRST_HEADS_MILLIS, [changes, pool.changes], allHaveSpoken), () => {
    hasWaited = true
  })
  return {
    ...pool,
    ranked: () => pool.ranked().filter(({ name }) => hasReached(tracker.view(), name, Infinity)),
    call: (call) => {
      const height = heightFor(call)
      if (height === undefined) return pool.call(call)
      const isSynced = (name: string): boolean => hasReached(tracker.view(), name, height)
      return Effect.zipRight(firstHeads, pool.call({ ...call, needs: { isSynced, changes } }))
    },
  }
}
