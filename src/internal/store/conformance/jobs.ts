/** Checks of queues: order, leases, groups, lifetimes and dead letters. */
import assert from "node:assert/strict"
import * as Effect from "effect/Effect"
import { awkward, type Check, enqueue, gives, type Held, leaseFor, queue, retract, settlement } from "./kit.js"

/** The checks, by name. */
export const checks: Record<string, Check> = {
  "jobs are claimed by due time, then by arrival": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("late", { delay: 500 }), enqueue("c"), enqueue("a"), enqueue("b"))
    yield* gives(kit.claimKeys(2), ["c", "a"])
    const { claimed, nextDue } = yield* kit.exchange({ claim: 2 })
    assert.deepEqual([claimed.map((job) => job.key), nextDue], [["b"], kit.now() + 500])
    kit.pass(499)
    yield* gives(kit.claimKeys(), [])
    kit.pass(1)
    yield* gives(kit.claimKeys(), ["late"])
  }),

  "a key is taken in its own queue, until its done job is forgotten": Effect.fnUntraced(function* (kit) {
    const { jobs } = kit.store
    yield* kit.apply(enqueue("a"), enqueue("a", { payload: "second" }), enqueue("a", { queue: "other" }))
    yield* gives(jobs.queues, ["other", queue])
    yield* kit.settle(yield* kit.claimOnly("a"), { due: kit.now() + 1000 })
    yield* kit.apply(enqueue("a", { payload: "third" }))
    yield* kit.has("a", { state: "done", payload: "a" })
    kit.pass(1000)
    yield* kit.apply(enqueue("a", { payload: "fourth" }))
    yield* kit.has("a", { state: "waiting", payload: "fourth", applied: null })
  }),

  "an ended lease is claimed first, and its old holder is fenced": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a"))
    const first = yield* kit.claimOnly("a")
    kit.pass(leaseFor - 1)
    yield* gives(kit.claimKeys(), [])
    yield* kit.apply(enqueue("b"))
    kit.pass(1)
    const [second] = yield* kit.claim(1)
    assert.deepEqual([second?.key, second?.lapses], ["a", 1])
    assert.deepEqual((yield* kit.exchange({ renew: [first] })).renewed, [])
    yield* gives(kit.settle(first), false)
    yield* gives(kit.settle(second as Held), true)
    yield* gives(kit.settle(second as Held, { state: "dead" }), false)
    yield* kit.has("a", { state: "done", lapses: 0 })
  }),

  "a renewal extends a lease, even a late one": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a"))
    const job = yield* kit.claimOnly("a")
    kit.pass(leaseFor + 1)
    const expected = {
      refused: [],
      renewed: [{ key: "a", orphaned: false }],
      claimed: [],
      nextDue: kit.now() + leaseFor,
    }
    yield* gives(kit.exchange({ renew: [job], claim: 1 }), expected)
  }),

  "a settlement keeps the worker's progress": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a"))
    const progress = { failures: 3, failedAt: kit.now(), error: "no\0pe", applied: "\ud800", due: kit.now() + 50.5 }
    yield* kit.settle(yield* kit.claimOnly("a"), { state: "waiting", ...progress })
    yield* kit.has("a", { state: "waiting", ...progress })
    kit.pass(51)
    yield* kit.settle(yield* kit.claimOnly("a"), { state: "gone" })
    yield* kit.has("a", undefined)
    yield* gives(kit.store.jobs.queues, [])
  }),

  "a group runs one job at a time, in order, through retries": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a", { group: "g", delay: 10 }), ...["b", "c"].map((key) => enqueue(key, { group: "g" })))
    yield* kit.apply(enqueue("x", { group: "h" }))
    yield* kit.claimOnly("x")
    kit.pass(10)
    yield* kit.settle(yield* kit.claimOnly("a"), { state: "waiting", due: kit.now() + 10 })
    yield* gives(kit.claimKeys(), [])
    yield* gives(kit.store.jobs.counts(queue), { waiting: 3, running: 1, done: 0, dead: 0 })
    kit.pass(10)
    yield* kit.settle(yield* kit.claimOnly("a"), { state: "dead" })
    const b = yield* kit.claimOnly("b")
    yield* kit.store.jobs.retry(queue, ["a"])
    const { claimed } = yield* kit.exchange({ settle: [settlement(b)], claim: 9 })
    assert.deepEqual(
      claimed.map((job) => job.key),
      ["c"],
    )
  }),

  "workers and producers that race lose and repeat nothing": Effect.fnUntraced(function* (kit) {
    const keys = Array.from({ length: 120 }, (_, at) => String(at))
    const groupOf = (key: string) => (Number(key) % 3 === 0 ? undefined : `g${Number(key) % 3}`)
    const seen: Array<string> = []
    const produce = Effect.forEach(keys, (key) => kit.apply(enqueue(key, { group: groupOf(key) })))
    const work = Effect.gen(function* () {
      for (let turn = 0; seen.length < keys.length && turn < 5000; turn++) {
        const jobs = yield* kit.claim(3)
        seen.push(...jobs.map((job) => job.key))
        yield* jobs.length === 0 ? Effect.sleep(2) : kit.exchange({ settle: jobs.map((job) => settlement(job)) })
      }
    })
    yield* Effect.all([produce, produce, work, work, work], { concurrency: "unbounded" })
    assert.deepEqual([...seen].sort(), [...keys].sort())
    const inGroup = (key: string) => groupOf(key) === "g1"
    assert.deepEqual(seen.filter(inGroup), keys.filter(inGroup))
  }),

  "dead letters are listed by page, retried and purged": Effect.fnUntraced(function* (kit) {
    const { jobs } = kit.store
    yield* kit.apply(...["c", "a", "b"].map((key) => enqueue(key, { dead: "parked" })), enqueue("live"))
    const first = yield* jobs.dead(queue, { limit: 2 })
    const second = yield* jobs.dead(queue, { limit: 2, after: first.next })
    assert.deepEqual(
      [...first.jobs, ...second.jobs].map((job) => job.key + job.error),
      ["cparked", "aparked", "bparked"],
    )
    assert.equal(second.next, undefined)
    yield* gives(jobs.retry(queue, ["a", "a", "live", "unknown"]), 1)
    yield* gives(jobs.purge(queue, ["a", "b", "live"]), 1)
    yield* kit.has("a", { state: "waiting", error: null })
    yield* gives(jobs.counts(queue), { waiting: 2, running: 0, done: 0, dead: 1 })
  }),

  "pruning takes only done jobs whose time is up, with their spares": Effect.fnUntraced(function* (kit) {
    const { jobs } = kit.store
    yield* kit.apply(...["a", "b", "c"].map((key) => enqueue(key, { source: key })), enqueue("a", { source: "spare" }))
    for (const job of yield* kit.claim()) yield* kit.settle(job, { due: kit.now() + (job.key === "c" ? 99 : 10) })
    yield* kit.apply(enqueue("waiting"), enqueue("dead", { dead: "" }))
    kit.pass(10)
    yield* gives(Effect.replicateEffect(jobs.prune(queue, 1), 3), [1, 1, 0])
    yield* gives(jobs.counts(queue), { waiting: 1, running: 0, done: 1, dead: 1 })
    yield* kit.apply(enqueue("a", { source: "new" }), retract("new"))
    yield* kit.has("a", undefined)
  }),

  "any string is a queue, a key, a group, a source and a payload": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(...awkward.map((text) => enqueue(text, { group: text, source: `${text}!` })))
    const jobs = yield* kit.claim()
    assert.deepEqual(
      jobs.map((job) => [job.key, job.payload, job.group, job.source]),
      awkward.map((text) => [text, text, text, `${text}!`]),
    )
    assert.deepEqual((yield* kit.exchange({ settle: jobs.map((job) => settlement(job)) })).refused, [])
    yield* kit.apply(...awkward.map((text) => enqueue("a", { queue: text })))
    yield* gives(kit.store.jobs.queues, [...awkward, queue].sort())
  }),
}
