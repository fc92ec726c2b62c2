/** The one fiber of a task that talks to the store for all its workers, so that they share round trips. */
import { randomUUID } from "node:crypto"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { cite } from "../shared/options.js"
import * as Retry from "../shared/retry.js"
import * as Watch from "../shared/watch.js"
import type { StoreError } from "../store/error.js"
import type { Jobs } from "../store/job.js"
import { degraded, describe, healthy } from "../supervision/api.js"
import { finite } from "./jobPolicy.js"
import type { Leases } from "./leases.js"
import type { Meter } from "./metrics.js"
import type { Settings } from "./options.js"

/** What the fibers of one task share. */
export interface WorkerContext {
  readonly task: Settings
  readonly jobs: Jobs
  readonly leases: Leases
  readonly meter: Meter
}

/** The wait when a job is due but another process is just claiming it. */
const CONTENDED_MILLIS = 10

/** Sends outcomes, renews leases and claims jobs, for ever. It waits out an unavailable store. */
export const run = ({ task, jobs, leases, meter }: WorkerContext): Effect.Effect<never, StoreError, Scope.Scope> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const now = (): number => clock.unsafeCurrentTimeMillis()
    const owner = randomUUID()
    const tick = Math.min(task.pollInterval, task.lease / 3)
    const leaseFor = finite(task.lease)
    let turns = 0
    let renewAt = now() + tick
    leases.claimAt = 0

    yield* jobs.watch(task.name, (notice) => {
      leases.claimAt = 0
      if (notice === "retraction") {
        renewAt = 0
        leases.releaseReady()
      }
      Watch.notify(leases.changed)
    })

    const exchange = Effect.gen(function* () {
      const started = now()
      const renewing = started >= renewAt
      const asked = renewing ? leases.renewable() : []
      const settle = leases.settlements()
      const claim = leases.room
      const lease = `${owner}:${turns++}`
      // Set before the request, so that a notice that comes during it is not overwritten.
      if (renewing) renewAt = started + tick
      leases.claimAt = started + tick
      leases.exchanging = true
      const renew = asked.map((leased) => ({ key: leased.job.key, lease: leased.lease }))
      const answer = yield* jobs.exchange({ queue: task.name, settle, renew, claim, lease, leaseFor })
      leases.settled(settle.length)
      const lost = [...answer.refused, ...leases.renewed(asked, answer.renewed, started + leaseFor)]
      leases.claimed(answer.claimed, lease, started + leaseFor)
      if (answer.claimed.length === claim) leases.claimAt = 0
      else if (answer.nextDue !== undefined) {
        leases.claimAt = Math.min(
          leases.claimAt,
          answer.nextDue > started ? answer.nextDue : started + CONTENDED_MILLIS,
        )
      }
      for (const key of lost) {
        meter.result("lease-lost")
        yield* Effect.logWarning(`The lease of job ${cite(key)} was lost, so another worker may run it again.`)
      }
    }).pipe(
      Effect.ensuring(
        Effect.sync(() => {
          leases.exchanging = false
          Watch.notify(leases.changed)
        }),
      ),
    )

    yield* Effect.addFinalizer(() => {
      leases.releaseReady()
      if (!leases.hasOutcomes) return Effect.void
      const settle = leases.settlements()
      return jobs.exchange({ queue: task.name, settle, renew: [], claim: 0, lease: owner, leaseFor }).pipe(
        Effect.map(() => leases.settled(settle.length)),
        Effect.catchAll((error) =>
          Effect.logWarning(`${settle.length} jobs will be taken again when their leases end. ${describe(error)}`),
        ),
      )
    })

    const wakeAt = (): number =>
      leases.hasOutcomes ? 0 : Math.min(renewAt, leases.room > 0 ? leases.claimAt : renewAt)
    // No wait is longer than a tick, so that leases are renewed in time once the store is back.
    const backoff = yield* Schedule.driver(Schedule.delayed(Retry.store, Duration.min(tick)))
    while (true) {
      const planned = wakeAt()
      if (planned > now()) {
        const sooner = Watch.until([leases.changed], () => wakeAt() < planned)
        // A sleep for the last sliver of a millisecond would round to none, and spin under a TestClock.
        yield* Effect.timeoutOption(sooner, Math.ceil(planned - now()))
        continue
      }
      const outcome = yield* Effect.either(exchange)
      if (Either.isRight(outcome)) {
        yield* backoff.reset
        yield* healthy
        continue
      }
      if (outcome.left.reason !== "unavailable") return yield* outcome.left
      yield* degraded(outcome.left)
      yield* Effect.orDie(backoff.next(outcome.left))
      renewAt = 0
    }
  })
