/** The `handler` child: the only fiber that calls the consumer and writes the journal. It takes one step at a time. */
import * as Effect from "effect/Effect"
import type { Source } from "../abi/event.js"
import type { Hex } from "../shared/hex.js"
import { type Log, ordered } from "../shared/log.js"
import * as Watch from "../shared/watch.js"
import { deliver, type InOrder, type Item, itemOf, strideOf } from "./deliver.js"
import { isCredible } from "./eager.js"
import type { Failure } from "./error.js"
import * as Feed from "./feed.js"
import { limitOf } from "./fetcher.js"
import * as Interest from "./interest.js"
import * as Journal from "./journal.js"
import { open } from "./opening.js"
import { reconcile, withinEpoch } from "./reconcile.js"
import { firstStep } from "./segments.js"
import { announce, askingNodes, identify, isDue, isStale, type Open, recheck, type Sync } from "./sync.js"

type Step = Effect.Effect<unknown, Failure>

/** Extras are held in memory for the blocks of one run. */
const MAX_BLOCKS_WITH_EXTRAS = 32

/** Forgets all that was fetched and not delivered, and has it fetched again. */
const startOver = (sync: Open): Step =>
  Effect.gen(function* () {
    const { ledger } = sync.opened
    const { state } = ledger
    const change = Journal.rewind(state, { fork: state.height, retracted: [], unsure: state.unsure })
    if (change.unfollow.length > 0) yield* ledger.commit({ change })
    Object.assign(sync, { pushed: [], finds: [], checked: state.checked })
    Feed.reset(sync.feed, state.height)
  })

const afterReorg = (sync: Open): Step => {
  const { top } = sync.opened.ledger.state
  const reach = Math.max(sync.feed.horizon, top)
  if (!isStale(sync, reach)) {
    return Effect.sync(() => {
      sync.epoch = sync.chain.tracker.view().epoch
      announce(sync)
    })
  }
  Feed.pause(sync.feed)
  return reconcile(sync)
}

const withExtras = (sync: Open, items: ReadonlyArray<Item>): Effect.Effect<ReadonlyArray<Item> | undefined, Failure> =>
  sync.settings.include.length === 0 || items.length === 0
    ? Effect.succeed(items)
    : withinEpoch(
        sync,
        sync.epoch ?? -1,
        Effect.forEach(
          items,
          (item) =>
            Effect.map(
              Effect.tap(sync.chain.extras(item.log, sync.settings.include), () => sync.answers++),
              (extras) => ({
                ...item,
                log: { ...item.log, blockTimestamp: Number(extras.blockTimestamp ?? 0) || item.log.blockTimestamp },
                event: { ...item.event, ...extras },
              }),
            ),
          { concurrency: 64 },
        ),
      )

/** The due logs that fit in one run, and the first that does not. */
const takeDue = (sync: Open, logs: ReadonlyArray<Log>, after: number, source: Source, found?: ReadonlySet<Log>) => {
  const items: Array<Item> = []
  const stride = strideOf(sync)
  let blocks = 0
  for (let at = 0; at < logs.length; at++) {
    if ((logs[at] as Log).blockNumber <= after) continue
    const log = identify(sync, logs, at)
    if (!isDue(sync, log)) continue
    if (sync.settings.include.length > 0 && log.blockNumber !== items.at(-1)?.log.blockNumber) blocks++
    if (items.length >= stride || blocks > MAX_BLOCKS_WITH_EXTRAS) return { items, next: log }
    items.push(itemOf(sync, log, found?.has(logs[at] as Log) ? "crosscheck" : source))
  }
  return { items, next: undefined }
}

/** A pushed log's block may never become canonical, and then no node has its extras. */
const leaveToSync = (sync: Open): Effect.Effect<undefined> =>
  Effect.map(Effect.sleep("3 seconds"), () => {
    sync.pushed = []
    return undefined
  })

const send = (sync: Open, items: ReadonlyArray<Item>, order?: InOrder): Step =>
  Effect.gen(function* () {
    const { passesOver } = sync.consumer
    const screened = passesOver
      ? yield* Effect.forEach(items, (item) =>
          Effect.map(
            sync.settings.crosscheck?.ignores(item.log) ? Effect.succeed(true) : passesOver(item.event),
            (over): Item => (over ? { ...item, outcome: "ignored", problem: undefined } : item),
          ),
        )
      : items
    const fetching = askingNodes(sync, withExtras(sync, screened))
    const isPushed = items[0]?.source === "eager" && sync.settings.include.length > 0
    const full = yield* isPushed ? Effect.raceFirst(fetching, leaveToSync(sync)) : fetching
    if (full !== undefined) yield* deliver(sync, full, order)
  })

const follow = (sync: Open, logs: ReadonlyArray<Log>): Step | undefined => {
  const { ledger } = sync.opened
  const found = Interest.announced(sync.settings, ledger.state.followed, logs)
  if (found.length === 0) return undefined
  const change = { ...Journal.unchanged(ledger.state), follow: found }
  return Effect.map(ledger.commit({ change }), () => recheck(sync, found))
}

/** Delivers what waits outside the order. Logs stay in their list until the gate turns them away. */
const outOfOrder = (sync: Open, list: "pushed" | "finds", source: Source): Step => {
  const logs = ordered(sync[list]).filter((log) => list === "finds" || isCredible(sync, log))
  sync[list] = logs.filter((_, at) => isDue(sync, identify(sync, logs, at)))
  const { items } = takeDue(sync, sync[list], -1, source)
  return items.length === 0 ? Effect.void : send(sync, items)
}

/** Fetches the logs of newly followed addresses for the rest of a segment. */
const topUp = (sync: Open, segment: Feed.Segment): Step =>
  Effect.gen(function* () {
    const { state } = sync.opened.ledger
    const query = Interest.topUp(sync.settings, state.followed, segment.asked)
    const parts: Array<Feed.Segment> = []
    const next = (): number => (parts.at(-1)?.to ?? Math.max(state.height, sync.opened.start - 1)) + 1
    const request = {
      to: segment.to,
      query: () => query,
      emit: (part: Feed.Segment) =>
        Effect.sync(() => {
          parts.push(part)
          sync.answers++
        }),
    }
    while (next() <= segment.to) yield* firstStep(sync, { ...request, from: next() }).run
    const logs = ordered([...segment.logs, ...parts.flatMap((part) => part.logs)])
    const [mine, theirs] = [segment.anchors.at(-1), parts.at(-1)?.anchors.at(-1)]
    if (mine && theirs && mine.hash !== theirs.hash) return yield* startOver(sync)
    sync.feed.segments[0] = { ...segment, logs, asked: query.asked }
  })

/** After a change of the factory, follows the contracts that it has announced so far, in place of the old one's. */
const refollow = (sync: Open): Step =>
  Effect.gen(function* () {
    const { settings, opened } = sync
    const { state } = opened.ledger
    const from = Math.min(opened.start, settings.factory?.fromBlock ?? opened.start)
    const found = new Map<Hex, Journal.Followed>()
    let next = from
    const emit = (part: Feed.Segment) =>
      Effect.sync(() => {
        for (const one of Interest.announced(settings, found, part.logs)) found.set(one.address, one)
        next = part.to + 1
      })
    const reading = Effect.gen(function* () {
      const request = { to: state.height, query: () => Interest.beforeStart(settings), emit }
      while (settings.factory && next <= state.height) yield* firstStep(sync, { ...request, from: next }).run
      return true
    })
    if (!(yield* withinEpoch(sync, sync.epoch ?? -1, reading))) return
    const added = [...state.followed.values()].filter((one) => !one.announced)
    for (const one of added) if (one.blockNumber < (found.get(one.address)?.blockNumber ?? 0)) found.delete(one.address)
    const unfollow = [...state.followed.values()].filter((one) => one.announced).map((one) => one.address)
    const change = { ...Journal.unchanged(state), unfollow, follow: [...found.values()] }
    yield* opened.ledger.commit({ change, refollowed: true })
    const others = state.followed.size - found.size
    yield* Effect.logWarning(
      `The factory of "${settings.name}" has changed. From block ${state.height + 1} it follows the ${found.size} contract(s) announced since block ${from}${others > 0 ? `, and still the ${others} added in other ways` : ""}. Reset the listener to get their earlier events.`,
    )
  })

/** Whether the segment and the journal may be on different branches, though no reorg has been seen. */
const disagrees = (state: Journal.State, segment: Feed.Segment): "link" | "events" | undefined => {
  const last = state.anchors.get(segment.from - 1)
  if (last !== undefined && segment.parent !== undefined && last !== segment.parent) return "link"
  const early = Journal.ahead(state).filter(({ log }) => log.blockNumber <= segment.to)
  if (early.length === 0) return undefined
  const vouched = new Set([
    ...segment.anchors.map((anchor) => anchor.hash),
    ...segment.logs.map((log) => log.blockHash),
  ])
  return early.every(({ log }) => vouched.has(log.blockHash)) ? undefined : "events"
}

const inOrder = (sync: Open, segment: Feed.Segment): Step =>
  Effect.gen(function* () {
    const { state } = sync.opened.ledger
    const doubt = disagrees(state, segment)
    if (doubt !== undefined) {
      const { epoch } = sync
      const changed = yield* reconcile(sync)
      if (doubt === "link" && !changed) yield* Effect.sleep("200 millis")
      if (doubt === "link" || changed || sync.epoch !== epoch) return yield* startOver(sync)
    }
    yield* follow(sync, segment.logs) ?? Effect.void
    if (segment.asked < state.followed.size && segment.to >= sync.opened.start) {
      return yield* withinEpoch(sync, sync.epoch ?? -1, askingNodes(sync, topUp(sync, segment)))
    }
    const source = sync.settings.kind === "crosschecker" ? "crosscheck" : "sync"
    const { items, next } = takeDue(sync, segment.logs, state.height, source, segment.found)
    yield* Effect.ensuring(
      send(sync, items, { segment, next }),
      Effect.sync(() => Feed.release(sync.feed, state.height)),
    )
  })

/** What to do now, if anything. A reorg comes before all else. */
const nextStep = (sync: Open): (() => Step) | "finish" | undefined => {
  const { state } = sync.opened.ledger
  if (sync.epoch !== sync.chain.tracker.view().epoch) return () => afterReorg(sync)
  if (sync.opened.ledger.checkpoint().factory !== sync.settings.factory?.fingerprint) return () => refollow(sync)
  if (Feed.isPaused(sync.feed)) return () => startOver(sync)
  const overdue = state.unsure.size === 0 ? [] : Journal.overdue(state)
  if (overdue.length > 0)
    return () =>
      send(
        sync,
        overdue.map(({ log, source }) => itemOf(sync, log, source)),
      )
  for (const errand of sync.errands) return () => errand(sync)
  if (sync.finds.length > 0) return () => follow(sync, sync.finds) ?? outOfOrder(sync, "finds", "crosscheck")
  const segment = sync.feed.segments[0]
  const isChecked = sync.settings.crosscheck === undefined || sync.checked >= state.height
  // A checked segment would mark all before it as checked, so it waits for the cross-checker to arrive.
  if (segment && segment.to <= limitOf(sync) && (isChecked || !segment.crosschecked))
    return () => inOrder(sync, segment)
  if (sync.pushed.length > 0) return () => outOfOrder(sync, "pushed", "eager")
  return state.height >= sync.opened.end && isChecked ? "finish" : undefined
}

const load = (unopened: Sync): Effect.Effect<Open, Failure> =>
  Effect.gen(function* () {
    const loaded = unopened.opened === undefined || (yield* unopened.opened.ledger.refresh)
    unopened.opened ??= yield* open(unopened)
    const sync = unopened as Open
    if (loaded) {
      sync.epoch = undefined
      sync.registration.reportUnretracted(sync.opened.ledger.state.top, -1)
      yield* sync.consumer.attachment?.restore(sync.opened.ledger.checkpoint().attachment ?? undefined) ?? Effect.void
    }
    return sync
  })

/** Runs until the last block is done, which for most listeners is never. */
export const run = (unopened: Sync): Effect.Effect<void, Failure> =>
  Effect.gen(function* () {
    unopened.attempt++
    const sync = yield* load(unopened)
    const watches = [sync.changes, sync.feed.changes, ...sync.registration.watches]
    while (true) {
      const step = nextStep(sync)
      if (step === "finish") break
      yield* step === undefined ? Watch.until(watches, () => nextStep(sync) !== undefined) : step()
    }
    // No reorg may pull back a service that will never check in again.
    sync.registration.checkIn(Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY)
    sync.registration.reportUnretracted(Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY)
    sync.finished = true
    Watch.notify(sync.changes)
  })
