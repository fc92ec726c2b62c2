/** The middleware that asks the chain about an event once more, just before the work is done. */

import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type { ChainEvent } from "../abi/event.js"
import { succeeded } from "../chain/blocks.js"
import { canonicalHash } from "../chain/canonical.js"
import * as View from "../chain/forkChoice.js"
import { Chain } from "../chain/service.js"
import type { Tracker } from "../chain/tracker.js"
import type { Hex } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import type { Step } from "../task/middleware.js"

const TIMEOUT_SECONDS = 30

const problems = {
  orphaned: "is in a block that has left the chain. The reorg will withdraw its job.",
  reverted: "reverted, so it cannot have emitted the event. Check the endpoint that served the log.",
  unavailable: `could not be checked within ${TIMEOUT_SECONDS} seconds. Check that an endpoint has its block and its receipt.`,
} as const

/** The chain does not bear out an event. */
export class UnverifiedError extends Data.TaggedError("UnverifiedError")<{
  readonly reason: "orphaned" | "reverted" | "unavailable"
  readonly transactionHash: Hex
}> {
  override get message(): string {
    return `Transaction ${this.transactionHash} ${problems[this.reason]}`
  }
}

/** What the check needs of an event. */
type Mined = Pick<ChainEvent, "blockNumber" | "blockHash" | "transactionHash">

const verdictOn = (tracker: Tracker, event: Mined): Effect.Effect<"sound" | UnverifiedError["reason"]> =>
  Effect.gen(function* () {
    const height = Number(event.blockNumber)
    const hasLeft = (): boolean => tracker.view().orphans.has(event.blockHash)
    yield* Watch.until([tracker.changes], () => hasLeft() || View.height(tracker.view()) >= height)
    if (hasLeft() || (yield* canonicalHash(tracker, height)) !== event.blockHash) return "orphaned"
    // A system log has no transaction.
    if (BigInt(event.transactionHash) === 0n) return "sound"
    return yield* Effect.raceFirst(
      Effect.as(Watch.until([tracker.changes], hasLeft), "orphaned" as const),
      Effect.map(
        succeeded(tracker, { number: height, hash: event.blockHash, transaction: event.transactionHash }),
        (yes) => (yes ? ("sound" as const) : ("reverted" as const)),
      ),
    )
  })

/**
 * Middleware for `Task.use`: the handler runs only if the event's transaction succeeded and its block is still on the
 * chain. Otherwise the attempt fails, and is retried. It never ends a job as done, since a block may come back.
 */
export const verified: Step<
  Pick<ChainEvent, "blockNumber" | "blockHash" | "transactionHash">,
  unknown,
  void,
  UnverifiedError,
  Chain
> = {
  before: (event) =>
    Effect.gen(function* () {
      const reason = yield* Effect.timeoutTo(verdictOn((yield* Chain).runtime.tracker, event), {
        duration: TIMEOUT_SECONDS * 1000,
        onSuccess: (verdict) => verdict,
        onTimeout: () => "unavailable" as const,
      })
      if (reason !== "sound") return yield* new UnverifiedError({ reason, transactionHash: event.transactionHash })
    }),
}
