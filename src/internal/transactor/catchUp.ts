/** Keeps sends back while the only nodes that answer are behind what the account has already settled. */
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Watch from "../shared/watch.js"
import type { State } from "./state.js"

/**
 * Gives a wait that ends once the chain has the blocks of all idempotency records. A node that stalled before those calls
 * their nonces free, and a payment like an earlier one would then be signed to the same bytes, get the old receipt, and
 * never be made. The wait also ends once every endpoint has named its head, as a development chain may be new.
 */
export const make = ({ tracker, keyRecords }: State): Effect.Effect<void> => {
  let hasCaughtUp = false
  return Effect.suspend(() => {
    if (hasCaughtUp) return Effect.void
    const needed = [...keyRecords.values()].reduce((most, { outcome }) => Math.max(most, outcome.blockNumber), -1)
    const isOver = (): boolean =>
      Chain.height(tracker.view()) >= needed ||
      tracker.pool.endpoints.every(({ name }) => tracker.view().votes.has(name))
    return Effect.map(Watch.until([tracker.changes], isOver), () => {
      hasCaughtUp = true
    })
  })
}
