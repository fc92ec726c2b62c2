/** Tells the sender when a transaction that had succeeded fails after a reorg. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import type { WriteError } from "../store/ownedRecord.js"
import { Store } from "../store/service.js"
import { describe } from "../supervision/api.js"
import { whyLost } from "./confirmations.js"
import type { Transaction } from "./format.js"
import type { Persistence } from "./persistence.js"
import type { Reversal } from "./service.js"
import { reportProblem, type State, type TrackedTx } from "./state.js"

const reversalOf = (state: State, stored: Transaction): Reversal => {
  const { key, nonce, to, data, value, outcome } = stored
  const reason = outcome?.winner === "wanted" ? "reverted" : whyLost(stored).reason
  return { account: state.signer.address, key, nonce, to, data, value, reason }
}

/** Reports for ever. A transaction stays marked in the store until `onReversal` has succeeded, so no crash loses one. */
export const run = (state: State, persistence: Persistence): Effect.Effect<never, WriteError> =>
  Effect.gen(function* () {
    const { onReversal = () => Effect.void, timeout } = state.settings
    const isReversed = ({ stored }: TrackedTx): boolean => stored.undone === true && stored.outcome !== undefined
    const reversed = () => [...state.transactions.values()].filter(isReversed)
    for (let failures = 0; ; ) {
      yield* Watch.until([state.changes], () => state.verified !== undefined && reversed().length > 0)
      let problem: string | undefined
      for (const tx of reversed()) {
        if (!isReversed(tx)) continue
        const { stored } = tx
        const reversal = reversalOf(state, stored)
        const told = yield* Effect.suspend(() => onReversal(reversal)).pipe(
          Effect.provideService(Store, state.store),
          Effect.timeout(timeout),
          Effect.exit,
        )
        if (Exit.isFailure(told)) {
          problem = `"onReversal" fails for transaction ${stored.nonce}: ${describe(Cause.squash(told.cause))}`
          continue
        }
        yield* state.meter.count("reversed")
        yield* Effect.logWarning(
          `Transaction ${stored.nonce} had succeeded, and after a reorg it was ${reversal.reason}.`,
        )
        yield* persistence.change(
          Effect.sync(() => ({ put: tx.stored === stored ? [{ ...stored, undone: undefined }] : [] })),
        )
      }
      yield* reportProblem(state, "reversal", problem)
      failures = problem === undefined ? 0 : failures + 1
      if (failures > 0) yield* Effect.sleep(yield* Retry.delayAfter(Retry.rpc, failures))
    }
  })
