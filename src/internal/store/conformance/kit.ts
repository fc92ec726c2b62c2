/** What the checks of the conformance suite are written with. */
import assert from "node:assert/strict"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Enqueue, Exchange, Job, JobChange, Retract, Settlement } from "../job.js"
import type { ConflictError, Service, StoreError } from "../service.js"

/** A claimed job, with its lease. */
export type Held = Job & { readonly lease: string }

/** The queue that the checks use. */
export const queue = "q"

/** How long the checks' leases last. */
export const leaseFor = 10_000

/** Strings that stores tend to damage, or to take for one another. */
export const awkward: ReadonlyArray<string> = [
  ...[
    "",
    " ",
    "a",
    "A",
    "a ",
    "a\0b",
    "a\0c",
    "\u0001",
    "\u00010000",
    "\ud800",
    "\udc00",
    "\ufffd",
    "😀",
    "é",
    "e\u0301",
  ],
  ...[
    "'\"; DROP TABLE x; --",
    "%",
    "_",
    "*",
    "?",
    "$1",
    "\\",
    "{a}",
    "a:b",
    "\r\n",
    "__proto__",
    "1",
    "01",
    "1.0",
    "null",
  ],
]

/** A change that adds a job whose payload is its key, unless `more` says otherwise. */
export const enqueue = (key: string, more: Partial<Enqueue> = {}): Enqueue => ({
  _tag: "Enqueue",
  queue,
  key,
  payload: key,
  ...more,
})

/** A change that retracts a source. */
export const retract = (source: string, delay?: number): Retract => ({ _tag: "Retract", queue, source, delay })

/** The settlement of a job as done, unless `more` says otherwise. */
export const settlement = (job: Held, more: Partial<Settlement> = {}): Settlement => ({
  key: job.key,
  lease: job.lease,
  revision: job.revision,
  group: job.group,
  state: "done",
  due: Number.MAX_SAFE_INTEGER,
  failures: 0,
  failedAt: 0,
  error: null,
  applied: more.state === undefined ? "" : null,
  ...more,
})

/** Asserts that an effect gives a value. */
export const gives = <A, E, R>(effect: Effect.Effect<A, E, R>, expected: NoInfer<A>): Effect.Effect<void, E, R> =>
  Effect.map(effect, (actual) => assert.deepEqual(actual, expected))

type Op<A> = Effect.Effect<A, StoreError>

/** A store, with short ways to use it and a clock that only the check moves. */
export interface Kit {
  readonly store: Service
  readonly clock: Clock.Clock
  readonly now: () => number
  readonly pass: (millis: number) => void
  readonly apply: (...changes: ReadonlyArray<JobChange>) => Op<void>
  readonly exchange: (request: Partial<Exchange>) => ReturnType<Service["jobs"]["exchange"]>
  readonly claim: (count?: number) => Op<ReadonlyArray<Held>>
  /** Claims all that is due, and asserts that it is the one job with this key. */
  readonly claimOnly: (key: string) => Op<Held>
  readonly claimKeys: (count?: number) => Op<ReadonlyArray<string>>
  /** Settles a job, and says whether that was accepted. */
  readonly settle: (job: Held, more?: Partial<Settlement>) => Op<boolean>
  /** Asserts some fields of a job, or that there is none. */
  readonly has: (key: string, fields: Partial<Job> | undefined) => Op<void>
}

/** One check, which fails by a failed assertion. */
export type Check = (kit: Kit) => Effect.Effect<void, StoreError | ConflictError, Scope.Scope>

/** A kit on a store. */
export const make = (store: Service): Kit => {
  let now = 1_800_000_000_000
  let leases = 0
  const real = Clock.make()
  const exchange: Kit["exchange"] = (request) =>
    store.jobs.exchange({ queue, settle: [], renew: [], claim: 0, lease: `lease-${++leases}`, leaseFor, ...request })
  const claim: Kit["claim"] = (count = 100) => {
    const lease = `lease-${++leases}`
    return Effect.map(exchange({ claim: count, lease }), ({ claimed }) => claimed.map((job) => ({ ...job, lease })))
  }
  const keys = (jobs: ReadonlyArray<Job>): ReadonlyArray<string> => jobs.map((job) => job.key)
  return {
    store,
    clock: {
      [Clock.ClockTypeId]: Clock.ClockTypeId,
      unsafeCurrentTimeMillis: () => now,
      unsafeCurrentTimeNanos: () => BigInt(now) * 1_000_000n,
      currentTimeMillis: Effect.sync(() => now),
      currentTimeNanos: Effect.sync(() => BigInt(now) * 1_000_000n),
      sleep: (duration) => real.sleep(duration),
    },
    now: () => now,
    pass: (millis) => {
      now += millis
    },
    apply: (...changes) => store.jobs.apply(changes),
    exchange,
    claim,
    claimOnly: (key) =>
      Effect.map(claim(), (jobs) => {
        assert.deepEqual(keys(jobs), [key])
        return jobs[0] as Held
      }),
    claimKeys: (count) => Effect.map(claim(count), keys),
    settle: (job, more) => Effect.map(exchange({ settle: [settlement(job, more)] }), (it) => it.refused.length === 0),
    has: (key, fields) =>
      Effect.map(store.jobs.get(queue, key), (job) => assert.deepEqual(job, fields && { ...job, key, ...fields })),
  }
}
