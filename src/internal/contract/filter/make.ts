/** Filters, and the logs of a range. */
import type { Abi } from "abitype"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type ChainEvent, type Change, toEvent } from "../../abi/event.js"
import { select } from "../../abi/selection.js"
import { bound } from "../../chain/bounds.js"
import { canonicalHash } from "../../chain/canonical.js"
import { initialEstimate } from "../../chain/fetch/rangeSizing.js"
import * as Chain from "../../chain/forkChoice.js"
import * as LogReader from "../../chain/logs/rangeReader.js"
import type { Service } from "../../chain/service.js"
import type { Hex } from "../../shared/hex.js"
import type { Log } from "../../shared/log.js"
import * as Options from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import { ContractError } from "../error.js"
import * as Cursor from "./cursor.js"
import { freshHead, heightOf, type Query, reach, steadily } from "./read.js"
import {
  defaults,
  type Filter,
  type FilterFailure,
  type FilterOptions,
  type Poll,
  type Poller,
  TypeId,
} from "./service.js"

/** Whose events are read. Without an address, anyone's. */
export interface Source {
  readonly chain: Service
  readonly abi: Abi
  readonly address: Hex | undefined
  readonly checksum: boolean
}

const NAMES: Options.Names<FilterOptions> = {
  events: true,
  args: true,
  topics: true,
  fromBlock: true,
  toBlock: true,
  anyAddress: true,
  onUndecodable: true,
  giveUpAfter: true,
  maxEvents: true,
}

const EVENTS_PER_POLL = 10_000

const warn = (log: ChainEvent, problem: string): Effect.Effect<void> =>
  Effect.logWarning(`Log ${log.logIndex} of block ${log.blockNumber} does not decode: ${problem}.`)

const open = ({ chain, abi, address, checksum }: Source, options: FilterOptions) =>
  Effect.gen(function* () {
    yield* Options.known(options, NAMES)
    yield* Options.optional("onUndecodable", options.onUndecodable, Options.callback)
    const selection = yield* select({
      abi,
      checksum,
      events: options.events,
      args: options.args,
      topics: options.topics,
    })
    const giveUpAfter = yield* Options.millis("giveUpAfter", options.giveUpAfter ?? defaults.giveUpAfter, 1)
    const fromBlock = yield* Options.optional("fromBlock", options.fromBlock, bound)
    const toBlock = yield* Options.optional("toBlock", options.toBlock, bound)
    if (typeof fromBlock === "number" && typeof toBlock === "number" && toBlock < fromBlock) {
      return yield* Options.refuse("toBlock", `${toBlock} is before fromBlock, ${fromBlock}.`)
    }
    const filter = { addresses: address && new Set([address]), topics: selection.topics }
    const query: Query = {
      runtime: chain.runtime,
      filter,
      selection,
      giveUpAfter,
      reader: LogReader.make(chain.runtime, () => ({ filters: [filter] }), { estimate: initialEstimate }),
    }
    const head = yield* freshHead(query)
    const chainId = yield* chain.chainId

    const decode = (logs: ReadonlyArray<Log>) => {
      const events: Array<ChainEvent> = []
      const misfits: Array<readonly [Log, string]> = []
      for (const log of logs) {
        const decoded = selection.decode(log)
        if ("problem" in decoded) misfits.push([log, decoded.problem])
        else events.push(toEvent(log, decoded, chainId, "sync"))
      }
      const raw = (log: Log) =>
        toEvent(log, { eventName: undefined, args: undefined }, chainId, "sync") as ChainEvent<undefined, undefined>
      const tell = options.onUndecodable ?? warn
      return { events, report: Effect.forEach(misfits, ([log, problem]) => tell(raw(log), problem), { discard: true }) }
    }
    const [from, to] = [yield* heightOf(query, fromBlock), yield* heightOf(query, toBlock)]
    return { query, decode, head, from, last: to ?? Number.POSITIVE_INFINITY }
  })

/** The events of a range. Without `toBlock`, it ends at the head. */
export const getLogs = (
  source: Source,
  options: FilterOptions,
): Effect.Effect<ReadonlyArray<ChainEvent>, FilterFailure> =>
  Effect.gen(function* () {
    const enough = yield* Options.integer("maxEvents", options.maxEvents ?? defaults.maxEvents, 1)
    const { query, decode, from = 0, last } = yield* open(source, options)
    if (Number.isFinite(last)) yield* reach(query, last)
    const { logs } = yield* steadily(query, () => ({ from, last, isEnough: (count) => count > enough }))
    if (logs.length > enough) {
      return yield* Options.refuse(
        "maxEvents",
        `the range has more than ${enough} events. Narrow it, or use a filter's stream.`,
      )
    }
    const { events, report } = decode(logs)
    return yield* Effect.as(report, events)
  })

/** Polls filters together. Either every cursor moves or none does, so a failure loses nothing. */
export const pollAll = <Event>(
  filters: ReadonlyArray<Poller<Event>>,
): Effect.Effect<ReadonlyArray<ReadonlyArray<Change<Event>>>, FilterFailure> =>
  Effect.gen(function* () {
    const distinct = [...new Set(filters)]
    yield* Effect.forEach(distinct, ({ share }) => share)
    while (true) {
      const polls = yield* Effect.forEach(distinct, ({ poll }) => poll, { concurrency: 16 })
      const areCurrent = (): boolean => polls.every((poll) => poll.isCurrent())
      if (areCurrent()) yield* Effect.forEach(polls, ({ report }) => report)
      if (!areCurrent()) continue
      for (const poll of polls) poll.commit()
      return filters.map((filter) => polls[distinct.indexOf(filter)]?.changes ?? [])
    }
  }).pipe(Effect.scoped)

const uninstalled = (): ContractError =>
  new ContractError({ reason: "filter-uninstalled", detail: "The filter was uninstalled. Make a new one." })

const tooDeep = (block: number): ContractError =>
  new ContractError({
    reason: "reorg-too-deep",
    detail: `A reorg replaced block ${block}, further back than the filter recalls. Make a new filter, and raise "reorgWindow".`,
  })

/** A filter. */
export const make = (source: Source, options: FilterOptions): Effect.Effect<Filter, FilterFailure> =>
  Effect.gen(function* () {
    const { tracker, tip } = source.chain.runtime
    const { query, decode, head, from, last } = yield* open(source, options)
    const changed = Watch.make()
    const floor = from ?? head + 1
    let cursor: Cursor.Cursor | undefined = { next: floor, floor, epoch: tracker.view().epoch, given: [] }

    const pollNow = Effect.gen(function* () {
      const before = cursor
      if (before === undefined) return yield* uninstalled()
      const { lastSettled, epoch, next } = before
      if (lastSettled !== undefined && Chain.forkSince(tracker.view(), epoch) < lastSettled.number) {
        if ((yield* canonicalHash(tracker, lastSettled.number)) !== lastSettled.hash)
          return yield* tooDeep(lastSettled.number)
      }
      // Blocks that are read again are read whole, or their later events would seem removed.
      const isEnough = (count: number, reached: number): boolean => count > EVENTS_PER_POLL && reached >= next - 1
      const plan = (view: Chain.View) => ({ from: Cursor.resumeAt(before, view), last, isEnough })
      const step = Cursor.advance(before, yield* steadily(query, plan))
      const [removed, added] = [decode(step.removed), decode(step.added)]
      return {
        changes: [
          ...removed.events.map((event) => ({ ...event, removed: true })),
          ...added.events.map((event) => ({ ...event, removed: false })),
        ],
        isCurrent: () => cursor === before,
        report: added.report,
        commit: () => {
          cursor = step.cursor
        },
      } satisfies Poll<ChainEvent>
    })
    const share = tip.share(() => [query.filter])
    const own = {
      share,
      poll: Effect.suspend(() => (cursor ? Effect.zipRight(freshHead(query), pollNow) : uninstalled())),
    }
    const first = <A>(all: ReadonlyArray<ReadonlyArray<A>>): ReadonlyArray<A> => all[0] ?? []

    const turn = (): "poll" | "end" | undefined => {
      if (cursor === undefined) return "end"
      const view = tracker.view()
      const next = Cursor.resumeAt(cursor, view)
      if (next > last) return "end"
      return next < cursor.next || next <= Chain.height(view) ? "poll" : undefined
    }
    const chunk = Effect.gen(function* () {
      if ((yield* Watch.until([tracker.changes, changed], turn)) === "end") return yield* Effect.fail(Option.none())
      return yield* pollAll([{ share: Effect.void, poll: pollNow }]).pipe(
        Effect.map((all) => Chunk.unsafeFromArray(first(all))),
        Effect.catchTags({
          ContractError: (error) =>
            error.reason === "filter-uninstalled" ? Effect.succeed(Chunk.empty()) : Effect.fail(error),
          RpcError: (error) => Effect.as(Effect.logWarning(`A filter is waiting. ${error.message}`), Chunk.empty()),
        }),
        Effect.mapError(Option.some),
      )
    })

    return {
      [TypeId]: TypeId,
      poller: own,
      changes: Effect.map(pollAll([own]), first),
      stream: Stream.unwrapScoped(Effect.as(share, Stream.repeatEffectChunkOption(chunk))),
      uninstall: Effect.sync(() => {
        cursor = undefined
        Watch.notify(changed)
      }),
    }
  })
