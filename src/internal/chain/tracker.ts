/** The shared, changing view of one chain, and how to get an answer about it from the pool. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Random from "effect/Random"
import type { Hex } from "../log.js"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint, Pool } from "../rpc/types.js"
import * as Supervision from "../supervision/api.js"
import * as Watch from "../watch.js"
import * as Core from "./core.js"
import * as Header from "./header.js"

/** The view of one chain. It outlives the fibers that update it. */
export interface Tracker extends Core.Depths {
  readonly pool: Pool
  readonly view: () => Core.View
  readonly update: (change: (view: Core.View) => Core.View) => void
  /** Notified after each update. */
  readonly changes: Watch.Watch
  readonly extending: Effect.Semaphore
  /** The latest failure of each question that `insist` or a range scan is still asking. */
  readonly unanswered: Map<object, RpcError>
}

/** A tracker that knows no head yet. */
export const make = (pool: Pool, depths: Core.Depths): Tracker => {
  const changes = Watch.make()
  let view = Core.empty
  return {
    reorgWindow: depths.reorgWindow,
    tipDepth: depths.tipDepth,
    pool,
    changes,
    extending: Effect.unsafeMakeSemaphore(1),
    unanswered: new Map(),
    view: () => view,
    update: (change) => {
      view = change(view)
      Watch.notify(changes)
    },
  }
}

/** The endpoints that are up and have reached a height on our branch, best first. */
export const backers = (tracker: Tracker, height: number): ReadonlyArray<Endpoint> =>
  tracker.pool.ranked().filter((endpoint) => Core.backs(tracker.view(), endpoint.name, height))

/** How long to wait after a number of failures in a row. */
export const pause = (failures: number): Effect.Effect<number> =>
  Effect.map(Random.nextRange(0.75, 1.25), (jitter) => Math.min(20 * 2 ** (failures - 1), 5000) * jitter)

const QUIET_FAILURES = 6

/** Makes a run of failures visible: in the tree from the sixth on, and in the log ever more rarely. */
export const complain = (failures: number, error: RpcError): Effect.Effect<void> => {
  if (failures < QUIET_FAILURES) return Effect.void
  const logged = Number.isInteger(Math.log2(failures / QUIET_FAILURES))
  return Effect.zipRight(
    Supervision.degraded(error),
    logged ? Effect.logWarning(`Still retrying after ${failures} failures. ${error.message}`) : Effect.void,
  )
}

/** Asks the backers of a height in turn, with backoff, until one answers. Failures that are no RpcError end it. */
export const insist = <A, E = never>(
  tracker: Tracker,
  height: number,
  ask: (endpoint: Endpoint) => Effect.Effect<A, RpcError | NoInfer<E>>,
): Effect.Effect<A, E> => {
  const askInTurn = (tried: Set<Endpoint>) =>
    Effect.gen(function* () {
      for (let failures = 1; ; failures++) {
        const endpoint = yield* Watch.until([tracker.changes, tracker.pool.changes], () => {
          const able = backers(tracker, Math.min(height, Core.height(tracker.view())))
          if (able.length > 0 && able.every((one) => tried.has(one))) tried.clear()
          return able.find((one) => !tried.has(one))
        })
        const answer = yield* Effect.either(ask(endpoint))
        if (Either.isRight(answer)) {
          if (failures > QUIET_FAILURES) yield* Supervision.healthy
          return answer.right
        }
        if ((answer.left as { readonly _tag?: unknown })._tag !== "RpcError")
          return yield* Effect.fail(answer.left as E)
        tried.add(endpoint)
        tracker.unanswered.set(tried, answer.left as RpcError)
        yield* complain(failures, answer.left as RpcError)
        yield* Effect.sleep(yield* pause(failures))
      }
    })
  return Effect.suspend(() => {
    const tried = new Set<Endpoint>()
    return Effect.ensuring(
      askInTurn(tried),
      Effect.sync(() => tracker.unanswered.delete(tried)),
    )
  })
}

/** A header with its time, which is asked for until an endpoint gives it, if the header came without. */
export const timed = (tracker: Tracker, header: Header.Header): Effect.Effect<Header.Header> =>
  header.timestamp > 0 || header.number === 0
    ? Effect.succeed(header)
    : Effect.map(
        insist<number>(tracker, header.number, (endpoint) => Header.timeAt(endpoint, header.hash)),
        (timestamp) => ({ ...header, timestamp }),
      )

/** The whole numbers from one to another, both included. */
export const heights = (from: number, to: number): ReadonlyArray<number> =>
  Array.from({ length: Math.max(0, to - from + 1) }, (_, at) => from + at)

/** Extends the view back until it holds every block from a height on. It gives up if the head moves far on. */
export const cover = (tracker: Tracker, from: number): Effect.Effect<void> => {
  const missing = (): Header.Header | undefined => {
    const oldest = tracker.view().headers[0]
    const isNear = from >= Core.height(tracker.view()) - 2 * tracker.tipDepth
    return isNear && oldest !== undefined && oldest.number > Math.max(from, 0) ? oldest : undefined
  }
  const extend = (known: ReadonlyArray<Header.Header | undefined>): void =>
    tracker.update((view) => ({ ...view, headers: Core.withAncestors(view.headers, known) }))
  const fill = Effect.gen(function* () {
    const oldest = missing()
    if (oldest === undefined) return
    const known = yield* Effect.forEach(
      heights(Math.max(from, oldest.number - 2 * tracker.tipDepth), oldest.number - 1),
      (number) => insist(tracker, number, (endpoint) => Header.byNumber(endpoint, number)),
      { concurrency: 16 },
    )
    extend(known)
    while (missing() !== undefined) {
      // The oldest block is read anew for each attempt, as a reorg may replace one whose parent no node has kept.
      const parent = yield* insist(tracker, from, (endpoint) => {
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
    if (there === Core.hashAt(view, at)) return hash
    return yield* Header.notAvailable(endpoint, "eth_getBlockByNumber", `its block ${at} is not ours`)
  })

/** `confirmOn` the first endpoint that can. */
export const confirmedHash = (tracker: Tracker, height: number): Effect.Effect<Hex> =>
  insist(tracker, height, (endpoint) => confirmOn(tracker, endpoint, height))

/** The hash of the newest canonical block at or below a height, or undefined above the head. */
export const canonicalHash = (tracker: Tracker, height: number): Effect.Effect<Hex | undefined> =>
  Effect.gen(function* () {
    const head = Core.height(tracker.view())
    if (height > head) return undefined
    if (height > head - tracker.tipDepth) yield* cover(tracker, height + 1)
    const known = Core.hashAt(tracker.view(), height)
    if (known !== undefined || height > Core.height(tracker.view())) return known
    return yield* confirmedHash(tracker, height)
  })
