/** The one fiber of a task that talks to the store for all its workers, so that they share round trips. */
import { randomUUID } from "node:crypto"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import { cite } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { StoreError } from "../store/error.js"
import type { Jobs } from "../store/job.js"
import { degraded, describe, healthy } from "../supervision/api.js"
import { finite } from "./core.js"
import type { Desk } from "./desk.js"
import type { Meter } from "./metrics.js"
import type { Settings } from "./options.js"

/** What the fibers of one task share. */
export interface Crew {
  readonly task: Settings
  readonly jobs: Jobs
  readonly desk: Desk
  readonly meter: Meter
}

/** The wait when a job is due but another process is just claiming it. */
const CONTENDED_MILLIS = 10

/** Sends outcomes, renews leases and claims jobs, for ever. It waits out an unavailable store. */
export const run = ({ task, jobs, desk, meter }: Crew): Effect.Effect<never, StoreError, Scope.Scope> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const now = (): number => clock.unsafeCurrentTimeMillis()
    const owner = randomUUID()
    const tick = Math.min(task.pollInterval, task.lease / 3)
    const leaseFor = finite(task.lease)
    let turns = 0
    let renewAt = now() + tick
    desk.claimAt = 0

    yield* jobs.watch(task.name, (notice) => {
      desk.claimAt = 0
      if (notice === "retraction") {
        renewAt = 0
        desk.releaseReady()
      }
      Watch.notify(desk.changed)
    })

    const exchange = Effect.gen(function* () {
      const started = now()
      const renewing = started >= renewAt
      const asked = renewing ? desk.renewable() : []
      const settle = desk.settlements()
      const claim = desk.room
      const lease = `${owner}:${turns++}`
      // Set before the request, so that a notice that comes during it is not overwritten.
      if (renewing) renewAt = started + tick
      desk.claimAt = started + tick
      desk.exchanging = true
      const renew = asked.map((held) => ({ key: held.job.key, lease: held.lease }))
      const answer = yield* jobs.exchange({ queue: task.name, settle, renew, claim, lease, leaseFor })
      desk.settled(settle.length)
      const lost = [...answer.refused, ...desk.renewed(asked, answer.renewed, started + leaseFor)]
      desk.claimed(answer.claimed, lease, started + leaseFor)
      if (answer.claimed.length === claim) desk.claimAt = 0
      else if (answer.nextDue !== undefined) {
        desk.claimAt = Math.min(desk.claimAt, answer.nextDue > started ? answer.nextDue : started + CONTENDED_MILLIS)
      }
      for (const key of lost) {
        meter.result("lease-lost")
        yield* Effect.logWarning(`The lease of job ${cite(key)} was lost, so another worker may run it again.`)
      }
    }).pipe(
      Effect.ensuring(
        Effect.sync(() => {
          desk.exchanging = false
          Watch.notify(desk.changed)
        }),
      ),
    )

    yield* Effect.addFinalizer(() => {
      desk.releaseReady()
      if (!desk.hasOutcomes) return Effect.void
      const settle = desk.settlements()
      return jobs.exchange({ queue: task.name, settle, renew: [], claim: 0, lease: owner, leaseFor }).pipe(
        Effect.map(() => desk.settled(settle.length)),
        Effect.catchAll((error) =>
          Effect.logWarning(`${settle.length} jobs will be taken again when their leases end. ${describe(error)}`),
        ),
      )
    })

    const wakeAt = (): number => (desk.hasOutcomes ? 0 : Math.min(renewAt, desk.room > 0 ? desk.claimAt : renewAt))
    for (let outage = 0; ; ) {
      const planned = wakeAt()
      if (planned > now()) {
        const sooner = Watch.until([desk.changed], () => wakeAt() < planned)
        // A sleep for the last sliver of a millisecond would round to none, and spin under a TestClock.
        yield* Effect.timeoutOption(sooner, Math.ceil(planned - now()))
        continue
      }
      const failure = yield* Effect.match(exchange, { onFailure: (error) => error, onSuccess: () => undefined })
      if (failure === undefined) {
        outage = 0
        yield* healthy
        continue
      }
      if (failure.reason !== "unavailable") return yield* failure
      yield* degraded(failure)
      yield* Effect.sleep(Math.min(50 * 2 ** outage++, tick) * (yield* Random.nextRange(0.5, 1)))
      renewAt = 0
    }
  })
