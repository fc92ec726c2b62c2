/** Compares the journal with the chain, and retracts what has left it. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import { canonicalHash, findForkPoint } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import type { ReadError } from "./checkpoint.js"
import { type Pending, pendingOf } from "./deliver.js"
import { type HandlerError, SyncError } from "./error.js"
import * as Journal from "./journal.js"
import type { Opened } from "./open.js"
import { type Attempt, execute, MAX_CALLS_PER_TRANSACTION, type Run, type RunError } from "./run.js"

/** How the journal stands to the chain. */
export type Finding =
  | { readonly _tag: "Sound" }
  /** The checkpoint is above the head, and nothing below contradicts it: the nodes may merely lag. */
  | { readonly _tag: "Ahead" }
  /** `orphans` is newest first, and each has entries. */
  | { readonly _tag: "Forked"; readonly fork: number; readonly orphans: ReadonlyArray<Journal.Block> }

/** Looks the journal's blocks up on the chain. The result holds only if no reorg happens meanwhile. */
export const examine = (pipeline: Opened): Effect.Effect<Finding, ReadError> =>
  Effect.gen(function* () {
    const [{ tracker }, { checkpoint }] = [pipeline.chain, pipeline]
    const { journal } = checkpoint
    const { height, origin, prunedHeight } = journal.position
    const [head, left] = [Chain.height(tracker.view()), tracker.view().orphans]
    const pointers = Journal.pointersIn(journal, prunedHeight, head)
    const canonical = yield* findForkPoint(tracker, pointers)
    const aboveHead = Journal.pointersIn(journal, head + 1, height)
    const holds = canonical === pointers.at(-1) && !aboveHead.some(({ hash }) => left.has(hash))
    if (holds && height > Math.max(head, origin)) return { _tag: "Ahead" }

    const fork = holds ? height : Journal.forkAt(journal.position, canonical)
    if (fork === undefined) {
      // Another endpoint may yet lead back to the journal's branch, which ends this look-up as a reorg.
      if (tracker.pool.endpoints.length > 1) yield* Effect.sleep("15 seconds")
      return yield* new SyncError({
        reason: "reorg-too-deep",
        listener: pipeline.name,
        detail: `block ${prunedHeight}, the oldest in its journal, is no longer on the chain, so some delivered ${pipeline.source.noun}s cannot be retracted. If the endpoints are right, repair what the handler did, reset the listener to a block before the fork, and raise the chain's reorgWindow.`,
      })
    }
    const above = (): Array<Journal.Block> => Journal.blocksIn(journal, fork + 1, Number.POSITIVE_INFINITY)
    yield* checkpoint.readIds(above())
    const early = above().filter(({ number }) => number > height)
    const standing = new Set(
      yield* Effect.forEach(early, ({ number }) => canonicalHash(tracker, number), { concurrency: 8 }),
    )
    const orphans = above()
      .filter(({ hash }) => !standing.has(hash))
      .reverse()
    // An item that was pushed from above the head is only early, unless something below it has gone.
    const isFalse = orphans.some(({ number, hash }) => number <= head || left.has(hash))
    return holds && !isFalse ? { _tag: "Sound" } : { _tag: "Forked", fork, orphans }
  })

/** Retracts some entries, given newest first, in one run. */
const retractEntries = (
  pipeline: Attempt,
  fork: number,
  entries: ReadonlyArray<Journal.Entry>,
): Effect.Effect<void, RunError> => {
  const { sink, meters } = pipeline
  const { journal } = pipeline.checkpoint
  const { inDoubt } = journal.position
  let [done, retracted] = [0, 0]

  /** The event to retract for an entry, if the sink must get one. */
  const prepare = (run: Run, { id, item, via, outcome }: Journal.Entry): Effect.Effect<Pending | undefined> => {
    if (outcome === "parked" && sink.deadLetters) run.jobs.push(sink.deadLetters.unpark(id))
    const one = outcome === "handled" ? pendingOf(pipeline, item, via) : undefined
    if (one?.goesTo !== "undecodable" || sink.retractsById) return Effect.succeed(one)
    const warning = `A reorg took back event ${id} of block ${item.blockNumber}, and it no longer decodes with the filter of "${pipeline.name}", so onRetract cannot get it. Undo what the handler did with it yourself.`
    return Effect.as(Effect.logWarning(warning), undefined)
  }

  const calls = (run: Run): Effect.Effect<void, HandlerError> =>
    Effect.gen(function* () {
      while (done < entries.length && !run.isStopping) {
        const next = entries.slice(done, done + (sink.retractBatchSize ?? 1))
        const batch = (yield* Effect.forEach(next, (entry) => prepare(run, entry))).filter((one) => one !== undefined)
        const events = batch.map(({ event }) => event)
        const error =
          batch.length > 0 && (yield* run.call("retraction", batch, (staging) => sink.retract(events, staging)))
        if (error && sink.onError !== "skip") return yield* error
        if (error) run.warnings.push(`Skipped the retraction of event ${error.eventId}. ${error.message}`)
        else retracted += batch.length
        done += next.length
      }
    })

  const withDoubts = (more: ReadonlyArray<{ readonly id: string }>) =>
    new Set([...inDoubt, ...more.map(({ id }) => id)])
  return execute(pipeline, {
    intent: entries.length > 0 ? Journal.rewind(journal, fork, [], withDoubts(entries)) : undefined,
    calls,
    outcome: ({ inHand }) => Journal.rewind(journal, fork, entries.slice(0, done), withDoubts(inHand)),
    onCommit: () => {
      meters.add("retracted", retracted)
      return done > 0 ? Supervision.healthy : Effect.void
    },
  })
}

/** A deep reorg reads about this many entries back from the store at a time. */
const ENTRIES_IN_MEMORY = 10_000

/** Retracts the entries of orphaned blocks, newest first, and moves the checkpoint back to the fork. */
export const retract = (
  pipeline: Attempt,
  fork: number,
  orphans: ReadonlyArray<Journal.Block>,
): Effect.Effect<void, RunError | ReadError> =>
  Effect.gen(function* () {
    const { source, sink, checkpoint } = pipeline
    const count = orphans.reduce((sum, block) => sum + Journal.idsOf(block).length, 0)
    if (count > 0) yield* Effect.logInfo(`A reorg after block ${fork} retracts ${count} ${source.noun}(s).`)
    const waiting = [...orphans]
    do {
      const entries: Array<Journal.Entry> = []
      while (waiting.length > 0 && entries.length < ENTRIES_IN_MEMORY) {
        const block = waiting.shift() as Journal.Block
        yield* checkpoint.openBlocks([block])
        const inOrder = [...(block.entries?.values() ?? [])].sort((a, b) => source.compare(a.item, b.item))
        for (const entry of inOrder.reverse()) entries.push(entry)
      }
      const size = sink.commit === "transactional" ? MAX_CALLS_PER_TRANSACTION : Math.max(1, entries.length)
      for (let at = 0; at === 0 || at < entries.length; at += size) {
        yield* retractEntries(pipeline, fork, entries.slice(at, at + size))
      }
    } while (waiting.length > 0)
  })

/** Waits, and says so in the log and in health if that takes long. */
const waitInSight = (waiting: Effect.Effect<unknown>, after: DurationInput, warning: string): Effect.Effect<true> => {
  const warn = Effect.all([
    Effect.sleep(after),
    Effect.logWarning(warning),
    Supervision.degraded(warning),
    Effect.never,
  ])
  return Effect.as(Effect.zipRight(Effect.raceFirst(waiting, warn), Supervision.healthy), true)
}

/** Waits until the head has moved on from a height that is below the checkpoint. */
export const waitForHead = (pipeline: Opened, head: number): Effect.Effect<true> => {
  const { tracker } = pipeline.chain
  return waitInSight(
    Watch.until([tracker.changes], () => Chain.height(tracker.view()) !== head),
    "5 seconds",
    `The checkpoint of "${pipeline.name}" is at block ${pipeline.checkpoint.value().height}, and the endpoints are at ${head}. Waiting for them. If this chain was started anew, reset the listener.`,
  )
}

/** Waits until the services that build on this one have retracted their own events above a fork. */
export const waitForDependants = (pipeline: Opened, fork: number, epoch: number): Effect.Effect<true> =>
  waitInSight(
    pipeline.registration.dependantsRetracted(fork, epoch),
    "30 seconds",
    `"${pipeline.name}" cannot retract before the listeners that wait for it have. Mend, restart or remove the one that is failing or stopped.`,
  )
