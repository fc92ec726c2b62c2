/** The `sync` child: keeps the feed filled, never past the guide. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { LogsUnavailableError } from "../chain/fetch/error.js"
import * as Chain from "../chain/forkChoice.js"
import * as Watch from "../shared/watch.js"
import { SyncError } from "./error.js"
import * as Feed from "./feed.js"
import { firstStep } from "./segments.js"
import { type Open, queryFor, type Sync } from "./sync.js"

/** The highest block that may be processed now. */
export const limitOf = (sync: Open): number => Math.min(sync.registration.guide()?.syncHeight ?? -1, sync.opened.end)

const fill = (sync: Open, generation: number): Effect.Effect<never, LogsUnavailableError> =>
  Effect.gen(function* () {
    const { feed, registration, settings } = sync
    const batching = settings.kind === "crosschecker" ? settings.crosscheck : undefined
    let sharing = false
    while (true) {
      yield* Watch.until(registration.watches, () => limitOf(sync) >= feed.cursor)
      if (batching !== undefined) {
        const full = Math.min(feed.cursor + batching.batchBlocks - 1, sync.opened.end)
        yield* Watch.atMost(batching.intervalMillis, registration.watches, () => limitOf(sync) >= full)
      }
      const [from, to] = [feed.cursor, limitOf(sync)]
      if (to < from) continue
      const step = firstStep(sync, {
        from,
        // A query is either for announcements alone or for everything, so no step crosses the first wanted block.
        to: from < sync.opened.start ? Math.min(to, sync.opened.start - 1) : to,
        query: (range) => queryFor(sync, range.to),
        emit: (segment) => Feed.push(feed, generation, segment),
      })
      feed.horizon = Math.max(feed.horizon, step.to)
      if (step.atTip && !sharing) {
        sharing = true
        yield* sync.chain.tip.share(() => queryFor(sync, Number.POSITIVE_INFINITY).filters)
      }
      yield* step.run
      if (settings.chunkSleepMillis > 0 && feed.cursor <= limitOf(sync)) yield* Effect.sleep(settings.chunkSleepMillis)
      else if (feed.cursor === from) yield* Effect.sleep("10 millis")
    }
  }).pipe(Effect.scoped)

/** Runs `body` for each generation of the feed, and interrupts it when the next begins. */
export const perGeneration = <E>(
  sync: Sync,
  body: (sync: Open, generation: number) => Effect.Effect<never, E>,
): Effect.Effect<never, E> =>
  Effect.gen(function* () {
    const { feed } = sync
    yield* Watch.until([feed.changes], () => feed.generation > 0)
    while (true) {
      const { generation } = feed
      const reset = Watch.until([feed.changes], () => feed.generation !== generation)
      yield* Effect.raceFirst(body(sync as Open, generation), reset)
    }
  })

/** Fails once the sync has had work to do, and made no headway with it, for as long as its settings allow. */
const watchdog = (sync: Sync): Effect.Effect<never, SyncError> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { giveUpMillis, chunkSleepMillis, name } = sync.settings
    let last = { height: sync.opened?.ledger.state.height, answers: sync.answers, at: yield* Clock.currentTimeMillis }
    while (true) {
      yield* Effect.sleep(Math.min(1000, giveUpMillis / 4))
      const [height, now] = [sync.opened?.ledger.state.height, yield* Clock.currentTimeMillis]
      const unreachable = tracker.pool.ranked().length === 0 || Chain.height(tracker.view()) < 0
      const hasWork = height === undefined || unreachable || limitOf(sync as Open) > height
      const waitsForNode = sync.asking || (hasWork && !sync.busy && sync.feed.segments.length === 0)
      const { answers } = sync
      if (height !== last.height || answers !== last.answers || !waitsForNode) last = { height, answers, at: now }
      if (now - last.at < giveUpMillis + chunkSleepMillis) continue
      const problems = tracker.pool.endpoints
        .map((endpoint) => endpoint.status())
        .map((status) => `${status.name} is ${status.state}${status.lastError ? ` (${status.lastError})` : ""}`)
      const refusal = [...tracker.unanswered.values()].at(0)
      if (refusal) problems.push(refusal.message)
      const detail = `no endpoint has served it for ${giveUpMillis / 1000} s: ${problems.join("; ")}. Check the endpoints, and run it again.`
      return yield* new SyncError({ reason: "gave-up", listener: name, detail })
    }
  })

/** Fetches for ever. */
export const run = (sync: Sync): Effect.Effect<never, LogsUnavailableError | SyncError> =>
  Number.isFinite(sync.settings.giveUpMillis)
    ? Effect.raceFirst(perGeneration(sync, fill), watchdog(sync))
    : perGeneration(sync, fill)
