/** Reads the logs of a range on one branch, and gives up if the nodes do not serve it. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Selection } from "../../abi/selection.js"
import type { Bound } from "../../chain/bounds.js"
import { resolve } from "../../chain/bounds.js"
import type { LogsUnavailableError } from "../../chain/fetch/error.js"
import { fetchAll, type Segment } from "../../chain/fetch/plan.js"
import type { RangeReader } from "../../chain/fetch/reader.js"
import * as Chain from "../../chain/forkChoice.js"
import * as LogFilter from "../../chain/logs/filter.js"
import { identify } from "../../chain/logs/twins.js"
import * as Reads from "../../chain/reads.js"
import type { Runtime } from "../../chain/runtime.js"
import { whyUnserved } from "../../chain/tracker.js"
import { RpcError } from "../../rpc/error.js"
import type { Log } from "../../shared/log.js"
import * as Watch from "../../shared/watch.js"
import type { Reading } from "./cursor.js"

/** What is read, and from where. */
export interface Query {
  readonly runtime: Runtime
  readonly filter: LogFilter.Filter
  readonly selection: Selection
  readonly reader: RangeReader<Log>
  readonly giveUpAfter: number
}

/** The tracker may follow a chain that the best endpoint is not on, so it is not waited for without end. */
const CATCH_UP_MILLIS = 5000

const stalled = ({ giveUpAfter, runtime }: Query): RpcError =>
  new RpcError({
    reason: "timeout",
    method: "eth_getLogs",
    endpoint: "the pool",
    detail: `no headway in ${giveUpAfter} ms; ${whyUnserved(runtime.tracker)}`,
  })

/** Gives the tracker a moment to come to a height, and then the height that it has. */
const catchUp = ({ runtime: { tracker }, giveUpAfter }: Query, height: number): Effect.Effect<number> =>
  Watch.until([tracker.changes], () => Chain.height(tracker.view()) >= height).pipe(
    Effect.timeoutOption(Math.min(CATCH_UP_MILLIS, giveUpAfter / 2)),
    Effect.map(() => Chain.height(tracker.view())),
  )

/** The head, once the tracker has caught up with the node, so that a read sees what was mined before it. */
export const freshHead = (query: Query): Effect.Effect<number, RpcError> =>
  Effect.gen(function* () {
    const { tracker } = query.runtime
    const latest = Number(yield* Reads.blockNumber(query.runtime.synced))
    yield* Watch.until([tracker.changes], () => Chain.height(tracker.view()) >= 0)
    return yield* catchUp(query, latest)
  }).pipe(Effect.timeoutFail({ duration: query.giveUpAfter, onTimeout: () => stalled(query) }))

/** The height that an end of a range stands for now. A node may never name a tagged block. */
export const heightOf = (query: Query, bound: Bound | undefined): Effect.Effect<number | undefined, RpcError> =>
  bound === undefined
    ? Effect.succeed(undefined)
    : Effect.timeoutFail(resolve(query.runtime, bound), {
        duration: query.giveUpAfter,
        onTimeout: () => stalled(query),
      })

/** Fails unless the chain comes to a height. A range that is cut short would look like one without events. */
export const reach = (query: Query, height: number): Effect.Effect<void, RpcError> =>
  Effect.flatMap(catchUp(query, height), (head) =>
    head >= height
      ? Effect.void
      : new RpcError({
          reason: "block-not-available-yet",
          method: "eth_getLogs",
          endpoint: "the pool",
          detail: `toBlock is ${height}, and the head is ${head}. Leave it out to read up to the head`,
        }),
  )

/** Which blocks to read. */
export interface Plan {
  readonly from: number
  /** The head ends a reading too. */
  readonly last: number
  /** Whether to stop early, with so many logs up to that block. */
  readonly isEnough: (count: number, reached: number) => boolean
}

/** Reads some blocks. It gives none if a reorg reaches them meanwhile. */
const read = (
  query: Query,
  plan: (view: Chain.View) => Plan,
): Effect.Effect<Option.Option<Reading>, LogsUnavailableError | RpcError> =>
  Effect.suspend(() => {
    const { runtime, filter, selection, reader } = query
    const { tracker } = runtime
    const view = tracker.view()
    const { from, last, isEnough } = plan(view)
    const to = Math.min(last, Chain.height(view))
    const logs: Array<Log> = []
    let [reached, steps] = [from - 1, 0]
    const wants = (log: Log): boolean => LogFilter.matches(filter, log) && selection.matches(log)
    const emit = ({ items, to }: Segment<Log>): Effect.Effect<void, "enough"> =>
      Effect.suspend(() => {
        for (const [at, log] of items.entries()) if (wants(log)) logs.push(identify(items, at, wants))
        reached = to
        steps++
        return isEnough(logs.length, reached) ? Effect.fail("enough" as const) : Effect.void
      })
    const fetching = fetchAll({ tracker, reader, from, to, emit }).pipe(
      Effect.catchIf(
        (error): error is "enough" => error === "enough",
        () => Effect.void,
      ),
    )

    const watchdog = Effect.gen(function* () {
      for (let seen = -1; seen !== steps; yield* Effect.sleep(query.giveUpAfter)) seen = steps
      return yield* stalled(query)
    })
    const isOvertaken = (): boolean => Chain.forkSince(tracker.view(), view.epoch) < to
    const settled = Chain.settledHeight(view, tracker)
    const branch = { epoch: view.epoch, settled, settledHash: Chain.hashAt(view, settled) }
    return Effect.raceFirst(fetching, Effect.raceFirst(watchdog, Watch.until([tracker.changes], isOvertaken))).pipe(
      Effect.map(() => (isOvertaken() ? Option.none() : Option.some({ from, to: reached, logs, ...branch }))),
    )
  })

/** `read`, begun again after each reorg that gets in its way. */
export const steadily = (...args: Parameters<typeof read>): Effect.Effect<Reading, LogsUnavailableError | RpcError> =>
  Effect.flatMap(read(...args), Option.match({ onSome: Effect.succeed, onNone: () => steadily(...args) }))
