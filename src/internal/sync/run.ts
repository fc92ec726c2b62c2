/** Calls the consumer on some events, and commits however far it got: after a failure, a reorg or a stop as well. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { ChainEvent } from "../abi/event.js"
import { awaited } from "../shared/awaited.js"
import { WRAP_PROMISES } from "../shared/options.js"
import type { JobChange } from "../store/job.js"
import type { ConflictError, StoreError } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { Delivery, type DeliveryService } from "./consumer.js"
import { HandlerError } from "./error.js"
import { isFollowedAt } from "./interest.js"
import type * as Journal from "./journal.js"
import type { Commit } from "./ledger.js"
import type { Open } from "./sync.js"

/** How a run can fail. */
export type RunError = HandlerError | StoreError | ConflictError

/** A run in progress. */
export interface Run {
  /** The process is stopping: no further call should begin. */
  stopping: boolean
  /** The events of a call that has begun and not ended. */
  inHand: ReadonlyArray<ChainEvent>
  readonly jobs: Array<JobChange>
  readonly follow: Array<Journal.Followed>
}

/** A run in which nothing has happened yet. */
export const idle = (): Run => ({ stopping: false, inHand: [], jobs: [], follow: [] })

/** What to run. */
export interface Work {
  /** Stored first, if the consumer's effects could outlive a crash. */
  readonly intent: Journal.Change | undefined
  readonly calls: (run: Run) => Effect.Effect<void, HandlerError, Delivery>
  readonly outcome: (run: Run) => Journal.Change
  /** Runs once the outcome is stored, and not if its commit fails. */
  readonly onCommit: () => void
}

/** The cause when a handler did its work and returned something else. A retry would only repeat that work. */
export const NOT_AN_EFFECT = `it did not return an Effect. Look for a missing \`return\` or Effect.gen. ${WRAP_PROMISES}`

/** One call of the consumer. It gives the failure, if any, with what the call had staged or written undone. */
export const call = (
  sync: Open,
  run: Run,
  during: HandlerError["during"],
  events: ReadonlyArray<ChainEvent>,
  body: () => Effect.Effect<unknown, unknown, Delivery>,
): Effect.Effect<HandlerError | undefined, never, Delivery> => {
  const [jobs, follows] = [run.jobs.length, run.follow.length]
  const savepoint = sync.consumer.effects === "transactional" ? sync.store.transaction : undefined
  run.inHand = events
  const called = Effect.suspend(() => {
    const effect = body()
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
      sync.meters.add("failures", 1)
      const { id: eventId, blockNumber } = events[0] as ChainEvent
      return new HandlerError({
        listener: sync.settings.name,
        during,
        eventId,
        blockNumber,
        cause: Cause.squash(cause),
      })
    },
  })
}

const deliveryOf = (sync: Open, run: Run): DeliveryService => ({
  stage: (change) => void run.jobs.push(change),
  follow: (address, since = run.inHand.at(-1)) => {
    const { addresses } = sync.settings
    if (since === undefined || addresses === undefined || addresses.has(address)) return
    const blockNumber = Number(since.blockNumber)
    if (isFollowedAt(sync.opened.ledger.state.followed, address, blockNumber)) return
    if (run.follow.some((one) => one.address === address)) return
    run.follow.push({ address, blockNumber, blockHash: since.blockHash })
  },
})

const perform = (sync: Open, work: Work, run: Run): Effect.Effect<void, RunError> => {
  const { consumer, attempt } = sync
  const { ledger } = sync.opened
  const calls = Effect.provideService(work.calls(run), Delivery, deliveryOf(sync, run))
  const commit = (): Commit => ({
    change: work.outcome(run),
    jobs: run.jobs,
    attachment: consumer.attachment?.current(),
  })
  const unlessAbandoned = Effect.suspend(() => (sync.attempt === attempt ? Effect.void : Effect.interrupt))

  if (consumer.effects === "transactional") {
    const body = Effect.flatMap(Effect.exit(calls), (exit) =>
      Effect.map(unlessAbandoned, () => ({ ...commit(), exit })),
    )
    return Effect.flatMap(ledger.transact(body), ({ exit }) => {
      work.onCommit()
      return exit
    })
  }
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      if (work.intent !== undefined && consumer.effects === "external") yield* ledger.commit({ change: work.intent })
      const exit = yield* Effect.exit(restore(calls))
      yield* unlessAbandoned
      // What an interrupted call has staged cannot be told from the rest, so none of it may count.
      if (consumer.effects !== "staged" || run.inHand.length === 0) {
        yield* ledger.commit(commit())
        work.onCommit()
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
export const execute = (sync: Open, work: Work): Effect.Effect<void, RunError> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      if (sync.consumer.ready) yield* restore(sync.consumer.ready)
      const run = idle()
      sync.busy = true
      const fiber = yield* Effect.forkDaemon(Effect.interruptible(perform(sync, work, run)))
      const exit = yield* Effect.exit(restore(Fiber.await(fiber)))
      if (Exit.isFailure(exit)) {
        run.stopping = true
        const waiting = Supervision.grace(sync.consumer.graceMillis, "the event in hand")
        const grace = Effect.zipRight(waiting, Fiber.interruptFork(fiber))
        const timer = yield* Effect.forkDaemon(Effect.interruptible(grace))
        const last = yield* Fiber.await(fiber)
        yield* Fiber.interrupt(timer)
        yield* Exit.isFailure(last) ? Effect.forEach(Cause.failures(last.cause), warnAtStop) : Effect.void
      }
      sync.busy = false
      return yield* Exit.flatten(exit)
    }),
  )
