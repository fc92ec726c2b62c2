/** Looks after the stored transactions at each block. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Reads from "../chain/reads.js"
import * as Watch from "../shared/watch.js"
import { type Desk, note, unmined } from "./desk.js"
import type { Ledger, LedgerError } from "./ledger.js"
import * as Outcomes from "./outcomes.js"
import * as Press from "./press.js"

/** Follows for ever. A node's failure costs one round. */
export const run = (desk: Desk, ledger: Ledger): Effect.Effect<never, LedgerError> =>
  Effect.gen(function* () {
    const { tracker, settings, signer } = desk
    const headHash = () => tracker.view().headers.at(-1)?.hash
    let gapSince: number | undefined

    const round = Effect.gen(function* () {
      yield* Outcomes.verify(desk, ledger)
      if (unmined(desk).length === 0 && desk.nodeCount !== undefined) return yield* note(desk, "fees", undefined)
      const mined = yield* Reads.transactionCount(tracker.pool, signer.address)
      desk.nodeCount = mined
      yield* Outcomes.collect(desk, ledger, mined)
      yield* Press.rejectInvalid(desk, ledger)
      yield* Press.resend(desk, ledger, mined)
      const now = yield* Clock.currentTimeMillis
      gapSince = (yield* Press.findGap(desk, mined)) ? (gapSince ?? now) : undefined
      if (gapSince !== undefined && now - gapSince >= settings.replacedAfter) yield* Press.fillGap(desk, ledger, mined)
    })

    const skip = (error: Error): Effect.Effect<void> => {
      // Time in which no node answered is no evidence that a transaction is lost.
      for (const flight of desk.flights.values()) flight.missingSince = undefined
      return note(desk, "follow", error.message)
    }

    while (true) {
      const seen = yield* Watch.until([tracker.changes], headHash)
      yield* Effect.catchTags(Effect.zipRight(round, note(desk, "follow", undefined)), {
        RpcError: skip,
        OptionError: Effect.die,
        TransactionError: (error) => note(desk, "follow", error.message),
      })
      yield* Outcomes.prune(desk, ledger)
      yield* Effect.timeoutOption(
        Watch.until([tracker.changes], () => headHash() !== seen),
        settings.pollInterval,
      )
    }
  })
