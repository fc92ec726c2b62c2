/** The shared, changing view of one chain, and how to get an answer about it from the pool. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Random from "effect/Random"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint, Pool } from "../rpc/types.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as Core from "./forkChoice.js"
import * as Header from "./header.js"

/** The view of one chain. It outlives the fibers that update it. */
export interface Tracker extends Core.Depths {
  readonly pool: Pool
  readonly view: () => Core.View
  readonly update: (change: (view: Core.View) => Core.View) => void
  /** Notified after each update. */
  readonly changes: Watch.Watch
  readonly extending: Effect.Semaphore
  /** The latest failure of each question that `retryAcrossEndpoints` or a range scan is still asking. */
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
export const syncedEndpoints = (tracker: Tracker, height: number): ReadonlyArray<Endpoint> =>
  tracker.pool.ranked().filter((endpoint) => Core.backs(tracker.view(), endpoint.name, height))

/** How long to wait after a number of failures in a row. */
export const pause = (failures: number): Effect.Effect<number> =>
  Effect.map(Random.nextRange(0.75, 1.25), (jitter) => Math.min(20 * 2 ** (failures - 1), 5000) * jitter)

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

/** Asks the syncedEndpoints of a height in turn, with backoff, until one answers. Failures that are no RpcError end it. */
export const retryAcrossEndpoints = <A, E = never>(
  tracker: Tracker,
  height: number,
  ask: (endpoint: Endpoint) => Effect.Effect<A, RpcError | NoInfer<E>>,
): Effect.Effect<A, E> => {
  const askInTurn = (tried: Set<Endpoint>) =>
    Effect.gen(function* () {
      for (let failures = 1; ; failures++) {
        const endpoint = yield* Watch.until([tracker.changes, tracker.pool.changes], () => {
          const able = syncedEndpoints(tracker, Math.min(height, Core.height(tracker.view())))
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
        yield* reportFailures(failures, answer.left as RpcError)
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
