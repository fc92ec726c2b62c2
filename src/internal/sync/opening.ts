/** Finds where a sync begins and ends: from its checkpoint, or else from its options and the chain. */
import * as Effect from "effect/Effect"
import { hearEveryEndpoint, resolve } from "../chain/bounds.js"
import * as Chain from "../chain/forkChoice.js"
import type { NoUsableEndpointError } from "../rpc/error.js"
import { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { ConflictError, StoreError } from "../store/service.js"
import type { SyncError } from "./error.js"
import * as Ledger from "./ledger.js"
import type { Opened, Sync } from "./sync.js"

/** A range that ends at the head ends where the margin allows at the start, so that it never waits for new blocks. */
const lastBlock = (sync: Sync): Effect.Effect<number> => {
  const { toBlock, service } = sync.settings
  if (toBlock === undefined) return Effect.succeed(Number.POSITIVE_INFINITY)
  if (typeof toBlock !== "object") return resolve(sync.chain, toBlock)
  const allowed = typeof service.margin === "number" ? { beforeHead: service.margin } : service.margin
  return Effect.zipWith(resolve(sync.chain, toBlock), resolve(sync.chain, allowed), Math.min)
}

/** Waits for the chain, and loads the checkpoint. */
export const open = (
  sync: Sync,
): Effect.Effect<Opened, NoUsableEndpointError | OptionError | StoreError | ConflictError | SyncError> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { name, fromBlock, factory, fingerprint: filter } = sync.settings
    const chainId = yield* tracker.pool.chainId
    yield* Watch.until([tracker.changes], () => Chain.height(tracker.view()) >= 0)
    yield* hearEveryEndpoint(sync.chain)
    const first = typeof fromBlock === "object" ? yield* resolve(sync.chain, fromBlock) : fromBlock
    const end = yield* lastBlock(sync)
    yield* Watch.until([tracker.changes], () => tracker.view().finalityKnown)

    const begin = Effect.gen(function* () {
      const start = yield* resolve(sync.chain, first)
      if (start > end) {
        const problem = `it is block ${start}, which is after the last block, ${end}. Choose an earlier one.`
        return yield* new OptionError({ option: "fromBlock", problem })
      }
      return { start, origin: Math.min(start, factory?.fromBlock ?? start) - 1 }
    })
    const ledger = yield* Ledger.open(sync.store, { name, chainId, filter, factory, begin })
    const { start, height } = ledger.checkpoint()
    if (typeof fromBlock === "number" && fromBlock !== start) {
      yield* Effect.logWarning(
        `"${name}" began at block ${start} and goes on from its checkpoint, after block ${height}. To start at ${fromBlock}, reset it or use another name.`,
      )
    }
    if (sync.settings.kind === "listener") {
      const events = [...new Set(sync.settings.selection.events.map((event) => event.name))]
      const what = events.length > 3 ? `${events.length} events` : events.join(", ") || "raw logs"
      const whose = sync.settings.addresses === undefined ? " of any contract" : ""
      yield* Effect.logInfo(`"${name}" follows ${what}${whose} on chain ${chainId}, from block ${height + 1}.`)
    }
    const head = Chain.height(tracker.view())
    if (height > head) {
      yield* Effect.logWarning(
        `"${name}" goes on at block ${height + 1}, and the head is only at ${head}: it will wait.`,
      )
    } else if (Number.isFinite(end) && end > head) {
      yield* Effect.logInfo(`"${name}" ends at block ${end}, and the head is at ${head}: it will wait for the rest.`)
    }
    return { ledger, chainId, start, end, resumedAt: height }
  })
