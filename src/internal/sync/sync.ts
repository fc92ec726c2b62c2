/** The state that the fibers of one listener, replayer or cross-checker share. It outlives their restarts. */
import * as Effect from "effect/Effect"
import type { Registration } from "../chain/coordinator/registry.js"
import type * as Sizing from "../chain/fetch/rangeSizing.js"
import * as Chain from "../chain/forkChoice.js"
import * as Filter from "../chain/logs/filter.js"
import * as Twins from "../chain/logs/twins.js"
import type { Runtime } from "../chain/runtime.js"
import type { Endpoint } from "../rpc/types.js"
import type { Log } from "../shared/log.js"
import * as Watch from "../shared/watch.js"
import type { Service as StoreService } from "../store/service.js"
import type { Consumer } from "./consumer.js"
import type { Failure } from "./error.js"
import type { Feed } from "./feed.js"
import * as Interest from "./interest.js"
import * as Journal from "./journal.js"
import type { Ledger } from "./ledger.js"
import type { Meters } from "./meters.js"
import type { Settings } from "./settings.js"

/** What is known once the checkpoint is loaded. */
export interface Opened {
  readonly ledger: Ledger
  readonly chainId: number
  /** The first and last wanted block. The last may be Infinity. */
  readonly start: number
  readonly end: number
  /** The height at which this run began. */
  readonly resumedAt: number
}

/** One sync. */
export interface Sync {
  readonly settings: Settings
  readonly consumer: Consumer
  readonly chain: Runtime
  readonly store: StoreService
  readonly registration: Registration
  readonly feed: Feed
  readonly meters: Meters
  /** Notified when anything below changes. */
  readonly changes: Watch.Watch
  /** The endpoints that a cross-check asks. */
  readonly witnesses: ReadonlyArray<Endpoint>
  /** Witnesses that have not answered in time, and the time until which each is passed over at least. */
  readonly absent: Map<Endpoint, number>
  /** The estimate of the main scans, under undefined, and of each witness. */
  readonly paces: Map<Endpoint | undefined, { estimate: Sizing.Estimate }>
  /** Work from outside that must run in the handler's fiber. Each takes itself out when it is done. */
  readonly errands: Set<(sync: Open) => Effect.Effect<void, Failure>>
  opened: Opened | undefined
  /** The epoch at which the journal was last found canonical. */
  epoch: number | undefined
  /** Pushed logs that wait for the gate. */
  pushed: Array<Log>
  /** Logs that a cross-check found, and that wait for the gate. */
  finds: Array<Log>
  /** The height up to which the finds are complete. */
  checked: number
  /** The most events in one run: about what the handler does in a second. */
  stride: number
  /** Counts starts of the handler fiber. One that was abandoned finds it changed, and writes nothing. */
  attempt: number
  /** Whether the consumer is at work. */
  busy: boolean
  /** Whether the handler's fiber waits for a node. */
  asking: boolean
  /** Counts the answers that it has had, which are headway though the checkpoint stands still. */
  answers: number
  finished: boolean
  query: (Interest.Query & { readonly generation: number; readonly size: number }) | undefined
}

/** A sync whose checkpoint is loaded. */
export type Open = Sync & { readonly opened: Opened }

/** What to ask a node for in blocks up to `to`. */
export const queryFor = (sync: Open, to: number): Interest.Query => {
  if (to < sync.opened.start) return Interest.beforeStart(sync.settings)
  const { followed } = sync.opened.ledger.state
  const { generation } = sync.feed
  if (sync.query?.generation !== generation || sync.query.size !== followed.size) {
    const mayWiden = Filter.mayWiden(sync.chain.tracker.pool.endpoints)
    sync.query = { ...Interest.query(sync.settings, followed, mayWiden), generation, size: followed.size }
  }
  return sync.query
}

/** Marks a wait of the handler's fiber as one for a node, so that it counts toward `giveUpAfter`. */
export const askingNodes = <A, E>(sync: Sync, wait: Effect.Effect<A, E>): Effect.Effect<A, E> => {
  const mark = (asking: boolean) => Effect.sync(() => Object.assign(sync, { asking }))
  return Effect.ensuring(Effect.zipRight(mark(true), wait), mark(false))
}

/** Whether a log is one for the handler, delivered already or not. */
export const wants = ({ opened, settings }: Open, log: Log): boolean =>
  log.blockNumber >= opened.start &&
  log.blockNumber <= opened.end &&
  Interest.wants(settings, opened.ledger.state.followed, log)

/** One log of an ordered list, with an id of its own even if the node gave another log the same `logIndex`. */
export const identify = (sync: Open, logs: ReadonlyArray<Log>, at: number): Log => {
  const { top, events } = sync.opened.ledger.state
  return Twins.identify(logs, at, (log) => wants(sync, log), (logs[at] as Log).blockNumber <= top ? events : undefined)
}

/** Whether a log is wanted and passes the gate. */
export const isDue = (sync: Open, log: Log): boolean =>
  wants(sync, log) && Journal.admits(sync.opened.ledger.state, log)

/** Whether a reorg since the journal was last checked has reached a height. */
export const isStale = (sync: Sync, height: number): boolean =>
  sync.epoch === undefined || Chain.forkSince(sync.chain.tracker.view(), sync.epoch) < height

/** Has a cross-check go over finished blocks again, for addresses that turn out to have been created in them. */
export const recheck = (sync: Sync, followed: ReadonlyArray<Journal.Followed>): void => {
  for (const { blockNumber } of followed) sync.checked = Math.min(sync.checked, blockNumber - 1)
  Watch.notify(sync.changes)
}

/** Tells the coordinator and whoever waits how far the journal has come. */
export const announce = (sync: Open): void => {
  const { height, top } = sync.opened.ledger.state
  if (sync.epoch !== undefined) sync.registration.checkIn(height, sync.epoch)
  sync.registration.reportUnretracted(top, sync.epoch ?? -1)
  sync.meters.reached(height)
  Watch.notify(sync.changes)
}
