/** Follows the head of every endpoint, by pushes with polling behind them, and puts each to the fork choice. */

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { constVoid } from "effect/Function"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint } from "../rpc/types.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import { heights } from "./canonical.js"
import * as ForkChoice from "./forkChoice.js"
import * as Header from "./header.js"
import { reportFailures, type Tracker } from "./tracker.js"

/** What following needs besides the tracker. */
export interface Settings {
  readonly pollMillis: number
  /** Runs after a reorg was adopted. */
  readonly onReorg: (before: ForkChoice.View, fork: number) => Effect.Effect<void>
}

const KEPT_PUSHES = 256

/** Fetches what the fork choice asks for, until it decides on an endpoint's head. */
const offer = (
  tracker: Tracker,
  settings: Settings,
  endpoint: Endpoint,
  tip: Header.Header,
  pushed: ReadonlyArray<Header.Header>,
): Effect.Effect<void, RpcError> =>
  Effect.gen(function* () {
    const now = yield* Clock.currentTimeMillis
    let known: ReadonlyArray<Header.Header | undefined> = pushed
    let current: ForkChoice.Offer = { endpoint: endpoint.name, branch: ForkChoice.withAncestors([tip], known) }
    let filled = false
    while (true) {
      const before = tracker.view()
      const voted = ForkChoice.vote(before, endpoint.name, tip, now)
      const choice = ForkChoice.choose(voted, tracker, current, now)
      if (choice._tag === "Keep") return tracker.update(() => voted)
      if (choice._tag === "Adopt") {
        tracker.update(() => ForkChoice.adopt(voted, tracker, current.branch, choice.fork))
        return choice.fork === undefined ? undefined : yield* settings.onReorg(before, choice.fork)
      }
      const [head, root] = [ForkChoice.height(before), current.branch[0] ?? tip]
      if (choice._tag === "NeedProof") {
        current = { ...current, proof: { height: head, hash: (yield* Header.atOrBelow(endpoint, head)).hash } }
        continue
      }
      const found = filled
        ? [yield* Header.parentOf(endpoint, root)]
        : yield* Effect.forEach(
            heights(head + 1, root.number - 1),
            // What fails here is fetched again by hash, so one bad reply does not waste the others.
            (number) => Effect.orElseSucceed(Header.byNumber(endpoint, number), () => undefined),
            { concurrency: 16 },
          )
      filled = true
      known = [...known, ...found]
      current = { ...current, branch: ForkChoice.withAncestors(current.branch, known) }
    }
  }).pipe(Effect.retry({ times: 1 }))

/** How long pushes may stay away before a poll: a few block times, so that a healthy socket costs no calls. */
const pollDelayWhilePushing = (view: ForkChoice.View, pollMillis: number): number => {
  const [first, last] = [view.headers.at(-17) ?? view.headers[0], view.headers.at(-1)]
  const blocks = first === undefined || last === undefined ? 0 : last.number - first.number
  const blockMillis = blocks === 0 ? 0 : (((last?.timestamp ?? 0) - (first?.timestamp ?? 0)) * 1000) / blocks
  return Math.max(pollMillis, Math.min(Math.max(2.5 * blockMillis, 3000), 30_000))
}

const follow = (tracker: Tracker, settings: Settings, endpoint: Endpoint): Effect.Effect<never> =>
  Effect.gen(function* () {
    const arrivals = Watch.make()
    let pushes: Array<Header.Header> = []
    /** Some chains push hashes that look-ups do not know, so pushes count only once one of them has proved right. */
    let trusted = false
    /** Whether the latest head came by a push. If not, pushes are not relied on. */
    let pushing = false
    const isUp = (): boolean => endpoint.status().state === "up"

    const push = (raw: unknown): void => {
      Either.match(Header.read(raw), {
        onLeft: endpoint.noteMalformed,
        onRight: (header) => pushes.push(header) > KEPT_PUSHES && pushes.shift(),
      })
      Watch.notify(arrivals)
    }
    // A node that refuses the subscription is simply polled.
    if (endpoint.canSubscribe) yield* endpoint.listen(["newHeads"], { push, refuse: constVoid })

    const poll = Effect.gen(function* () {
      const tip = yield* Header.byTag(endpoint, "latest")
      if (tip === undefined) return yield* Header.notAvailable(endpoint, "eth_getBlockByNumber", "it has no head")
      if (tip.hash !== tracker.view().votes.get(endpoint.name)?.header.hash) pushing = false
      yield* offer(tracker, settings, endpoint, tip, [])
    })

    const takePushes = Effect.gen(function* () {
      const [taken, tip] = [pushes, pushes.at(-1) as Header.Header]
      pushes = []
      const root = ForkChoice.withAncestors([tip], taken)[0] ?? tip
      const attaches = ForkChoice.hashAt(tracker.view(), root.number - 1) === root.parentHash
      pushing = true
      if (trusted && attaches) return yield* offer(tracker, settings, endpoint, tip, taken)
      const fetched = yield* Header.byNumber(endpoint, tip.number)
      if (fetched === undefined) return yield* poll
      trusted ||= fetched.hash === tip.hash
      yield* offer(tracker, settings, endpoint, fetched, trusted ? taken : [])
    })

    let failures = 0
    while (true) {
      if (!isUp()) {
        tracker.update((view) => ForkChoice.abstain(view, endpoint.name))
        yield* Watch.until([tracker.pool.changes], isUp)
        pushes = []
      }
      const outcome = yield* Effect.either(pushes.length > 0 ? takePushes : poll)
      if (Either.isLeft(outcome)) {
        if (++failures >= 3) tracker.update((view) => ForkChoice.abstain(view, endpoint.name))
        yield* reportFailures(failures, outcome.left)
        yield* Effect.sleep(yield* Retry.delayAfter(Retry.rpc, failures))
        continue
      }
      if (failures > 0) yield* Supervision.healthy
      failures = 0
      if (pushes.length > 0) continue
      yield* Effect.timeoutOption(
        Watch.until([arrivals, tracker.pool.changes], () => pushes.length > 0 || !isUp()),
        pushing ? pollDelayWhilePushing(tracker.view(), settings.pollMillis) : settings.pollMillis,
      )
    }
  }).pipe(Effect.scoped)

/** Follows every endpoint, for ever. */
export const run = (tracker: Tracker, settings: Settings): Effect.Effect<void> =>
  Effect.forEach(tracker.pool.endpoints, (endpoint) => follow(tracker, settings, endpoint), {
    concurrency: "unbounded",
    discard: true,
  })
