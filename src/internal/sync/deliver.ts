/** Delivers logs that have passed the gate, and moves the checkpoint. */
import * as Effect from "effect/Effect"
import { type ChainEvent, type Source, toEvent } from "../abi/event.js"
import * as Chain from "../chain/forkChoice.js"
import type { Log } from "../shared/log.js"
import * as Supervision from "../supervision/api.js"
import type { Delivery } from "./consumer.js"
import type { HandlerError } from "./error.js"
import type { Segment } from "./feed.js"
import * as Journal from "./journal.js"
import { call, execute, idle, type Run, type RunError } from "./run.js"
import { announce, isStale, type Open, recheck } from "./sync.js"

/** A log on its way to the consumer. It doubles as its own entry in the journal. */
export interface Item {
  readonly log: Log
  readonly source: Source
  outcome: Journal.Entry["outcome"]
  readonly event: ChainEvent
  /** Why it did not decode, if the consumer takes such logs apart from the others. */
  readonly problem: string | undefined
}

const UNDECODED = { eventName: undefined, args: undefined }

/** Decodes a log. */
export const itemOf = (sync: Open, log: Log, source: Source): Item => {
  const decoded = sync.settings.selection.decode(log)
  const failed = "problem" in decoded
  const problem = failed && sync.consumer.undecodable ? decoded.problem : undefined
  const event = toEvent(log, failed ? UNDECODED : decoded, sync.opened.chainId, source)
  return { log, source, outcome: problem === undefined ? "handled" : "ignored", event, problem }
}

/** The ordered part of a delivery: the segment that the items come from, and the first due log after them. */
export interface InOrder {
  readonly segment: Segment
  readonly next: Log | undefined
}

/** A run ends after this long, so that a slow handler still writes checkpoints and lets its dependants move. */
const RUN_MILLIS = 1000
const MAX_STRIDE = 65_536
/** Postgres slows down with more than 64 savepoints in a transaction. */
const MAX_SAVEPOINTS = 60

/** The most events for the next run. */
export const strideOf = ({ consumer, stride }: Open): number =>
  Math.max(
    consumer.batchSize,
    consumer.effects === "transactional" ? Math.min(stride, MAX_SAVEPOINTS * consumer.batchSize) : stride,
  )

const batchAt = (items: ReadonlyArray<Item>, at: number, size: number): ReadonlyArray<Item> => {
  let end = at + 1
  while (end - at < size && items[end - 1]?.outcome === "handled" && items[end]?.outcome === "handled") end++
  return items.slice(at, end)
}

/** Applies `onError` to one event. */
const giveUpOn = (sync: Open, run: Run, item: Item, error: HandlerError): Effect.Effect<void, HandlerError> => {
  const { onError, parking } = sync.consumer
  if (onError === "retry" || onError === "fail") return Effect.fail(error)
  return Effect.gen(function* () {
    const parks = onError === "park" && parking !== undefined && item.problem === undefined
    if (parks) run.jobs.push(yield* parking.park(item.event, error))
    item.outcome = parks ? "parked" : "ignored"
    yield* Effect.logWarning(`${parks ? "Parked" : "Skipped"} event ${item.event.id}. ${error.message}`)
  })
}

/** Delivers items, or as many of them as it can. With none, it only moves the checkpoint to the end of the segment. */
export const deliver = (sync: Open, items: ReadonlyArray<Item>, order?: InOrder): Effect.Effect<void, RunError> =>
  Effect.clockWith((clock) => {
    const { consumer, chain, meters } = sync
    const { state } = sync.opened.ledger
    const settled = Chain.settledHeight(chain.tracker.view(), chain.tracker)
    const intended =
      consumer.effects === "external"
        ? items.filter(({ log, event }) => log.blockNumber > settled && !state.unsure.has(event.id))
        : []
    let [done, committed, slow] = [0, 0, false]
    /** The end of the last batch that failed. Its handler may have acted on any of its events first. */
    let failedUntil = 0
    const givenUp: Array<Item> = []
    let followed: ReadonlyArray<Journal.Followed> = []

    const calls = (run: Run): Effect.Effect<void, HandlerError, Delivery> =>
      Effect.gen(function* () {
        const deadline = clock.unsafeCurrentTimeMillis() + RUN_MILLIS
        /** After a batch has failed, its events go one by one, so that only the bad one is parked or skipped. */
        let singlyUntil = 0
        while (done < items.length && !run.stopping && run.follow.length === 0) {
          const batch = batchAt(items, done, done < singlyUntil ? 1 : consumer.batchSize)
          const first = batch[0] as Item
          if (isStale(sync, (batch.at(-1) as Item).log.blockNumber)) return
          if (first.outcome === "ignored" && first.problem === undefined) {
            done++
            continue
          }
          const events = batch.map((item) => item.event)
          const { problem } = first
          const error = yield* call(sync, run, "delivery", events, () =>
            problem !== undefined && consumer.undecodable
              ? consumer.undecodable({ event: first.event, problem })
              : consumer.handle(events),
          )
          if (error && consumer.batchSize > 1) failedUntil = Math.max(failedUntil, done + batch.length)
          if (error && batch.length > 1 && (consumer.onError === "park" || consumer.onError === "skip")) {
            singlyUntil = done + batch.length
            continue
          }
          if (error) yield* giveUpOn(sync, run, first, error)
          if (error) givenUp.push(first)
          done += batch.length
          slow = clock.unsafeCurrentTimeMillis() > deadline
          if (slow) return
        }
      })

    const outcome = (run: Run): Journal.Change => {
      const finished = items.slice(0, done)
      const height = order
        ? Journal.heightWithin(state, order.segment, finished, items[done]?.log ?? order.next, run.follow)
        : state.height
      const reached = new Set(items.slice(0, intended.length && Math.max(failedUntil, done + run.inHand.length)))
      const trailing = sync.settings.crosscheck !== undefined && !order?.segment.crosschecked
      followed = run.follow
      return Journal.advance(state, {
        done: finished,
        withdrawn: intended.filter((item) => !reached.has(item)).map((item) => item.event.id),
        height,
        checked: trailing ? (sync.finds.length === 0 ? Math.min(sync.checked, height) : state.checked) : height,
        anchors: order?.segment.anchors ?? [],
        follow: run.follow,
        settled,
      })
    }

    const onCommit = (): void => {
      committed = done
      for (const { outcome } of givenUp) meters.add(outcome === "parked" ? "parked" : "skipped", 1)
    }

    const account = Effect.suspend(() => {
      const finished = items.slice(0, committed)
      const undecodable = finished.filter(({ event }) => event.eventName === undefined).length
      meters.add("delivered", finished.filter((item) => item.outcome === "handled").length)
      meters.add("recovered", finished.filter((item) => item.source === "crosscheck").length)
      if (sync.settings.selection.events.length > 0) meters.add("undecodable", undecodable)
      if (slow) sync.stride = Math.max(1, done)
      else if (done >= sync.stride) sync.stride = Math.min(MAX_STRIDE, sync.stride * 8)
      sync.checked = Math.max(sync.checked, state.checked)
      if (order === undefined) recheck(sync, followed)
      announce(sync)
      return committed > 0 ? Supervision.healthy : Effect.void
    })

    const intent = intended.length > 0 ? Journal.intend(state, intended) : undefined
    const last = items.reduce((top, item) => Math.max(top, item.log.blockNumber), state.top)
    sync.registration.reportUnretracted(last, sync.epoch ?? -1)
    const attributes = { listener: sync.settings.name, events: items.length }
    const delivery =
      items.length === 0
        ? sync.opened.ledger.commit({ change: outcome(idle()) })
        : Effect.withSpan(execute(sync, { intent, calls, outcome, onCommit }), "chainwarden.batch", {
            attributes,
            captureStackTrace: false,
          })
    return Effect.zipRight(
      Effect.ensuring(delivery, account),
      Effect.suspend(() => consumer.committed?.(state.floor) ?? Effect.void),
    )
  })
