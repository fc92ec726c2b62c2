/** The fiber that keeps the buffer filled, never past what the coordinator allows, and gives up when it must. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { LogsUnavailableError } from "../chain/fetch/error.js"
import { firstStep } from "../chain/fetch/plan.js"
import * as Chain from "../chain/forkChoice.js"
import { whyUnserved } from "../chain/tracker.js"
import * as Watch from "../shared/watch.js"
import * as Buffer from "./buffer.js"
import { SyncError } from "./error.js"
import { type Joined, limitOf } from "./open.js"
import type { State } from "./processor.js"

const fill = (
  pipeline: NonNullable<State["opened"]>,
  buffer: Buffer.Buffer,
  generation: number,
): Effect.Effect<never, LogsUnavailableError> =>
  Effect.gen(function* () {
    const { source, registration, start, end } = pipeline
    const [reader, { batching }] = [source.reader(pipeline.snapshot), source]
    let isSharing = false
    while (true) {
      yield* Watch.until(registration.watches, () => limitOf(pipeline) >= buffer.cursor)
      if (batching !== undefined) {
        const full = Math.min(buffer.cursor + batching.blocks - 1, end)
        yield* Watch.atMost(batching.millis, registration.watches, () => limitOf(pipeline) >= full)
      }
      const [from, to] = [buffer.cursor, limitOf(pipeline)]
      if (to < from) continue
      const step = firstStep({
        tracker: pipeline.chain.tracker,
        reader,
        from,
        // Before the first wanted block only a factory's announcements are read, so no step crosses it.
        to: from < start ? Math.min(to, start - 1) : to,
        // Where a block's pointer stands for its entry, no other block may get one.
        emit: (segment) =>
          Buffer.push(buffer, generation, "ofBlock" in source.storage ? { ...segment, pointers: [] } : segment),
      })
      buffer.horizon = Math.max(buffer.horizon, step.to)
      if (step.isByHash && !isSharing) {
        isSharing = true
        yield* reader.share ?? Effect.void
      }
      yield* step.run
      if (reader.sleepMillis && buffer.cursor <= limitOf(pipeline)) {
        yield* Effect.sleep(reader.sleepMillis)
      } else if (buffer.cursor === from) yield* Effect.sleep("10 millis")
    }
  }).pipe(Effect.scoped)

/** Fails once the pipeline has waited for nodes, without headway, for that long. */
const giveUpAfter = (
  millis: number,
  { name, chain, restMillis = 0 }: Joined,
  state: Readonly<State>,
  buffer: Buffer.Buffer,
): Effect.Effect<never, SyncError> =>
  Effect.gen(function* () {
    const { tracker } = chain
    const headway = (): string => `${state.opened?.snapshot.height()} ${state.answers}`
    const waitsForNodes = (): boolean => {
      const { opened, activity } = state
      if (activity !== "idle" || buffer.segments.length > 0) return activity === "asking-nodes"
      const isUnreachable = tracker.pool.ranked().length === 0 || Chain.height(tracker.view()) < 0
      return opened === undefined || isUnreachable || limitOf(opened) > opened.snapshot.height()
    }
    let last = { headway: headway(), at: yield* Clock.currentTimeMillis }
    while (true) {
      yield* Effect.sleep(Math.min(1000, millis / 4))
      const now = yield* Clock.currentTimeMillis
      if (headway() !== last.headway || !waitsForNodes()) last = { headway: headway(), at: now }
      if (now - last.at < millis + restMillis) continue
      const detail = `no endpoint has served it for ${millis / 1000} s: ${whyUnserved(tracker)}. Check the endpoints, and run it again.`
      return yield* new SyncError({ reason: "gave-up", listener: name, detail })
    }
  })

/** Fetches for ever. */
export const run = (
  joined: Joined,
  state: Readonly<State>,
  buffer: Buffer.Buffer,
): Effect.Effect<never, LogsUnavailableError | SyncError> => {
  // The first generation begins only once the checkpoint is loaded.
  const filling = Buffer.perGeneration(buffer, (generation) =>
    state.opened ? fill(state.opened, buffer, generation) : Effect.never,
  )
  const { giveUpMillis = Number.POSITIVE_INFINITY } = joined
  return Number.isFinite(giveUpMillis)
    ? Effect.raceFirst(filling, giveUpAfter(giveUpMillis, joined, state, buffer))
    : filling
}
