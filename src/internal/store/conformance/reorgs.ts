/** Checks of retractions, and a comparison with the memory store on random operations. */
import assert from "node:assert/strict"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Memory from "../memory.js"
import type { Service, StoreError } from "../service.js"
import { type Check, enqueue, gives, type Held, leaseFor, queue, retract, settlement } from "./kit.js"

const from = (source: string, key = "k") => enqueue(key, { source, payload: source })

/** The checks, by name. */
export const checks: Record<string, Check> = {
  "a retraction deletes waiting and dead jobs, and frees their group": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a", { source: "e", group: "g" }), enqueue("b", { group: "g" }))
    yield* kit.apply(enqueue("c", { source: "e", dead: "parked" }), enqueue("d", { source: "e", queue: "other" }))
    yield* kit.apply(retract("e"), retract("unknown"), retract(""))
    yield* kit.has("a", undefined)
    yield* kit.has("c", undefined)
    yield* kit.claimOnly("b")
    assert.equal((yield* kit.store.jobs.counts("other")).waiting, 1)
  }),

  "changes apply in order, and a source may come back": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(from("e"), from("e"), retract("e"), from("f"), retract("f"), from("e"))
    yield* kit.has("k", { state: "waiting", source: "e", payload: "e" })
  }),

  "a running job is orphaned, and its settlement is reconsidered": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(from("e", "a"), from("e", "b"))
    const [a, b] = (yield* kit.claim()) as [Held, Held]
    yield* kit.apply(retract("e"))
    assert.deepEqual((yield* kit.exchange({ renew: [a] })).renewed, [{ key: "a", orphaned: true }])
    yield* gives(kit.settle(a, { applied: "ran" }), true)
    yield* gives(kit.settle(b, { state: "dead" }), true)
    yield* kit.has("a", { state: "waiting", source: null, applied: "ran", due: kit.now() })
    yield* kit.has("b", undefined)
  }),

  "a running orphan is adopted by a new source": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(from("e"))
    const job = yield* kit.claimOnly("k")
    yield* kit.apply(retract("e"), from("f"))
    assert.deepEqual((yield* kit.exchange({ renew: [job] })).renewed, [{ key: "k", orphaned: false }])
    yield* kit.settle(job, { state: "gone" })
    yield* kit.has("k", { state: "waiting", source: "f", payload: "f", revision: 2 })
  }),

  "a finished job is handed out again when orphaned, and when adopted": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(from("e"))
    yield* kit.settle(yield* kit.claimOnly("k"), { applied: "ran" })
    yield* kit.apply(retract("e", 100))
    yield* kit.has("k", { state: "waiting", source: null, applied: "ran", due: kit.now() + 100 })
    yield* kit.apply(from("f"))
    yield* kit.has("k", { state: "waiting", source: "f", applied: "ran", due: kit.now() })
  }),

  "the oldest spare takes over from a retracted source": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(from("e"), from("f"), from("h"), from("g"), from("h"), retract("f"), retract("e"))
    yield* kit.has("k", { state: "waiting", source: "h", payload: "h" })
    yield* kit.settle(yield* kit.claimOnly("k"))
    yield* kit.apply(retract("h"))
    yield* kit.has("k", { state: "done", source: "g" })
    yield* kit.apply(retract("g"))
    yield* kit.has("k", { state: "waiting", source: null })
  }),

  "a job that was also added without a source outlives retractions": Effect.fnUntraced(function* (kit) {
    yield* kit.apply(enqueue("a"), from("e", "a"), from("e", "b"), enqueue("b"), retract("e"))
    yield* kit.has("a", { source: "", payload: "a" })
    yield* kit.has("b", { source: "", payload: "b" })
  }),

  "random operations have the results that they have in memory": Effect.fnUntraced(function* (kit) {
    const model = yield* Memory.make
    const random = Random.make(1)
    const pick = <const A>(...choices: ReadonlyArray<A>) =>
      Effect.map(random.nextIntBetween(0, choices.length), (at) => choices[at] as A)
    const both = <A>(step: number, use: (jobs: Service["jobs"]) => Effect.Effect<A, StoreError>) =>
      Effect.zipWith(use(kit.store.jobs), use(model.jobs), (actual, expected) => {
        assert.deepEqual({ step, result: actual }, { step, result: expected })
        return actual
      })
    const change = Effect.gen(function* () {
      const [source, delay] = [yield* pick(..."stuvw"), yield* pick(0, 0, 700)]
      if (yield* random.nextBoolean) return retract(source, delay)
      const rarely = <A>(value: A) => pick(value, ...Array<undefined>(15).fill(undefined))
      const more = { delay, group: yield* pick("g", "g", "h", undefined), dead: yield* rarely("parked") }
      return { ...from(source, yield* pick(..."abcdefgh")), ...more, ...(yield* rarely({ source: undefined })) }
    })
    const held: Array<Held> = []
    for (let step = 0; step < 400; step++) {
      kit.pass(yield* pick(1, 1, 300, leaseFor / 2))
      const changes = yield* Effect.replicateEffect(change, yield* pick(0, 1, 4))
      yield* both(step, (jobs) => jobs.apply(changes))
      const state = yield* pick("done", "done", "waiting", "dead", "gone")
      const outcome = { state, applied: yield* pick("ran", null), due: kit.now() + (yield* pick(0, 900, 20_000)) }
      const settle = held.splice(0, yield* pick(0, 1, 1)).map((job) => settlement(job, outcome))
      const lease = `random-${step}`
      const request = {
        queue,
        settle,
        renew: held.slice(0, yield* pick(0, 1)),
        claim: yield* pick(0, 1, 3),
        lease,
        leaseFor,
      }
      const { claimed } = yield* both(step, (jobs) => jobs.exchange(request))
      held.push(...claimed.map((job) => ({ ...job, lease })))
      const [key, upkeep] = [yield* pick(..."abcdefgh"), yield* pick("retry", "retry", "purge", "prune")]
      yield* both(step, (jobs) => (upkeep === "prune" ? jobs.prune(queue, 99) : jobs[upkeep](queue, [key])))
      yield* both(step, (jobs) => Effect.all([jobs.get(queue, key), jobs.counts(queue)]))
    }
  }),
}
