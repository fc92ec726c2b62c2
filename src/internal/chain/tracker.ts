/** The shared, changing view of one chain, and how to get an answer about it from the pool. */

import * as Effect from "effect/Effect"
import { RpcError } from "../rpc/error.js"
import type { Endpoint, Pool } from "../rpc/types.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as ForkChoice from "./forkChoice.js"
import * as Header from "./header.js"

/** The view of one chain. It outlives the fibers that update it. */
export interface Tracker extends ForkChoice.Depths {
  readonly pool: Pool
  readonly view: () => ForkChoice.View
  readonly update: (change: (view: ForkChoice.View) => ForkChoice.View) => void
  /** Notified after each update. */
  readonly changes: Watch.Watch
  readonly extending: Effect.Semaphore
  /** The latest failure of each question that `retryAcrossEndpoints` or a range scan is still asking. */
  readonly unanswered: Map<object, RpcError>
}

/** A tracker that knows no head yet. */
export const make = (pool: Pool, depths: ForkChoice.Depths): Tracker => {
  const changes = Watch.make()
  let view = ForkChoice.empty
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
export const syncedEndpoints = (tracker: Tracker, height: number): ReadonlyArray<Endpoint> =>
  tracker.pool.ranked().filter((endpoint) => ForkChoice.backs(tracker.view(), endpoint.name, height))

const QUIET_FAILURES = 6

/** Makes a run of failures visible: in the tree from the sixth on, and in the log ever more rarely. */
export const reportFailures = (failures: number, error: RpcError): Effect.Effect<void> => {
  if (failures < QUIET_FAILURES) return Effect.void
  const logged = Number.isInteger(Math.log2(failures / QUIET_FAILURES))
  return Effect.zipRight(
    Supervision.degraded(error),
    logged ? Effect.logWarning(`Still retrying after ${failures} failures. ${error.message}`) : Effect.void,
  )
}

/** Asks the endpoints that have reached a height in turn, with backoff, until one answers. Failures that are no RpcError end it. */
export const retryAcrossEndpoints = <A, E = never>(
  tracker: Tracker,
  height: number,
  ask: (endpoint: Endpoint) => Effect.Effect<A, RpcError | NoInfer<E>>,
): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    const tried = new Set<Endpoint>()
    let failures = 0
    const next = Watch.until([tracker.changes, tracker.pool.changes], () => {
      const synced = syncedEndpoints(tracker, Math.min(height, ForkChoice.height(tracker.view())))
      if (synced.length > 0 && synced.every((one) => tried.has(one))) tried.clear()
      return synced.find((one) => !tried.has(one))
    })
    const attempt = Effect.flatMap(next, (endpoint) =>
      Effect.tapError(ask(endpoint), (error) => {
        if (!(error instanceof RpcError)) return Effect.void
        tried.add(endpoint)
        tracker.unanswered.set(tried, error)
        return reportFailures(++failures, error)
      }),
    )
    return attempt.pipe(
      Effect.retry({ schedule: Retry.rpc, while: (error) => error instanceof RpcError }),
      Effect.tap(() => (failures >= QUIET_FAILURES ? Supervision.healthy : Effect.void)),
      Effect.ensuring(Effect.sync(() => tracker.unanswered.delete(tried))),
      // The schedule never ends, so no RpcError comes out.
    ) as Effect.Effect<A, E>
  })

/** A header with its time, which is asked for until an endpoint gives it, if the header came without. */
export const timed = (tracker: Tracker, header: Header.Header): Effect.Effect<Header.Header> =>
  header.timestamp > 0 || header.number === 0
    ? Effect.succeed(header)
    : Effect.map(
        retryAcrossEndpoints<number>(tracker, header.number, (endpoint) => Header.timeAt(endpoint, header.hash)),
        (timestamp) => ({ ...header, timestamp }),
      )

/** What the endpoints' states and latest refusal say of why a question goes unanswered. */
export const whyUnserved = ({ pool, unanswered }: Tracker): string =>
  [
    ...pool.endpoints
      .map((endpoint) => endpoint.status())
      .map(({ name, state, lastError }) => `${name} is ${state}${lastError ? ` (${lastError})` : ""}`),
    ...[...unanswered.values()].slice(0, 1).map(({ message }) => message),
  ].join("; ")
