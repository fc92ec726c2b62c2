/** Gives the sink the items that have passed the duplicate check, applies `onError`, and moves the checkpoint. */
import * as Effect from "effect/Effect"
import type { Segment } from "../chain/fetch/plan.js"
import * as Chain from "../chain/forkChoice.js"
import * as Supervision from "../supervision/api.js"
import type { ReadError } from "./checkpoint.js"
import type { HandlerError } from "./error.js"
import type { Parked } from "./inbox.js"
import * as Journal from "./journal.js"
import type { Opened } from "./open.js"
import { type Attempt, execute, type Run, type RunError } from "./run.js"
import { type Followed, type Item, Undecodable, type Via } from "./types.js"

/** An item on its way to the sink. It doubles as its own entry in the journal. */
export interface Pending extends Journal.Entry {
  outcome: Journal.Entry["outcome"]
  readonly event: unknown
  /** Why it did not decode. */
  readonly problem: string | undefined
  /** Which function of the sink gets it, if any. */
  readonly goesTo: "handle" | "undecodable" | undefined
}

/** Decodes an item. */
export const pendingOf = ({ source, sink, chainId }: Opened, item: Item, via: Via): Pending => {
  const [id, decoded] = [source.id(item), source.decode(item, chainId, via)]
  if (!(decoded instanceof Undecodable)) {
    return { id, item, via, outcome: "handled", event: decoded, problem: undefined, goesTo: "handle" }
  }
  const [outcome, goesTo] = sink.undecodable ? (["ignored", "undecodable"] as const) : (["handled", "handle"] as const)
  return { id, item, via, outcome, event: decoded.event, problem: decoded.problem, goesTo }
}

/** One delivery. */
export interface Delivery {
  readonly pending: ReadonlyArray<Pending>
  /** The segment that they come from, and the first due item after them. Without it, the height stays as it is. */
  readonly inOrder?: { readonly segment: Segment; readonly next: Item | undefined } | undefined
  /** The epoch at which the journal was last found canonical. A later reorg ends the run where it reaches. */
  readonly epoch: number
  /** The height that counts as cross-checked once the checkpoint is at this one. */
  readonly checkedAt: (height: number) => number
  /** Is told how many were done, whether the time for a run ran out, and which addresses the sink added. */
  readonly onCommit: (done: number, wasSlow: boolean, followed: ReadonlyArray<Followed>) => void
}

/** A run ends after this long, so that a slow sink still writes checkpoints and lets its dependants move. */
const RUN_MILLIS = 1000

const batchAt = (all: ReadonlyArray<Pending>, at: number, size: number): Array<Pending> => {
  let end = at + 1
  while (end - at < size && all[end - 1]?.goesTo === "handle" && all[end]?.goesTo === "handle") end++
  return all.slice(at, end)
}

/** Applies `onError` to one event whose handler has failed. */
const giveUpOn = (
  { sink: { onError, deadLetters } }: Opened,
  run: Run,
  one: Pending,
  error: HandlerError,
): Effect.Effect<void, HandlerError> =>
  Effect.gen(function* () {
    if (onError === "retry" || onError === "fail") return yield* error
    const parks = onError === "park" && deadLetters !== undefined && one.goesTo === "handle"
    if (parks) run.jobs.push(yield* deadLetters.park(one.event, error))
    one.outcome = parks ? "parked" : "ignored"
    run.warnings.push(`${parks ? "Parked" : "Skipped"} event ${one.id}. ${error.message}`)
  })

/** Delivers as many of the items as it can. With none, it only moves the checkpoint to the end of the segment. */
export const deliver = (pipeline: Attempt, delivery: Delivery): Effect.Effect<void, RunError> =>
  Effect.clockWith((clock) => {
    const { sink, meters, checkpoint } = pipeline
    const { pending, inOrder, epoch } = delivery
    const [{ journal }, { tracker }] = [checkpoint, pipeline.chain]
    const settled = Chain.settledHeight(tracker.view(), tracker)
    const isNew = ({ id, item }: Pending): boolean => item.blockNumber > settled && !journal.position.inDoubt.has(id)
    const intended = new Set(sink.commit === "external" ? pending.filter(isNew) : [])
    let [done, wasSlow] = [0, false]
    /** The end of the last batch that failed. The sink may have acted on any of its events first. */
    let failedUntil = 0
    const givenUp: Array<Pending> = []

    const calls = (run: Run): Effect.Effect<void, HandlerError> =>
      Effect.gen(function* () {
        const deadline = clock.unsafeCurrentTimeMillis() + RUN_MILLIS
        while (done < pending.length && !run.isStopping && run.follow.length === 0 && !wasSlow) {
          // After a batch has failed, its events go one by one, so that only the bad one is parked or skipped.
          const batch = batchAt(pending, done, done < failedUntil ? 1 : sink.batchSize)
          const [first, last] = [batch[0] as Pending, batch.at(-1) as Pending]
          if (Chain.forkSince(tracker.view(), epoch) < last.item.blockNumber) return
          const error =
            first.goesTo &&
            (yield* run.call("delivery", batch, (staging) =>
              first.goesTo === "undecodable" && sink.undecodable
                ? sink.undecodable(new Undecodable(first.event, first.problem ?? ""), staging)
                : sink.handle(
                    batch.map(({ event }) => event),
                    staging,
                  ),
            ))
          if (error) {
            if (sink.batchSize > 1) failedUntil = Math.max(failedUntil, done + batch.length)
            if (batch.length > 1 && (sink.onError === "park" || sink.onError === "skip")) continue
            yield* giveUpOn(pipeline, run, first, error)
            givenUp.push(first)
          }
          done += batch.length
          wasSlow = clock.unsafeCurrentTimeMillis() > deadline
        }
      })

    const outcome = ({ inHand, follow }: Pick<Run, "inHand" | "follow">): Journal.Change => {
      const [finished, current] = [pending.slice(0, done), journal.position.height]
      const next = pending[done]?.item ?? inOrder?.next
      const height = inOrder ? Journal.heightWithin(current, inOrder.segment, finished, next, follow) : current
      return Journal.advance(journal, {
        done: finished,
        unreached: pending.slice(Math.max(failedUntil, done + inHand.length)).filter((one) => intended.has(one)),
        height,
        checked: delivery.checkedAt(height),
        pointers: inOrder?.segment.pointers ?? [],
        follow,
        settled,
      })
    }

    const onCommit = ({ follow }: Pick<Run, "follow">): Effect.Effect<void> => {
      const finished = pending.slice(0, done)
      meters.add("delivered", finished.filter(({ outcome }) => outcome === "handled").length)
      meters.add("recovered", finished.filter(({ via }) => via === "crosscheck").length)
      meters.add("undecodable", finished.filter(({ problem }) => problem !== undefined).length)
      for (const { outcome } of givenUp) meters.add(outcome === "parked" ? "parked" : "skipped", 1)
      delivery.onCommit(done, wasSlow, follow)
      return done > 0 ? Supervision.healthy : Effect.void
    }

    const nothing = { inHand: [], follow: [] }
    const intent = intended.size > 0 ? Journal.intend(journal, [...intended]) : undefined
    const running =
      pending.length === 0
        ? Effect.tap(checkpoint.commit({ change: outcome(nothing) }), () => onCommit(nothing))
        : Effect.withSpan(execute(pipeline, { intent, calls, outcome, onCommit }), "chainwarden.batch", {
            attributes: { listener: pipeline.name, events: pending.length },
            captureStackTrace: false,
          })
    return Effect.tap(running, () => sink.committed?.(journal.position.prunedHeight))
  })

/**
 * Delivers a parked event once more, unless it has been retracted or delivered since. One commit deletes its dead letter
 * and marks it as handled in the journal, from where a reorg retracts it like any other.
 */
export const redeliver = (pipeline: Attempt, parked: Parked): Effect.Effect<void, RunError | ReadError> =>
  Effect.gen(function* () {
    const { sink, checkpoint, store, meters } = pipeline
    const { journal } = checkpoint
    if (sink.deadLetters === undefined || !(yield* parked.isStillParked)) return
    const unpark = sink.deadLetters.unpark(parked.id)
    yield* checkpoint.openBlocks(Journal.blocksInDoubt(journal, [parked.id]))
    // An event that no reorg can reach has left the journal.
    const entry = Journal.entriesAt(journal, parked.item.blockHash)?.get(parked.id)
    const before = journal.position
    if (entry !== undefined && (entry.outcome !== "parked" || before.inDoubt.has(parked.id))) {
      return yield* store.jobs.apply([unpark])
    }
    const marked = (outcome: Journal.Entry["outcome"]) => (entry === undefined ? [] : [{ ...entry, outcome }])
    let isHandled = false
    yield* execute(pipeline, {
      intent: entry && Journal.intend(journal, marked("handled")),
      calls: (run) =>
        Effect.gen(function* () {
          const error = yield* run.call("delivery", [parked], (staging) => sink.handle([parked.event], staging))
          if (error) return yield* error
          run.jobs.push(unpark)
          isHandled = true
        }),
      outcome: ({ inHand, follow }) =>
        inHand.length > 0
          ? journal.position
          : { ...before, putEntries: marked(isHandled ? "handled" : "parked"), follow },
      onCommit: () => Effect.sync(() => meters.add("delivered", Number(isHandled))),
    })
  })
