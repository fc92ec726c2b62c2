/** One run: some calls of the sink, and one commit of however far they got, also after a failure or during a stop. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { awaited } from "../shared/awaited.js"
import { WRAP_PROMISES } from "../shared/options.js"
import type { WriteError } from "../store/ownedRecord.js"
import type { JobChange } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import type { Commit } from "./checkpoint.js"
import { HandlerError } from "./error.js"
import type * as Journal from "./journal.js"
import type { Opened } from "./open.js"
import type { Followed, Item, Staging } from "./types.js"

/** A pipeline as one start of its processor has it. */
export interface Attempt extends Opened {
  /** Whether the supervisor has given this start up and begun another. It must then write nothing. */
  readonly isAbandoned: () => boolean
}

/** How a run can fail. */
export type RunError = HandlerError | WriteError

type InHand = ReadonlyArray<{ readonly id: string; readonly item: Item }>

/** A run in progress. */
export interface Run {
  /** The process is stopping: no further call should begin. */
  isStopping: boolean
  /** What the call that has begun and not ended was given. */
  inHand: InHand
  readonly jobs: Array<JobChange>
  readonly follow: Array<Followed>
  /** What is only true once the run is committed, and is logged then. */
  readonly warnings: Array<string>
  /** Calls the sink once. It gives the failure, if any, with what the call had staged or written undone. */
  readonly call: (
    during: HandlerError["during"],
    inHand: InHand,
    body: (staging: Staging) => Effect.Effect<unknown, unknown>,
  ) => Effect.Effect<HandlerError | undefined>
}

/** What to run. */
export interface Work {
  /** Stored first, if the sink's effects could outlive a crash. */
  readonly intent: Journal.Change | undefined
  readonly calls: (run: Run) => Effect.Effect<void, HandlerError>
  readonly outcome: (run: Run) => Journal.Change
  /** Runs once the outcome is stored, and not if its commit fails. */
  readonly onCommit: (run: Run) => Effect.Effect<void>
}

/** The cause when a handler did its work and returned something else. A retry would only repeat that work. */
export const NOT_AN_EFFECT = `it did not return an Effect. Look for a missing \`return\` or Effect.gen. ${WRAP_PROMISES}`

/** Postgres slows down with more than 64 savepoints in a transaction, and each transactional call has one. */
export const MAX_CALLS_PER_TRANSACTION = 60

const begin = (pipeline: Opened): { readonly run: Run; readonly staging: Staging } => {
  const { name, source, sink, store, meters, checkpoint } = pipeline
  const savepoint = sink.commit === "transactional" ? store.transaction : undefined
  const staging: Staging = {
    jobs: (changes) => void run.jobs.push(...changes),
    follow: (address, since = run.inHand.at(-1)?.item) => {
      if (since === undefined || !source.canFollow?.(address)) return
      const { blockNumber, blockHash } = since
      const known = checkpoint.journal.followed.get(address)?.blockNumber ?? Number.POSITIVE_INFINITY
      if (known <= blockNumber || run.follow.some((one) => one.address === address)) return
      run.follow.push({ address, blockNumber, blockHash })
    },
  }
  const call: Run["call"] = (during, inHand, body) => {
    const [jobs, follows] = [run.jobs.length, run.follow.length]
    run.inHand = inHand
    const called = Effect.suspend(() => {
      const effect = body(staging)
      return Effect.isEffect(effect) ? awaited(effect) : Effect.die(NOT_AN_EFFECT)
    })
    return Effect.matchCause(savepoint ? savepoint(called) : called, {
      onSuccess: () => {
        run.inHand = []
        return undefined
      },
      onFailure: (cause) => {
        run.inHand = []
        run.jobs.length = jobs
        run.follow.length = follows
        meters.add("failures", 1)
        const { id: eventId, item } = inHand[0] as InHand[number]
        const blockNumber = BigInt(item.blockNumber)
        return new HandlerError({ listener: name, during, eventId, blockNumber, cause: Cause.squash(cause) })
      },
    })
  }
  const run: Run = { isStopping: false, inHand: [], jobs: [], follow: [], warnings: [], call }
  return { run, staging }
}

const perform = (
  { sink, checkpoint, isAbandoned }: Attempt,
  work: Work,
  { run, staging }: ReturnType<typeof begin>,
): Effect.Effect<void, RunError> => {
  const calls = sink.services ? Effect.provide(work.calls(run), sink.services(staging)) : work.calls(run)
  const commit = (): Commit => ({ change: work.outcome(run), jobs: run.jobs, sinkState: sink.state?.current() })
  const onCommit = Effect.suspend(() =>
    Effect.zipRight(
      Effect.forEach(run.warnings, (warning) => Effect.logWarning(warning)),
      work.onCommit(run),
    ),
  )
  const unlessAbandoned = Effect.suspend(() => (isAbandoned() ? Effect.interrupt : Effect.void))

  if (sink.commit === "transactional") {
    const body = Effect.flatMap(Effect.exit(calls), (exit) =>
      Effect.map(unlessAbandoned, () => ({ ...commit(), exit })),
    )
    return Effect.flatMap(checkpoint.transact(body), ({ exit }) => Effect.zipRight(onCommit, exit))
  }
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      if (work.intent !== undefined && sink.commit === "external") yield* checkpoint.commit({ change: work.intent })
      const exit = yield* Effect.exit(restore(calls))
      yield* unlessAbandoned
      // What an interrupted call has staged cannot be told from the rest, so none of it may count.
      if (sink.commit !== "staged" || run.inHand.length === 0) {
        yield* checkpoint.commit(commit())
        yield* onCommit
      }
      return yield* exit
    }),
  )
}

const warnAtStop = (error: RunError): Effect.Effect<void> =>
  Effect.logWarning(`The work in hand failed during a stop, so the next start does it again. ${error.message}`)

/**
 * Does the work in a fiber of its own, so that a stop can let the call in hand finish while that call stays
 * interruptible: timeouts and races inside a handler work as anywhere else.
 */
export const execute = (pipeline: Attempt, work: Work): Effect.Effect<void, RunError> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      if (pipeline.sink.ready) yield* restore(pipeline.sink.ready)
      const begun = begin(pipeline)
      const fiber = yield* Effect.forkDaemon(Effect.interruptible(perform(pipeline, work, begun)))
      const exit = yield* Effect.exit(restore(Fiber.await(fiber)))
      if (Exit.isFailure(exit)) {
        begun.run.isStopping = true
        const waiting = Supervision.grace(pipeline.sink.graceMillis, "the event in hand")
        const timer = yield* Effect.forkDaemon(
          Effect.interruptible(Effect.zipRight(waiting, Fiber.interruptFork(fiber))),
        )
        const last = yield* Fiber.await(fiber)
        yield* Fiber.interrupt(timer)
        yield* Exit.isFailure(last) ? Effect.forEach(Cause.failures(last.cause), warnAtStop) : Effect.void
      }
      return yield* Exit.flatten(exit)
    }),
  )
