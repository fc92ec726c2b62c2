/** Keeps the safe and finalized heights fresh: often for a tag that someone waits on or reads, and rarely otherwise. */

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { isTransient } from "../rpc/error.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import * as ForkChoice from "./forkChoice.js"
import * as Header from "./header.js"
import { syncedEndpoints, type Tracker } from "./tracker.js"

/** A block tag that trails the head. */
export type Tag = "safe" | "finalized"

/** The finality of one chain. */
export interface Finality {
  /** Keeps a tag fresh while the scope is open. */
  readonly want: (tag: Tag) => Effect.Effect<void, never, Scope.Scope>
  /** Has both tags refreshed unless they are fresh, and waits a moment for that. */
  readonly freshen: Effect.Effect<void>
  /** Refreshes the tags, for ever. */
  readonly run: Effect.Effect<never>
}

const TAGS: ReadonlyArray<Tag> = ["safe", "finalized"]
const IDLE_MILLIS = 60_000
/** Tags that were asked for at the present head count as fresh for this long. */
const FRESH_MILLIS = 5000
/** How long a reader waits for a refresh. After that it gets the heights that are known. */
const READ_MILLIS = 1000
const STALL_MILLIS = 60 * 60_000
const WARN_EVERY_MILLIS = 10 * 60_000

/** `fallbackDepth` stands in for a tag that the node does not offer. */
export const make = (tracker: Tracker, pollMillis: number, fallbackDepth: number | undefined): Finality => {
  const wanted = { safe: 0, finalized: 0 }
  const movedAt = { safe: 0, finalized: 0 }
  const warnedAt = { safe: -WARN_EVERY_MILLIS, finalized: -WARN_EVERY_MILLIS }
  const offered: Partial<Record<Tag, boolean>> = {}
  const demand = Watch.make()
  /** When, and at which head, the last finished refresh of both tags began. */
  let last: { readonly at: number; readonly head: number } | undefined
  /** Since when a reader has waited for the next one. */
  let readSince: number | undefined

  /**
   * The tagged block, from the first synced endpoint that has it. "lacking" means that all deny having the tag: in
   * three rounds, if it is not known yet whether they offer it.
   */
  const ask = (tag: Tag): Effect.Effect<Header.Header | "lacking" | "unanswered"> =>
    Effect.gen(function* () {
      let answered = true
      for (let round = 1; round <= (offered[tag] === undefined ? 3 : 1); round++) {
        if (round > 1) yield* Effect.sleep(yield* Retry.delayAfter(Retry.rpc, round))
        const able = yield* Watch.until([tracker.changes, tracker.pool.changes], () => {
          const all = syncedEndpoints(tracker, 0)
          return all.length > 0 && all
        })
        for (const endpoint of able) {
          const answer = yield* Effect.either(Header.byTag(endpoint, tag))
          if (Either.isRight(answer) && answer.right !== undefined) return answer.right
          if (Either.isLeft(answer) && isTransient(answer.left)) answered = false
        }
      }
      return answered ? "lacking" : "unanswered"
    })

  const refresh = (tag: Tag): Effect.Effect<void> =>
    Effect.gen(function* () {
      const answer = yield* ask(tag)
      if (answer === "unanswered") return
      const [now, before, worked] = [yield* Clock.currentTimeMillis, tracker.view()[tag], offered[tag] === true]
      // One failed answer must not hand a tag that works over to the fallback.
      offered[tag] = answer === "lacking" ? worked : !ForkChoice.isStuckAtGenesis(tracker.view(), answer)
      tracker.update((view) => {
        if (!offered[tag]) {
          return {
            ...view,
            [tag]: fallbackDepth === undefined ? undefined : Math.max(0, ForkChoice.height(view) - fallbackDepth),
          }
        }
        return answer === "lacking"
          ? view
          : ForkChoice.withTag(worked ? view : { ...view, [tag]: undefined }, tag, answer)
      })
      if (tag === "finalized" && tracker.view().lacksFinality === offered[tag]) {
        tracker.update((view) => ({ ...view, lacksFinality: !offered[tag] }))
      }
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
    yield* Watch.until([tracker.changes], () => ForkChoice.height(tracker.view()) >= 0)
    while (true) {
      const [now, head] = [yield* Clock.currentTimeMillis, ForkChoice.height(tracker.view())]
      const due = last === undefined || readSince !== undefined || (now - last.at >= IDLE_MILLIS && head !== last.head)
      const tags = TAGS.filter((tag) => due || wanted[tag] > 0)
      yield* Effect.forEach(tags, refresh, { concurrency: 2, discard: true })
      if (!tracker.view().finalityKnown) tracker.update((view) => ({ ...view, finalityKnown: true }))
      if (tags.length === TAGS.length) {
        last = { at: now, head }
        readSince = undefined
        Watch.notify(demand)
      }
      const isRead = (): boolean => readSince !== undefined
      yield* Watch.atMost(pollMillis, [demand], isRead)
      const isBehind = (): boolean => isRead() || TAGS.some((tag) => wanted[tag] > 0 && !tags.includes(tag))
      // Finality can advance while the head stands still, so the wait is bounded.
      yield* Watch.atMost(
        15_000,
        [tracker.changes, demand],
        () => ForkChoice.height(tracker.view()) !== head || isBehind(),
      )
    }
  })

  const freshen = Effect.flatMap(Clock.currentTimeMillis, (now) => {
    const before = last
    if (before === undefined || syncedEndpoints(tracker, 0).length === 0) return Effect.void
    if (before.head === ForkChoice.height(tracker.view()) && now - before.at < FRESH_MILLIS) return Effect.void
    readSince ??= now
    // Readers share one limit, so a node that hangs does not delay each of them anew.
    const left = readSince + READ_MILLIS - now
    Watch.notify(demand)
    return left > 0 ? Watch.atMost(left, [demand], () => last !== before) : Effect.void
  })

  const count = (tag: Tag, by: number): Effect.Effect<void> =>
    Effect.sync(() => {
      wanted[tag] += by
      Watch.notify(demand)
    })
  return { run, freshen, want: (tag) => Effect.acquireRelease(count(tag, 1), () => count(tag, -1)) }
}
