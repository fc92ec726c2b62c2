/** A listener's `crosschecker` child: trails the checkpoint, and finds the logs that sync was not given. */
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import { syncedEndpoints } from "../chain/tracker.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import { perGeneration } from "./fetcher.js"
import type { Crosscheck } from "./settings.js"
import { type Open, queryFor, type Sync } from "./sync.js"
import { missingFrom } from "./witnesses.js"

const trail = (sync: Open, generation: number, options: Crosscheck): Effect.Effect<never> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { state } = sync.opened.ledger
    const watches = [sync.changes, tracker.changes]
    const limit = (): number => {
      if (state.height >= sync.opened.end) return state.height
      const view = tracker.view()
      const delayed = Math.max(Chain.height(view) - options.delayBlocks, Chain.settledHeight(view, tracker))
      return Math.min(state.height, delayed)
    }
    while (true) {
      yield* Watch.until(watches, () => limit() > sync.checked)
      const full = (): number => Math.min(sync.checked + options.batchBlocks, sync.opened.end)
      yield* Watch.atMost(options.intervalMillis, watches, () => limit() >= full())
      const range = { from: sync.checked + 1, to: Math.min(limit(), full()) }
      if (range.to < range.from) continue
      const logs = [...state.events.values()]
        .map((entry) => entry.log)
        .filter((log) => log.blockNumber >= range.from && log.blockNumber <= range.to)
      // While other endpoints feed the listener, a dead cross-check endpoint may not hold up its pruning or its end.
      const isOverdue = state.height >= sync.opened.end || range.to <= Chain.settledHeight(tracker.view(), tracker)
      const suffices =
        isOverdue && syncedEndpoints(tracker, range.to).some((endpoint) => !sync.witnesses.includes(endpoint))
      const missing = yield* missingFrom(sync, { logs, suffices }, range, queryFor(sync, range.to))
      yield* missing === undefined || sync.witnesses.every((witness) => sync.absent.has(witness))
        ? Supervision.degraded(`No cross-check endpoint answers: ${sync.witnesses.map(({ name }) => name).join(", ")}.`)
        : Supervision.healthy
      if (missing === undefined) yield* Effect.sleep("1 second")
      else if (generation === sync.feed.generation) {
        sync.finds = [...sync.finds, ...missing]
        if (sync.checked === range.from - 1) sync.checked = range.to
        Watch.notify(sync.changes)
        if (options.sleepMillis > 0) yield* Effect.sleep(options.sleepMillis)
      }
    }
  })

/** Cross-checks for ever. */
export const run = (sync: Sync, options: Crosscheck): Effect.Effect<never> =>
  perGeneration(sync, (open, generation) => trail(open, generation, options))
