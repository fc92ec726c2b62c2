import { expect, it } from "@effect/vitest"
import { Listener, RpcPool, Store, Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import { Effect, Fiber, Option, Random, Schedule, TestClock } from "effect"
import { runInVirtualTime } from "../support/virtualTime.js"
import { abi, address, ask, boot, dead, onChain } from "./support.js"

const SEEDS = Array.from({ length: Number(process.env.SIGNAL_SEEDS ?? 3) }, (_, at) => at + 1)
const PARKED = "listener:plain"

const chance = (share: number) => Effect.map(Random.next, (roll) => roll < share)
const isPoison = (event: any) => event.args.n % 7n === 0n
const isVetoed = (event: any) => event.args.n % 5n === 0n

/** What outlives the processes: the work that was done, and the events that the plain listener holds. */
const makeWorld = () => ({ worked: new Set<string>(), held: new Set<string>(), failures: 0, crashes: 0, calm: false })

/** One process. It dies at a store write of its fate's choosing, just before or just after it, and does nothing more. */
const launch = (chain: any, world: ReturnType<typeof makeWorld>) =>
  Effect.gen(function* () {
    const store = yield* Store.Store
    const life = { over: false, writesLeft: Number.POSITIVE_INFINITY }
    const alive = <A, E>(effect: Effect.Effect<A, E>) =>
      Effect.suspend(() => (life.over ? new Store.StoreError({ reason: "rejected", detail: "killed" }) : effect))
    const fate = Effect.sync(() => {
      life.over ||= life.writesLeft-- <= 0
    })
    const write = (run: any) => (input: any) =>
      Effect.tap(Effect.zipRight(fate, alive(run(input))), () => Effect.zipRight(fate, alive(Effect.void)))
    const mortal = {
      ...store,
      commit: write(store.commit),
      jobs: { ...store.jobs, apply: write(store.jobs.apply), exchange: write(store.jobs.exchange) },
    }
    const flaky = (act: () => unknown, doomed = false) =>
      Effect.gen(function* () {
        if (doomed || (!world.calm && (yield* chance(0.25)))) return yield* Effect.fail(++world.failures)
        yield* alive(Effect.sync(act))
      })
    const task = (name: string, options: object) =>
      Task.make({
        name,
        concurrency: 3,
        lease: "3 seconds",
        maxCrashes: 1000,
        shutdown: 0,
        retry: Schedule.intersect(Schedule.spaced("700 millis"), Schedule.recurs(2)),
        handler: (payload: any, job) =>
          Effect.flatMap(Random.nextIntBetween(0, 1500), (millis) =>
            Effect.delay(
              flaky(() => world.worked.add(`${name}/${job.key}`), "args" in payload && isPoison(payload)),
              millis,
            ),
          ),
        ...options,
      })
    const tasks = [
      task("by-id", { middleware: Task.use(Signal.verified), onRetract: () => Effect.void }),
      task("by-transaction", {
        key: (event: any) => event.transactionHash,
        group: (event: any) => `${event.args.n % 3n}`,
      }),
    ]
    const blocks = task("blocks", { onRetract: () => Effect.void })
    const source = { address, abi, fromBlock: 0, backoff: { max: "1 second" }, shutdown: 0 } as const
    const gate = (admits: (payload: any) => boolean) => (payload: any) =>
      Effect.as(
        flaky(() => {}),
        admits(payload),
      )
    const layers = [
      ...[...tasks, blocks].map(Task.layer),
      Signal.events({ ...source, name: "events", tasks, gate: gate((event) => !isVetoed(event)) }),
      Signal.blocks({
        fromBlock: 0,
        backoff: source.backoff,
        name: "blocks",
        every: 3,
        tasks: [blocks],
        gate: gate(() => true),
      }),
      Listener.layer({
        ...source,
        name: "plain",
        onError: "park",
        handler: (event) =>
          Effect.orElse(
            flaky(() => world.held.add(event.id)),
            () => (life.over ? Effect.never : Effect.fail("no")),
          ),
        onRetract: (event) => flaky(() => world.held.delete(event.id)),
      }),
    ]
    const { stop, context } = yield* Effect.provideService(boot(chain, layers), Store.Store, mortal)
    return { life, stop, pool: yield* Effect.provide(RpcPool.RpcPool, context) }
  })

const jobOf = (queue: string, key: string) => Effect.map(Task.get(queue, key), Option.getOrUndefined)

const simulate = (seed: number, rounds: number) =>
  onChain(function* (chain) {
    const world = makeWorld()
    const everSeen = new Map<string, any>()
    const hashes = new Set<string>()
    let running = yield* launch(chain, world)
    let next = 1
    const pass = (millis: number) =>
      Effect.gen(function* () {
        yield* Effect.sleep(millis)
        if (!running.life.over) return
        world.crashes++
        yield* running.stop
        running = yield* launch(chain, world)
      })

    for (let round = 0; round < rounds; round++) {
      const count = yield* Random.nextIntBetween(0, 4)
      hashes.add((yield* ask(chain, ...Array.from({ length: count }, () => next++))).hash)
      for (const log of yield* chain.logs) everSeen.set(log.id, log)
      if (yield* chance(0.25)) running.life.writesLeft = yield* Random.nextIntBetween(0, 30)
      if (yield* chance(0.1)) yield* chain.drop
      if (yield* chance(0.3)) yield* Task.retry(PARKED, "all")
      yield* pass(yield* Random.nextIntBetween(1, 2500))
      if (round < 5 || !(yield* chance(0.25))) continue
      yield* chain.reorg(yield* Random.nextIntBetween(1, 5), { keepTransactions: yield* chance(0.5) })
      for (const log of yield* chain.logs) everSeen.set(log.id, log)
    }
    world.calm = true
    running.life.writesLeft = Number.POSITIVE_INFINITY
    const isBusy = Effect.map(Effect.flatMap(Task.queues, Effect.forEach(Task.counts)), (all) =>
      all.some((it) => it.waiting + it.running > 0),
    )
    for (let turn = 0; turn < 30 && (turn < 1 || (yield* isBusy)); turn++) {
      yield* Effect.zipRight(pass(8000), Task.retry(PARKED, "all"))
    }

    const canonical = new Map<string, any>((yield* chain.logs).map((log: any) => [log.id, log]))
    const transactions = new Set([...canonical.values()].map((log) => log.transactionHash))
    const judge = (queue: string, key: string, wanted: boolean) =>
      Effect.map(jobOf(queue, key), (job: any) => {
        if (!wanted) return expect(job === undefined || (job.state === "done" && job.retracted), key).toBe(true)
        expect(job, key).toMatchObject({ retracted: false, state: expect.stringMatching(/done|dead/) })
        if (job.state === "done") expect(world.worked, key).toContain(`${queue}/${key}`)
      })
    for (const [id, log] of everSeen) {
      const admitted = !isVetoed({ args: { n: BigInt(log.data) } })
      yield* judge("by-id", id, admitted && canonical.has(id))
      yield* judge("by-transaction", log.transactionHash, admitted && transactions.has(log.transactionHash))
    }
    const due = new Set<string>()
    for (let blockNumber = 0n; blockNumber <= (yield* chain.head).number; blockNumber += 3n) {
      due.add((yield* running.pool.request<any>("eth_getBlockByNumber", [blockNumber, false])).hash)
    }
    for (const hash of new Set([...hashes, ...due])) yield* judge("blocks", hash, due.has(hash))
    for (const queue of yield* Task.queues) expect(yield* Task.counts(queue)).toMatchObject({ waiting: 0, running: 0 })
    expect(yield* dead(PARKED)).toEqual([])
    expect([...world.held].sort()).toEqual([...canonical.keys()].sort())
    expect(Math.min(world.crashes, world.failures, everSeen.size - canonical.size)).toBeGreaterThan(0)
  }).pipe(Effect.withRandom(Random.make(seed)))

it.each(SEEDS)("with failures, reorgs and crashes, canonical jobs end and no orphan's stays (seed %i)", (seed) =>
  runInVirtualTime(simulate(seed, 40)),
)

it.effect("the same holds on TestClock", () =>
  Effect.gen(function* () {
    const fiber = yield* Effect.fork(simulate(1, 14))
    while (fiber.unsafePoll() === null) yield* TestClock.adjust("1 second")
    yield* Fiber.join(fiber)
  }),
)
