/** Which block is canonical at a height, and where a stored branch leaves the chain. */
import * as Effect from "effect/Effect"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint } from "../rpc/types.js"
import type { Hex } from "../shared/hex.js"
import * as Watch from "../shared/watch.js"
import * as Chain from "./forkChoice.js"
import * as Header from "./header.js"
import { retryAcrossEndpoints, type Tracker } from "./tracker.js"

/** The whole numbers from one to another, both included. */
export const heights = (from: number, to: number): ReadonlyArray<number> =>
  Array.from({ length: Math.max(0, to - from + 1) }, (_, at) => from + at)

/** Extends the view back until it holds every block from a height on. It gives up if the head moves far on. */
export const extendView = (tracker: Tracker, from: number): Effect.Effect<void> => {
  const missing = (): Header.Header | undefined => {
    const oldest = tracker.view().headers[0]
    const isNear = from >= Chain.height(tracker.view()) - 2 * tracker.tipDepth
    return isNear && oldest !== undefined && oldest.number > Math.max(from, 0) ? oldest : undefined
  }
  const extend = (known: ReadonlyArray<Header.Header | undefined>): void =>
    tracker.update((view) => ({ ...view, headers: Chain.withAncestors(view.headers, known) }))
  const fill = Effect.gen(function* () {
    const oldest = missing()
    if (oldest === undefined) return
    const known = yield* Effect.forEach(
      heights(Math.max(from, oldest.number - 2 * tracker.tipDepth), oldest.number - 1),
      (number) => retryAcrossEndpoints(tracker, number, (endpoint) => Header.byNumber(endpoint, number)),
      { concurrency: 16 },
    )
    extend(known)
    while (missing() !== undefined) {
      // The oldest block is read anew for each attempt, as a reorg may replace one whose parent no node has kept.
      const parent = yield* retryAcrossEndpoints(tracker, from, (endpoint) => {
        const child = missing()
        return child === undefined ? Effect.succeed(undefined) : Header.parentOf(endpoint, child)
      })
      extend([parent, ...known])
    }
  })
  return Effect.suspend(() => (missing() === undefined ? Effect.void : tracker.extending.withPermits(1)(fill)))
}

/** The hash of a node's newest block at or below a height. If the node cannot read that block, its child names it. */
const hashOn = (endpoint: Endpoint, height: number): Effect.Effect<Hex, RpcError> =>
  Effect.catchIf(
    Effect.map(Header.atOrBelow(endpoint, height), ({ hash }) => hash),
    ({ reason }) => reason !== "connection" && reason !== "rate-limited" && reason !== "block-not-available-yet",
    (error) =>
      Header.byNumber(endpoint, height + 1).pipe(
        Effect.flatMap((child) => Effect.fromNullable(child?.parentHash)),
        Effect.orElseFail(() => error),
      ),
  )

/**
 * The hash of the newest block at or below a height, if the node is then seen to be on the view's branch still. So the
 * answer does not belong to a reorg that the view has yet to notice, and nor does any that the node gave before it.
 */
export const confirmOn = (tracker: Tracker, endpoint: Endpoint, height: number): Effect.Effect<Hex, RpcError> =>
  Effect.gen(function* () {
    const view = tracker.view()
    const at = Math.max(height, (view.headers[0]?.number ?? 0) - 1)
    const hash = yield* hashOn(endpoint, height)
    const there = at === height ? hash : yield* hashOn(endpoint, at)
    if (there === Chain.hashAt(view, at)) return hash
    return yield* Header.notAvailable(endpoint, "eth_getBlockByNumber", `its block ${at} is not ours`)
  })

/** `confirmOn` the first endpoint that can. */
export const confirmedHash = (tracker: Tracker, height: number): Effect.Effect<Hex> =>
  retryAcrossEndpoints(tracker, height, (endpoint) => confirmOn(tracker, endpoint, height))

/** The hash of the newest canonical block at or below a height, or undefined above the head. */
export const canonicalHash = (tracker: Tracker, height: number): Effect.Effect<Hex | undefined> =>
  Effect.gen(function* () {
    const head = Chain.height(tracker.view())
    if (height > head) return undefined
    if (height > head - tracker.tipDepth) yield* extendView(tracker, height + 1)
    const known = Chain.hashAt(tracker.view(), height)
    if (known !== undefined || height > Chain.height(tracker.view())) return known
    return yield* confirmedHash(tracker, height)
  })

/**
 * The highest canonical block of one branch, whose blocks are given lowest first. Most often it is the last one, and
 * otherwise it is found by halving. Blocks above the head are passed over.
 */
export const findForkPoint = (
  tracker: Tracker,
  branch: ReadonlyArray<Header.BlockPointer>,
): Effect.Effect<Header.BlockPointer | undefined> =>
  Effect.gen(function* () {
    let [good, bad] = [-1, branch.findLastIndex(({ number }) => number <= Chain.height(tracker.view())) + 1]
    for (let at = bad - 1; bad - good > 1; at = (good + bad) >> 1) {
      const { number, hash } = branch[at] as Header.BlockPointer
      if ((yield* canonicalHash(tracker, number)) === hash) good = at
      else bad = at
    }
    return branch[good]
  })

/** Runs an effect, or gives undefined if the chain has a reorg after `epoch` before it ends. */
export const withinEpoch = <A, E>(
  tracker: Tracker,
  epoch: number,
  effect: Effect.Effect<A, E>,
): Effect.Effect<A | undefined, E> => {
  const isPast = (): boolean => tracker.view().epoch !== epoch
  const reorg = Effect.as(Watch.until([tracker.changes], isPast), undefined)
  return Effect.raceFirst(effect, reorg).pipe(
    Effect.map((value) => (isPast() ? undefined : value)),
    Effect.catchIf(isPast, () => Effect.succeed(undefined)),
  )
}
