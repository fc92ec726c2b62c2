/**
 * The one fiber that calls the sink and changes the journal. It takes one step at a time. Other fibers reach it through
 * the buffer and the inbox, and only read its state.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { withinEpoch } from "../chain/canonical.js"
import type { Segment } from "../chain/fetch/plan.js"
import * as Chain from "../chain/forkChoice.js"
import * as Watch from "../shared/watch.js"
import * as Buffer from "./buffer.js"
import { type Delivery, deliver, type Pending, pendingOf, redeliver } from "./deliver.js"
import type { Failure } from "./error.js"
import * as Following from "./following.js"
import type { Inbox } from "./inbox.js"
import * as Journal from "./journal.js"
import { nextStep, type Step } from "./nextStep.js"
import { type Joined, limitOf, type Opened, open } from "./open.js"
import * as Reorg from "./reorg.js"
import { type Attempt, MAX_CALLS_PER_TRANSACTION } from "./run.js"
import type { Followed, Item, Snapshot, Via } from "./types.js"

/** What outlives a restart of the processor. */
export interface State {
  opened: (Opened & { readonly snapshot: Snapshot }) | undefined
  /** The epoch at which the journal was last found canonical. */
  epoch: number | undefined
  /** The most events in one run: about what the sink does in a second. */
  runSize: number
  /** The highest block whose extras have been fetched ahead. */
  enrichedThrough: number
  /** Counts the starts of the processor. */
  attempts: number
  activity: "idle" | "working" | "asking-nodes" | "finished"
  /** Counts the answers of nodes, which are headway even while the checkpoint stands still. */
  answers: number
}

/** A processor, and its state as other fibers may see it. */
export interface Processor {
  readonly state: Readonly<State>
  /** Runs until the last block is done, which for most listeners is never. It may be run again after a failure. */
  readonly run: Effect.Effect<void, Failure>
}

/** What each step works with. */
interface Self extends Attempt {
  readonly snapshot: Snapshot
  readonly journal: Journal.Journal
  readonly buffer: Buffer.Buffer
  readonly inbox: Inbox
  readonly state: State
}

type Action = Effect.Effect<unknown, Failure>

const MAX_RUN_SIZE = 65_536
/** Extras are fetched for this many blocks at once, and a run holds no more of them in memory. */
const ENRICHED_BLOCKS = 32
/** After a restart, about this many ids are read from the store and pruned at a time. */
const PRUNED_IDS = 10_000

/** Tells the coordinator, and whoever waits, how far the journal has come. */
const announce = ({ journal, state, registration, meters, inbox }: Self): void => {
  if (state.epoch !== undefined) registration.checkIn(journal.position.height, state.epoch)
  registration.reportUnretracted(journal.top, state.epoch ?? -1)
  meters.reached(journal.position.height)
  Watch.notify(inbox.changes)
}

/** Waits for nodes, which counts toward `giveUpAfter`. It gives undefined if a reorg comes first. */
const askNodes = <A>(
  { state, chain }: Self,
  asking: Effect.Effect<A, Failure>,
  epoch = state.epoch ?? -1,
): Effect.Effect<A | undefined, Failure> => {
  const mark = (activity: State["activity"]) => Effect.sync(() => Object.assign(state, { activity }))
  return Effect.ensuring(
    Effect.zipRight(mark("asking-nodes"), withinEpoch(chain.tracker, epoch, asking)),
    mark("working"),
  )
}

/** Makes the journal agree with the chain. True if the checkpoint moved back or events were retracted. */
const reconcile = (self: Self): Effect.Effect<boolean, Failure> =>
  Effect.gen(function* () {
    const { state, registration, journal } = self
    const { tracker } = self.chain
    let hasChanged = false
    while (true) {
      const [{ epoch }, head] = [tracker.view(), Chain.height(tracker.view())]
      const finding = yield* askNodes(self, Reorg.examine(self), epoch)
      if (finding?._tag === "Sound") {
        state.epoch = epoch
        announce(self)
        return hasChanged
      }
      if (finding?._tag === "Ahead") yield* askNodes(self, Reorg.waitForHead(self, head), epoch)
      if (finding?._tag !== "Forked") continue
      // From here a failure or a stop must lead back to this function, whatever the chain does meanwhile.
      if (state.epoch !== undefined) registration.checkIn(finding.fork, state.epoch)
      state.epoch = undefined
      registration.reportUnretracted(journal.top, -1)
      const dependants = withinEpoch(tracker, epoch, Reorg.waitForDependants(self, finding.fork, epoch))
      // Only listeners retract in turn. A block signal withdraws its jobs at once, before a worker can take them.
      if (self.role === "listener" && finding.orphans.length > 0 && !(yield* dependants)) continue
      yield* Reorg.retract(self, finding.fork, finding.orphans)
      hasChanged = true
    }
  })

/** A reorg above all that is fetched or delivered changes nothing. */
const afterReorg = (self: Self): Action => {
  const { state, buffer, journal } = self
  const view = self.chain.tracker.view()
  if (state.epoch === undefined || Chain.forkSince(view, state.epoch) < Math.max(buffer.horizon, journal.top)) {
    Buffer.pause(buffer)
    return reconcile(self)
  }
  state.epoch = view.epoch
  return Effect.sync(() => announce(self))
}

/** Forgets all that was fetched and not delivered, and has it fetched again. */
const startOver = ({ journal, checkpoint, inbox, buffer, state }: Self): Action =>
  Effect.gen(function* () {
    const { height, checked } = journal.position
    const change = Journal.rewind(journal, height)
    if (change.unfollow?.length) yield* checkpoint.commit({ change })
    Object.assign(inbox, { pushed: [], missing: [], checkedThrough: checked })
    state.enrichedThrough = height
    Buffer.reset(buffer, height)
  })

const adoptFactory = (self: Self): Action => {
  const reading = Following.allAnnounced(
    self,
    self.source.reader(self.snapshot, "announcements"),
    () => self.state.answers++,
  )
  return Effect.flatMap(askNodes(self, reading), (all) => (all ? Following.adoptFactory(self, all) : Effect.void))
}

/** Has the cross-check go over finished blocks again, for addresses that turn out to have been created in them. */
const checkAgain = ({ inbox }: Self, followed: ReadonlyArray<Followed>): void => {
  for (const { blockNumber } of followed) inbox.checkedThrough = Math.min(inbox.checkedThrough, blockNumber - 1)
  Watch.notify(inbox.changes)
}

/** Follows what these items announce, if that is anything new. */
const follow = (self: Self, items: ReadonlyArray<Item>): Action | undefined => {
  const follow = Following.announced(self.source.factory, self.journal.followed, items)
  if (follow.length === 0) return undefined
  return Effect.map(self.checkpoint.commit({ change: { ...self.journal.position, follow } }), () =>
    checkAgain(self, follow),
  )
}

/** The item at an index of an ordered list, if the sink must get it. Its block must be open, or new. */
const dueAt = (self: Self): ((items: ReadonlyArray<Item>, at: number) => Item | undefined) => {
  const { source, journal, start, end } = self
  const wants = (item: Item): boolean =>
    item.blockNumber >= start && item.blockNumber <= end && source.wants(item, journal.followed)
  return (items, at) => {
    const given = items[at] as Item
    if (!wants(given)) return undefined
    const delivered = given.blockNumber > journal.top ? undefined : Journal.entriesAt(journal, given.blockHash)
    const item = source.disambiguate?.(items, at, wants, delivered) ?? given
    return Journal.isDue(journal, item, source.id) ? item : undefined
  }
}

/** The due items above a height that fit in one run, decoded, and the first that does not fit. */
const takeDue = (self: Self, items: ReadonlyArray<Item>, above: number, viaOf: (item: Item) => Via) => {
  const { sink, source, state } = self
  const calls = sink.commit === "transactional" ? MAX_CALLS_PER_TRANSACTION : Number.POSITIVE_INFINITY
  const size = Math.max(sink.batchSize, Math.min(state.runSize, calls * sink.batchSize))
  const [due, pending] = [dueAt(self), [] as Array<Pending>]
  let blocks = 0
  for (let at = 0; at < items.length; at++) {
    const item = (items[at] as Item).blockNumber > above ? due(items, at) : undefined
    if (item === undefined) continue
    if (source.enrich && item.blockNumber !== pending.at(-1)?.item.blockNumber) blocks++
    if (pending.length >= size || blocks > ENRICHED_BLOCKS) return { pending, next: item }
    pending.push(pendingOf(self, item, viaOf(items[at] as Item)))
  }
  return { pending, next: undefined }
}

/**
 * Extras are fetched by the block, and a run may hold few blocks. So when a run reaches a block whose extras have not
 * been asked for, this picks one item of each of the segment's next blocks, to fetch them all at once.
 */
const toEnrichAhead = (self: Self, last: Item, segment: Segment | undefined): ReadonlyArray<Item> => {
  const { source, journal, state } = self
  const ahead: Array<Item> = []
  for (const item of segment && last.blockNumber > state.enrichedThrough ? segment.items : []) {
    if (item.blockNumber <= state.enrichedThrough || item.blockNumber < self.start) continue
    if (ahead.length === ENRICHED_BLOCKS || !source.wants(item, journal.followed)) continue
    ahead.push(item)
    state.enrichedThrough = item.blockNumber
  }
  return ahead
}

/** Adds the extras. It gives undefined if they are no longer needed. */
const enriched = (
  self: Self,
  pending: ReadonlyArray<Pending>,
  segment: Segment | undefined,
): Effect.Effect<ReadonlyArray<Pending> | undefined, Failure> => {
  const [{ enrich }, last] = [self.source, pending.at(-1)]
  if (enrich === undefined || last === undefined) return Effect.succeed(pending)
  const fetch = (item: Item) => Effect.tap(enrich(item), () => self.state.answers++)
  const withExtras = (one: Pending) =>
    Effect.map(fetch(one.item), ({ item, extras }) => ({
      ...one,
      item,
      event: { ...(one.event as object), ...extras },
    }))
  const ahead = Effect.forEach(toEnrichAhead(self, last.item, segment), fetch, {
    concurrency: "unbounded",
    discard: true,
  })
  const fetching = askNodes(self, Effect.zipRight(ahead, Effect.forEach(pending, withExtras, { concurrency: 64 })))
  // A pushed item's block may never become canonical, and then no node has its extras.
  const leaveToFetcher = Effect.map(Effect.sleep("3 seconds"), () => void self.inbox.pushed.splice(0))
  const isAhead = last.via === "eager" && last.item.blockNumber > self.journal.position.height
  return isAhead ? Effect.raceFirst(fetching, leaveToFetcher) : fetching
}

/** Hands items to the sink in one run, and sizes the next run by how long this one took. */
const send = (self: Self, due: ReadonlyArray<Pending>, inOrder?: Delivery["inOrder"]): Action =>
  Effect.gen(function* () {
    const { source, sink, state, inbox, journal } = self
    const screen = (one: Pending, isIgnored: boolean): Pending =>
      isIgnored ? { ...one, outcome: "ignored", goesTo: undefined } : one
    const { ignores } = sink
    const screened = ignores
      ? yield* Effect.forEach(due, (one) => Effect.map(ignores(one.event), (is) => screen(one, is)))
      : due
    const pending = yield* enriched(self, screened, inOrder?.segment)
    if (pending === undefined) return
    const epoch = state.epoch ?? -1
    self.registration.reportUnretracted(Math.max(journal.top, pending.at(-1)?.item.blockNumber ?? -1), epoch)
    const checkedAt = (height: number): number => {
      if (!source.isCrossChecked || inOrder?.segment.recovered) return height
      return inbox.missing.length === 0 ? Math.min(inbox.checkedThrough, height) : journal.position.checked
    }
    const onCommit: Delivery["onCommit"] = (done, wasSlow, followed) => {
      if (wasSlow) state.runSize = Math.max(1, done)
      else if (done >= state.runSize) state.runSize = Math.min(MAX_RUN_SIZE, state.runSize * 8)
      inbox.checkedThrough = Math.max(inbox.checkedThrough, journal.position.checked)
      if (inOrder === undefined) checkAgain(self, followed)
    }
    yield* Effect.ensuring(
      deliver(self, { pending, inOrder, epoch, checkedAt, onCommit }),
      Effect.sync(() => announce(self)),
    )
  })

/** Whether a pushed item may be delivered now. Whatever hints at a reorg is left to the fetcher, which retracts first. */
const isCredible = ({ journal, chain: { tracker } }: Self, item: Item): boolean => {
  const view = tracker.view()
  const [head, hash] = [Chain.height(view), Chain.hashAt(view, item.blockNumber)]
  const isNear = journal.position.height >= head - tracker.tipDepth && item.blockNumber <= head + tracker.tipDepth
  const isOnBranch = hash === undefined ? !view.orphans.has(item.blockHash) : hash === item.blockHash
  const block = journal.blocks.get(item.blockHash)
  return isNear && isOnBranch && (block === undefined || journal.open.has(block)) && !Journal.contradicts(journal, item)
}

/** Delivers what waits outside the order. Items stay in their list until the duplicate check turns them away. */
const deliverUnordered = (self: Self, list: "pushed" | "missing", via: Via): Action =>
  Effect.gen(function* () {
    const { inbox, journal } = self
    const hashes = new Set(list === "missing" ? inbox.missing.map(({ blockHash }) => blockHash) : [])
    const closed = [...hashes]
      .flatMap((hash) => journal.blocks.get(hash) ?? [])
      .filter((block) => !journal.open.has(block))
    // More may arrive while blocks are read, so this goes round until all that it needs are open.
    if (closed.length > 0)
      return yield* Effect.zipRight(self.checkpoint.openBlocks(closed), deliverUnordered(self, list, via))
    const items = self.source.ordered(inbox[list]).filter((item) => list === "missing" || isCredible(self, item))
    const due = dueAt(self)
    inbox[list] = items.filter((_, at) => due(items, at))
    const { pending } = takeDue(self, inbox[list], -1, () => via)
    if (pending.length > 0) yield* send(self, pending)
  })

const redeliverOverdue = (self: Self): Action =>
  Effect.gen(function* () {
    const { journal, source, checkpoint } = self
    const [blocks, { inDoubt }] = [journal.overdue.slice(0, ENRICHED_BLOCKS), journal.position]
    yield* checkpoint.openBlocks(blocks)
    const pending = blocks
      .flatMap(({ entries }) => [...(entries?.values() ?? [])].filter(({ id }) => inDoubt.has(id)))
      .sort((a, b) => source.compare(a.item, b.item))
      .map(({ item, via }) => pendingOf(self, item, via))
    if (pending.length > 0) return yield* send(self, pending)
    // The ids that are left have no entries, so no delivery could ever settle them.
    const others = [...inDoubt].filter((id) => !blocks.some(({ hash }) => id.startsWith(hash)))
    yield* checkpoint.commit({ change: { ...journal.position, inDoubt: new Set(others) } })
  })

const redeliverParked = (self: Self): Action =>
  Effect.forEach([...self.inbox.parked].slice(0, 1), ([parked, result]) =>
    redeliver(self, parked).pipe(
      Effect.as(Exit.void),
      Effect.catchTag("HandlerError", (error) => Effect.succeed(Exit.fail(error))),
      Effect.tap(() => self.inbox.parked.delete(parked)),
      Effect.flatMap((exit) => Deferred.done(result, exit)),
    ),
  )

/** Reads the ids of the blocks that are about to be pruned. Where those are many, as after a long stop, it prunes them. */
const prepareToPrune = ({ journal, checkpoint, chain: { tracker } }: Self): Action =>
  Effect.gen(function* () {
    const settled = Chain.settledHeight(tracker.view(), tracker)
    const reach = Journal.prunable(journal, journal.position, settled)
    let count = 0
    for (const block of Journal.blocksIn(journal, journal.position.prunedHeight, reach).filter(Journal.isUnread)) {
      yield* checkpoint.readIds([block])
      count += Journal.idsOf(block).length
      if (count < PRUNED_IDS) continue
      count = 0
      const nothing = { done: [], unreached: [], pointers: [], follow: [] }
      yield* checkpoint.commit({ change: Journal.advance(journal, { ...journal.position, ...nothing, settled }) })
    }
  })

/** Why a segment and the journal may be on different branches, although no reorg has been seen. */
const disagreement = (journal: Journal.Journal, segment: Segment): "parent" | "block" | undefined => {
  const last = Journal.hashAt(journal, segment.from - 1)
  if (last !== undefined && segment.parent !== undefined && last !== segment.parent) return "parent"
  const early = Journal.blocksIn(journal, journal.position.height + 1, segment.to)
  if (early.length === 0) return undefined
  const confirmed = new Set(segment.items.map(({ blockHash }) => blockHash))
  for (const { hash } of segment.pointers) confirmed.add(hash)
  return early.every(({ hash }) => confirmed.has(hash)) ? undefined : "block"
}

const deliverSegment = (self: Self): Action =>
  Effect.gen(function* () {
    const { source, journal, buffer, state } = self
    const segment = buffer.segments[0] as Segment
    const doubt = disagreement(journal, segment)
    if (doubt !== undefined) {
      const { epoch } = state
      const hasChanged = yield* reconcile(self)
      if (doubt === "parent" && !hasChanged) yield* Effect.sleep("200 millis")
      if (doubt === "parent" || hasChanged || state.epoch !== epoch) return yield* startOver(self)
    }
    yield* follow(self, segment.items) ?? Effect.void
    const { followedCount = Number.POSITIVE_INFINITY } = segment
    if (followedCount < journal.followed.size && segment.to >= self.start) {
      const reader = source.reader(self.snapshot, [...journal.followed.keys()].slice(followedCount))
      const whole = yield* askNodes(
        self,
        Following.completed(self, reader, segment, () => state.answers++),
      )
      if (whole === undefined) return yield* startOver(self)
      buffer.segments[0] = whole
      return
    }
    yield* prepareToPrune(self)
    yield* self.checkpoint.openBlocks(Journal.blocksIn(journal, journal.position.height + 1, segment.to))
    const viaOf = (item: Item): Via => (segment.recovered?.has(item) ? "crosscheck" : (source.via ?? "sync"))
    const { pending, next } = takeDue(self, segment.items, journal.position.height, viaOf)
    const release = Effect.sync(() => Buffer.release(buffer, journal.position.height))
    yield* Effect.ensuring(send(self, pending, { segment, next }), release)
  })

const steps: Record<Exclude<Step, "finish">, (self: Self) => Action> = {
  reconcile: afterReorg,
  "adopt-factory": adoptFactory,
  "start-over": startOver,
  "redeliver-overdue": redeliverOverdue,
  "redeliver-parked": redeliverParked,
  "deliver-missing": (self) => follow(self, self.inbox.missing) ?? deliverUnordered(self, "missing", "crosscheck"),
  "deliver-segment": deliverSegment,
  "deliver-pushed": (self) => deliverUnordered(self, "pushed", "eager"),
}

const choose = (self: Self): Step | undefined => {
  const { source, journal, buffer, inbox } = self
  return nextStep({
    isReconciled: self.state.epoch === self.chain.tracker.view().epoch,
    followsFactory: self.checkpoint.value().factory === source.factory?.fingerprint,
    isFetcherPaused: Buffer.isPaused(buffer),
    hasOverdue: journal.overdue.length > 0,
    hasParked: inbox.parked.size > 0,
    hasMissing: inbox.missing.length > 0,
    hasPushed: inbox.pushed.length > 0,
    segment: buffer.segments[0],
    limit: limitOf(self),
    isChecked: !source.isCrossChecked || inbox.checkedThrough >= journal.position.height,
    isAtEnd: journal.position.height >= self.end,
  })
}

const snapshotOf = ({ chainId, start, end, checkpoint }: Opened, changes: Watch.Watch): Snapshot => ({
  chainId,
  start,
  end,
  changes,
  followed: checkpoint.journal.followed,
  height: () => checkpoint.journal.position.height,
  delivered: ({ from, to }) =>
    Effect.map(Effect.forEach(Journal.blocksIn(checkpoint.journal, from, to), checkpoint.entriesOf), (blocks) =>
      blocks.flatMap((entries) => entries.map(({ item }) => item)),
    ),
})

/** A processor that has not run yet. */
export const make = (joined: Joined, buffer: Buffer.Buffer, inbox: Inbox): Processor => {
  const { registration, sink } = joined
  const state: State = {
    opened: undefined,
    epoch: undefined,
    runSize: 16,
    enrichedThrough: -1,
    attempts: 0,
    activity: "idle",
    answers: 0,
  }

  const load = Effect.gen(function* () {
    const attempt = ++state.attempts
    const isLoadedAnew = state.opened === undefined || (yield* state.opened.checkpoint.recover)
    state.opened ??= yield* Effect.map(open(joined), (opened) => ({
      ...opened,
      snapshot: snapshotOf(opened, inbox.changes),
    }))
    const { checkpoint } = state.opened
    if (isLoadedAnew) {
      state.epoch = undefined
      registration.reportUnretracted(checkpoint.journal.top, -1)
      Watch.notify(inbox.changes)
      yield* sink.state?.restore(checkpoint.value().attachment ?? undefined) ?? Effect.void
    }
    const isAbandoned = (): boolean => state.attempts !== attempt
    return { ...state.opened, journal: checkpoint.journal, buffer, inbox, state, isAbandoned } satisfies Self
  })

  const run = Effect.gen(function* () {
    const self = yield* load
    const watches = [inbox.changes, buffer.changes, ...registration.watches]
    for (let step = choose(self); step !== "finish"; step = choose(self)) {
      state.activity = step === undefined ? "idle" : "working"
      yield* step === undefined ? Watch.until(watches, () => choose(self)) : steps[step](self)
      Journal.compact(self.journal)
    }
    // No reorg may pull back a service that will never check in again.
    registration.checkIn(Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY)
    registration.reportUnretracted(Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY)
    state.activity = "finished"
  })
  return { state, run }
}
