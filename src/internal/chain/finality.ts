/** Keeps the safe and finalized heights fresh: often for a tag that someone waits on, and rarely otherwise. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Watch from "../watch.js"
import * as Core from "./core.js"
import * as Header from "./header.js"
import { insist, type Tracker } from "./tracker.js"

/** A block tag that trails the head. */
export type Tag = "safe" | "finalized"

/** The finality of one chain. */
export interface Finality {
  /** Keeps a tag fresh while the scope is open. */
  readonly want: (tag: Tag) => Effect.Effect<void, never, Scope.Scope>
  /** Refreshes the tags, for ever. */
  readonly run: Effect.Effect<never>
}

const TAGS: ReadonlyArray<Tag> = ["safe", "finalized"]
const IDLE_MILLIS = 60_000
const IDLE_BLOCKS = 32
const STALL_MILLIS = 60 * 60_000
const WARN_EVERY_MILLIS = 10 * 60_000

/** `fallbackDepth` stands in for a tag that the node does not offer. */
export const make = (tracker: Tracker, pollMillis: number, fallbackDepth: number | undefined): Finality => {
  const wanted = { safe: 0, finalized: 0 }
  const movedAt = { safe: 0, finalized: 0 }
  const warnedAt = { safe: -WARN_EVERY_MILLIS, finalized: -WARN_EVERY_MILLIS }
  const offered = { safe: false, finalized: false }
  const demand = Watch.make()

  const ask = (tag: Tag): Effect.Effect<Header.Header | undefined> =>
    insist(tracker, Core.height(tracker.view()), (endpoint) =>
      Effect.catchIf(
        Header.byTag(endpoint, tag),
        ({ reason }) => reason !== "connection" && reason !== "rate-limited",
        () => Effect.succeed(undefined),
      ),
    )

  const refresh = (tag: Tag): Effect.Effect<void> =>
    Effect.gen(function* () {
      const header = yield* ask(tag)
      const now = yield* Clock.currentTimeMillis
      const before = tracker.view()[tag]
      const stuckAtGenesis = header?.number === 0 && Core.height(tracker.view()) > Core.MAX_UNFINALIZED
      // One failed answer must not hand a tag that works over to the fallback.
      offered[tag] = header === undefined ? offered[tag] : !stuckAtGenesis
      tracker.update((view) => {
        if (offered[tag] || fallbackDepth === undefined) return header ? Core.withTag(view, tag, header) : view
        return { ...view, [tag]: Math.max(0, Core.height(view) - fallbackDepth) }
      })
      const after = tracker.view()[tag]
      if (after !== before) movedAt[tag] = now
      const stalled = after === undefined || now - movedAt[tag] > STALL_MILLIS
      if (!stalled || wanted[tag] === 0 || now - warnedAt[tag] < WARN_EVERY_MILLIS) return
      warnedAt[tag] = now
      yield* Effect.logWarning(
        after === undefined
          ? `The node names no ${tag} block, so whatever waits for one stands still. Use a number of blocks, or set the chain's finalityFallback.`
          : `The ${tag} block has stood at ${after} for over an hour while the chain moves on.`,
      )
    })

  const run = Effect.gen(function* () {
    let last: { readonly at: number; readonly head: number } | undefined
    yield* Watch.until([tracker.changes], () => Core.height(tracker.view()) >= 0)
    while (true) {
      const [now, head] = [yield* Clock.currentTimeMillis, Core.height(tracker.view())]
      const due = last === undefined || (now - last.at >= IDLE_MILLIS && Math.abs(head - last.head) >= IDLE_BLOCKS)
      if (due) last = { at: now, head }
      const tags = TAGS.filter((tag) => due || wanted[tag] > 0)
      yield* Effect.forEach(tags, refresh, { concurrency: 2, discard: true })
      if (!tracker.view().finalityKnown) tracker.update((view) => ({ ...view, finalityKnown: true }))
      yield* Effect.sleep(pollMillis)
      const isBehind = (): boolean => TAGS.some((tag) => wanted[tag] > 0 && !tags.includes(tag))
      // Finality can advance while the head stands still, so the wait is bounded.
      yield* Effect.timeoutOption(
        Watch.until([tracker.changes, demand], () => Core.height(tracker.view()) !== head || isBehind()),
        15_000,
      )
    }
  })

  const count = (tag: Tag, by: number): Effect.Effect<void> =>
    Effect.sync(() => {
      wanted[tag] += by
      Watch.notify(demand)
    })
  return { run, want: (tag) => Effect.acquireRelease(count(tag, 1), () => count(tag, -1)) }
}
