/** Compares the journal with the chain, and retracts what has left it. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import { canonicalHash } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import type { Hex } from "../shared/hex.js"
import { idOf } from "../shared/log.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import type { Delivery } from "./consumer.js"
import { itemOf } from "./deliver.js"
import { type HandlerError, SyncError } from "./error.js"
import * as Journal from "./journal.js"
import { call, execute, type Run, type RunError } from "./run.js"
import { announce, askingNodes, type Open } from "./sync.js"

/** How the journal stands to the chain. */
export type Finding =
  | { readonly _tag: "Sound" }
  /** The checkpoint is above the head, and nothing below contradicts it: the nodes may merely lag. */
  | { readonly _tag: "Ahead" }
  | { readonly _tag: "Forked"; readonly fork: number; readonly orphans: ReadonlyArray<Journal.Entry> }

/** The highest canonical anchor. Most often it is the last one, and otherwise it is found by halving. */
const highestCanonical = (
  sync: Open,
  anchors: ReadonlyArray<Journal.Anchor>,
): Effect.Effect<Journal.Anchor | undefined> =>
  Effect.gen(function* () {
    let [good, bad] = [-1, anchors.length]
    for (let at = anchors.length - 1; bad - good > 1; at = (good + bad) >> 1) {
      const anchor = anchors[at] as Journal.Anchor
      if ((yield* canonicalHash(sync.chain.tracker, anchor.number)) === anchor.hash) good = at
      else bad = at
    }
    return anchors[good]
  })

/** Looks up the journal's blocks. The result holds only if no reorg happens meanwhile. */
const examine = (sync: Open): Effect.Effect<Finding, SyncError> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { state } = sync.opened.ledger
    const head = Chain.height(tracker.view())
    const anchors = Journal.anchorsUpTo(state, head)
    const canonical = yield* highestCanonical(sync, anchors)
    const holds = canonical === anchors.at(-1)
    if (holds && state.height > Math.max(head, state.origin)) return { _tag: "Ahead" }

    const fork = holds ? state.height : Journal.forkAt(state, canonical)
    if (fork === undefined) {
      // Another endpoint may yet lead back to the journal's branch, which ends this look-up as a reorg.
      if (tracker.pool.endpoints.length > 1) yield* Effect.sleep("15 seconds")
      return yield* new SyncError({
        reason: "reorg-too-deep",
        listener: sync.settings.name,
        detail: `block ${state.floor}, the oldest in its journal, is no longer on the chain, so some delivered events cannot be retracted. If the endpoints are right, repair what the handler did, reset the listener to a block before the fork, and raise the chain's reorgWindow.`,
      })
    }
    const blocks = [...new Set(Journal.ahead(state).map(({ log }) => log.blockNumber))]
    const hashes = yield* Effect.forEach(blocks, (block) => canonicalHash(tracker, block), { concurrency: 8 })
    const orphans = Journal.orphans(state, fork, new Set(hashes as ReadonlyArray<Hex>))
    // An eager event above the head is only early, unless something below it has gone.
    const { orphans: left } = tracker.view()
    const isFalse = orphans.some(({ log }) => log.blockNumber <= head || left.has(log.blockHash))
    return holds && !isFalse ? { _tag: "Sound" } : { _tag: "Forked", fork, orphans }
  })

const MAX_PER_TRANSACTION = 60

const retractSome = (
  sync: Open,
  fork: number,
  orphans: ReadonlyArray<Journal.Entry>,
): Effect.Effect<void, RunError> => {
  const { consumer } = sync
  const { state } = sync.opened.ledger
  const wasUnsure = state.unsure
  let [done, undone, isCommitted] = [0, 0, false]

  const calls = (run: Run): Effect.Effect<void, HandlerError, Delivery> =>
    Effect.gen(function* () {
      for (; done < orphans.length && !run.stopping; done++) {
        const { log, source, outcome } = orphans[done] as Journal.Entry
        const { event, problem } = itemOf(sync, log, source)
        if (outcome === "parked" && consumer.parking) run.jobs.push(yield* consumer.parking.unpark(event))
        if (outcome !== "handled") continue
        if (problem !== undefined && !consumer.retractsById) {
          yield* Effect.logWarning(
            `A reorg took back event ${event.id} of block ${event.blockNumber}, and it no longer decodes with the filter of "${sync.settings.name}", so onRetract cannot get it. Undo what the handler did with it yourself.`,
          )
          continue
        }
        const error = yield* call(sync, run, "retraction", [event], () => consumer.retract(event))
        if (error && consumer.onError !== "skip") return yield* error
        if (error) yield* Effect.logWarning(`Skipped the retraction of event ${event.id}. ${error.message}`)
        else undone++
      }
    })

  const ids = orphans.map(({ log }) => idOf(log))
  const intent = Journal.rewind(state, { fork, retracted: [], unsure: new Set([...wasUnsure, ...ids]) })
  const outcome = (run: Run): Journal.Change => {
    const unsure = new Set([...wasUnsure, ...run.inHand.map((event) => event.id)])
    return Journal.rewind(state, { fork, retracted: orphans.slice(0, done), unsure })
  }
  const account = Effect.suspend(() => {
    if (!isCommitted) return Effect.void
    sync.meters.add("retracted", undone)
    return done > 0 ? Supervision.healthy : Effect.void
  })
  const onCommit = (): void => {
    isCommitted = true
  }
  return Effect.ensuring(
    execute(sync, { intent: orphans.length > 0 ? intent : undefined, calls, outcome, onCommit }),
    account,
  )
}

/** Retracts orphans, newest first, and moves the checkpoint back to the fork. */
const retract = (sync: Open, fork: number, orphans: ReadonlyArray<Journal.Entry>): Effect.Effect<void, RunError> =>
  Effect.gen(function* () {
    const size = sync.consumer.effects === "transactional" ? MAX_PER_TRANSACTION : Math.max(1, orphans.length)
    if (orphans.length > 0) yield* Effect.logInfo(`A reorg after block ${fork} retracts ${orphans.length} event(s).`)
    for (let at = 0; at === 0 || at < orphans.length; at += size) {
      yield* retractSome(sync, fork, orphans.slice(at, at + size))
    }
  })

/** Runs an effect unless a reorg comes first. */
export const withinEpoch = <A, E>(
  sync: Open,
  epoch: number,
  effect: Effect.Effect<A, E>,
): Effect.Effect<A | undefined, E> => {
  const { tracker } = sync.chain
  const isPast = (): boolean => tracker.view().epoch !== epoch
  const reorg = Effect.as(Watch.until([tracker.changes], isPast), undefined)
  return Effect.raceFirst(effect, reorg).pipe(
    Effect.map((value) => (isPast() ? undefined : value)),
    Effect.catchIf(isPast, () => Effect.succeed(undefined)),
  )
}

/** Waits, and says so in the log and in health if that takes long. */
const loudly = (waiting: Effect.Effect<unknown>, after: DurationInput, warning: string): Effect.Effect<true> => {
  const warn = Effect.all([
    Effect.sleep(after),
    Effect.logWarning(warning),
    Supervision.degraded(warning),
    Effect.never,
  ])
  return Effect.as(Effect.zipRight(Effect.raceFirst(waiting, warn), Supervision.healthy), true)
}

const waitForHead = (sync: Open, head: number): Effect.Effect<true> => {
  const { tracker } = sync.chain
  return loudly(
    Watch.until([tracker.changes], () => Chain.height(tracker.view()) !== head),
    "5 seconds",
    `The checkpoint of "${sync.settings.name}" is at block ${sync.opened.ledger.state.height}, and the endpoints are at ${head}. Waiting for them. If this chain was started anew, reset the listener.`,
  )
}

const waitForDependants = (sync: Open, fork: number, epoch: number): Effect.Effect<true> =>
  loudly(
    sync.registration.dependantsRetracted(fork, epoch),
    "30 seconds",
    `"${sync.settings.name}" cannot retract before the listeners that wait for it have. Mend, restart or remove the one that is failing or stopped.`,
  )

/**
 * Makes the journal agree with the chain, and then trusts it until the next reorg. True if the checkpoint moved back or
 * events were retracted.
 */
export const reconcile = (sync: Open): Effect.Effect<boolean, RunError | SyncError> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    let changed = false
    while (true) {
      const [{ epoch }, head] = [tracker.view(), Chain.height(tracker.view())]
      const finding = yield* withinEpoch(sync, epoch, askingNodes(sync, examine(sync)))
      if (finding === undefined) continue
      if (finding._tag === "Sound") {
        sync.epoch = epoch
        announce(sync)
        return changed
      }
      if (finding._tag === "Ahead") {
        yield* withinEpoch(sync, epoch, askingNodes(sync, waitForHead(sync, head)))
        continue
      }
      // From here a failure or a stop must lead back to this function, whatever the chain does meanwhile.
      if (sync.epoch !== undefined) sync.registration.checkIn(finding.fork, sync.epoch)
      sync.epoch = undefined
      sync.registration.reportUnretracted(sync.opened.ledger.state.top, -1)
      const turn = waitForDependants(sync, finding.fork, epoch)
      if (finding.orphans.length > 0 && !(yield* withinEpoch(sync, epoch, turn))) continue
      yield* retract(sync, finding.fork, finding.orphans)
      changed = true
    }
  })
