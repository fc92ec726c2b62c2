/** A block signal: one fiber that walks the chain, and stores each block's jobs together with its checkpoint. */

import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { type BlockRef, bound, hearEveryEndpoint, resolve } from "../chain/bounds.js"
import { canonicalHash, extendView } from "../chain/canonical.js"
import * as Registry from "../chain/coordinator/registry.js"
import * as View from "../chain/forkChoice.js"
import * as Header from "../chain/header.js"
import { Chain, type Head } from "../chain/service.js"
import { retryAcrossEndpoints, type Tracker, timed } from "../chain/tracker.js"
import * as Check from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { JobChange } from "../store/job.js"
import { isOutage } from "../store/outage.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { type Failure, HandlerError, SyncError } from "../sync/error.js"
import * as Journal from "../sync/journal.js"
import * as Ledger from "../sync/ledger.js"
import * as Core from "./core.js"
import * as Outlet from "./outlet.js"

/** What a block signal gives its tasks. The default key of the job is the hash. */
export interface Block extends Head {
  readonly chainId: number
}

/** A signal of blocks. */
export interface BlockOptions<R = never> extends Outlet.OutletOptions<Block, R>, Registry.CoordinationOptions {
  /** Names its checkpoint in the store, its place in the tree, and what listeners wait for. */
  readonly name: string
  /** Signals only the blocks whose number is a multiple of this. */
  readonly every?: number | bigint | undefined
  /** The first block. It counts only while there is no checkpoint. Default: the head. */
  readonly fromBlock?: BlockRef | undefined
  /** How a gate that fails is retried. */
  readonly backoff?: Supervision.BackoffOptions | undefined
}

/** What a block signal's node in the tree has as its `info`. */
export interface BlockStatus {
  readonly _tag: "BlockSignal"
  readonly name: string
  /** The last block that is done, once the checkpoint is loaded. */
  readonly height: bigint | undefined
}

const NAMES: Check.Names<BlockOptions> = {
  name: true,
  every: true,
  fromBlock: true,
  backoff: true,
  tasks: true,
  gate: true,
  ...Registry.COORDINATION,
}

/** The options that are left out. */
export const defaults: { readonly every: number } = { every: 1 }

interface Walker<R> {
  readonly name: string
  readonly every: number
  readonly chainId: number
  readonly tracker: Tracker
  readonly registration: Registry.Registration
  readonly ledger: Ledger.Ledger
  readonly outlet: Outlet.Outlet<Block, R>
}

const BLOCKS_PER_COMMIT = 128
/** A slow gate still writes a checkpoint this often. */
const COMMIT_MILLIS = 1000

/** The canonical block at a height. There is none if the chain skipped that height. */
const headerAt = (tracker: Tracker, height: number): Effect.Effect<Header.Header | undefined> =>
  Effect.gen(function* () {
    if (height > View.height(tracker.view()) - tracker.tipDepth) yield* extendView(tracker, height)
    const header =
      tracker.view().headers.findLast(({ number }) => number <= height) ??
      (yield* retryAcrossEndpoints<Header.Header>(tracker, height, (endpoint) => Header.atOrBelow(endpoint, height)))
    return header.number === height ? yield* timed(tracker, header) : undefined
  })

/** Retracts the signalled blocks that have left the chain. False if that cannot be told yet, as the nodes are behind. */
const reconcile = <R>(walker: Walker<R>, epoch: number): Effect.Effect<boolean, Failure> =>
  Effect.gen(function* () {
    const { tracker, ledger, registration } = walker
    const { state } = ledger
    const anchors = Core.above(state, Number.NEGATIVE_INFINITY)
    let canonical: Journal.Anchor | undefined
    let isForked = false
    for (const anchor of anchors) {
      const hash = yield* canonicalHash(tracker, anchor.number)
      if (hash === anchor.hash) {
        canonical = anchor
        break
      }
      isForked ||= hash !== undefined || tracker.view().orphans.has(anchor.hash)
    }
    if (tracker.view().epoch !== epoch) return false
    if (!isForked) return canonical === anchors[0]

    const fork = Journal.forkAt(state, canonical)
    if (fork === undefined) {
      return yield* new SyncError({
        reason: "reorg-too-deep",
        listener: walker.name,
        detail: `block ${state.floor}, the oldest in its journal, is no longer on the chain, so some signalled blocks cannot be retracted. If the endpoints are right, reset the signal to a block before the fork, and raise the chain's reorgWindow.`,
      })
    }
    const orphans = Core.above(state, fork)
    yield* Effect.logInfo(`A reorg after block ${fork} retracts ${orphans.length} block(s).`)
    yield* ledger.commit({
      change: Journal.rewind(state, { fork, retracted: [], unsure: state.unsure }),
      jobs: orphans.flatMap(({ hash }) => Outlet.retractionsFor(walker.outlet, hash)),
    })
    registration.checkIn(fork, epoch)
    return true
  })

/** Signals the next blocks up to `limit`. What came before a failure of the gate is stored all the same. */
const advance = <R>(walker: Walker<R>, epoch: number, limit: number): Effect.Effect<void, Failure, R> =>
  Effect.gen(function* () {
    const { tracker, ledger, chainId } = walker
    const { due, to } = Core.stretch(ledger.state.height, limit, walker.every, BLOCKS_PER_COMMIT)
    const isStale = (): boolean => View.forkSince(tracker.view(), epoch) < to
    const headers = yield* Effect.raceFirst(
      Effect.forEach(due, (height) => headerAt(tracker, height), { concurrency: 16 }),
      Effect.as(Watch.until([tracker.changes], isStale), []),
    )
    const deadline = (yield* Clock.currentTimeMillis) + COMMIT_MILLIS
    const anchors: Array<Journal.Anchor> = []
    const jobs: Array<JobChange> = []
    let height = to
    let failure: HandlerError | undefined
    for (const header of headers) {
      if (header === undefined) continue
      const block = { ...header, chainId, number: BigInt(header.number), timestamp: BigInt(header.timestamp) }
      const exit = yield* Effect.exit(Outlet.jobsFor(walker.outlet, block, block.hash))
      if (Exit.isFailure(exit)) {
        const place = { listener: walker.name, eventId: block.hash, blockNumber: block.number }
        failure = new HandlerError({ ...place, during: "delivery", cause: Cause.squash(exit.cause) })
        height = header.number - 1
        break
      }
      anchors.push(header)
      jobs.push(...exit.value)
      if (isStale() || (yield* Clock.currentTimeMillis) > deadline) {
        height = header.number
        break
      }
    }
    if (isStale()) return
    const settled = View.settledHeight(tracker.view(), tracker)
    const progress = { done: [], withdrawn: [], follow: [], height, checked: height, anchors, settled }
    yield* ledger.commit({ change: Journal.advance(ledger.state, progress), jobs })
    yield* failure ?? Supervision.healthy
  })

const walk = <R>(walker: Walker<R>): Effect.Effect<never, Failure, R> =>
  Effect.gen(function* () {
    const { tracker, registration, ledger } = walker
    const limit = (): number => registration.guide()?.syncHeight ?? -1
    yield* ledger.refresh
    while (true) {
      const [{ epoch }, head] = [tracker.view(), View.height(tracker.view())]
      const isReorged = (): boolean => tracker.view().epoch !== epoch
      if (!(yield* reconcile(walker, epoch))) {
        if (!isReorged()) yield* Supervision.degraded(`The endpoints are at block ${head}, behind its checkpoint.`)
        yield* Watch.until([tracker.changes], () => isReorged() || View.height(tracker.view()) !== head)
        yield* Supervision.healthy
        continue
      }
      while (!isReorged()) {
        registration.checkIn(ledger.state.height, epoch)
        yield* Watch.until(registration.watches, () => isReorged() || limit() > ledger.state.height)
        if (!isReorged()) yield* advance(walker, epoch, limit())
      }
    }
  })

const classify = (error: Failure): Supervision.Severity =>
  error._tag === "HandlerError" || isOutage(error) ? "outage" : "fatal"

/** Runs a block signal as the worker `signal:<name>`, until the scope closes. */
export const start = <R>(
  options: BlockOptions<R>,
): Effect.Effect<void, Failure, Chain | Store | Supervision.Supervision | Scope.Scope | R> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { name, every, fromBlock, service, outlet } = yield* Either.all({
      name: Check.name("name", options.name),
      every: Check.integer("every", options.every ?? defaults.every, 1),
      fromBlock: bound("fromBlock", options.fromBlock ?? "latest"),
      service: Registry.check(options),
      outlet: Outlet.check(options),
    })
    const chain = (yield* Chain).runtime
    const { tracker, registry } = chain
    const store = yield* Store
    const registration = yield* registry.join(name, service, "block-signal")
    let walker: Walker<R> | undefined

    const open = Effect.gen(function* () {
      const chainId = yield* tracker.pool.chainId
      yield* Watch.until([tracker.changes], () => View.height(tracker.view()) >= 0)
      yield* hearEveryEndpoint(chain)
      const first = typeof fromBlock === "object" ? yield* resolve(chain, fromBlock) : fromBlock
      yield* Watch.until([tracker.changes], () => tracker.view().finalityKnown)
      const begin = Effect.map(resolve(chain, first), (start) => ({ start, origin: start - 1 }))
      const ledger = yield* Ledger.open(store, { name, chainId, filter: `blocks/${every}`, begin })
      walker = { name, every, chainId, tracker, registration, ledger, outlet }
      return walker
    })
    yield* Outlet.watch(outlet)
    yield* Supervision.spawn({
      name: `signal:${name}`,
      run: Effect.suspend(() => (walker === undefined ? Effect.flatMap(open, walk) : walk(walker))),
      backoff: options.backoff,
      classify,
      inspect: Effect.sync(
        (): BlockStatus => ({ _tag: "BlockSignal", name, height: walker && BigInt(walker.ledger.state.height) }),
      ),
    })
  })
