import { describe, expect, it } from "@effect/vitest"
import { Chain, MemoryStore, Store, Supervision, Transactor } from "chainwarden"
import { Effect, Exit, Fiber, Layer, Logger, Metric, Option, Redacted, Scope } from "effect"
import { accountOf, addressOf } from "../simulation/sender/accounts.js"
import { ETHER, makeChain } from "../simulation/sender/chain.js"
import { makeNode } from "../simulation/sender/node.js"
import { anvil } from "../support/anvil.js"
import { runInVirtualTime } from "../support/virtualTime.js"
import { alice, base, bob, deployShop, quick } from "./support.js"

const to = `0x${"ee".repeat(20)}`
/** The blocks of a little over a minute, which is how often an idle chain asks what is finalized. */
const UNTIL_FINAL = 35
const [a, b, c, deposit, other] = [0, 1, 2, 10, 11].map(addressOf)

/** A chain on which the accounts 0 to 49 are funded, unless `poor`, with one store for all the pools that start on it. */
const makeWorld = (poor: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    const numbers = new Map(Array.from({ length: 50 }, (_, number) => [addressOf(number), number]))
    const funded = [...numbers.keys()].filter((address) => !poor.includes(address))
    const chain = makeChain(
      funded.map((address) => [address, ETHER]),
      4,
    )
    const quiet = { roll: undefined, strikes: () => false, trace: () => {}, tells: false }
    const node = makeNode({ name: "node" }, { chain, clock: yield* Effect.clock, ...quiet })
    const memory = yield* Effect.provide(Store.Store, MemoryStore.layer)
    const lookups: Array<string> = []
    const account = (number: number, before?: () => Promise<void>) => accountOf(number, chain, before)
    const findAccount = (address: string) =>
      Effect.sync(() => {
        lookups.push(address)
        return (numbers.get(address) ?? 0) >= 10 ? account(numbers.get(address)) : undefined
      })

    const run = (sender, store = memory) =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        const endpoints = [node.endpointFor({ diesNow: () => false })]
        const services = Layer.merge(
          Chain.layer({ endpoints, reorgWindow: 4, tipDepth: 2 }),
          Layer.succeed(Store.Store, store),
        )
        const layer = sender.pipe(Layer.provide(services), Layer.provideMerge(Supervision.layer()))
        const context = yield* Layer.buildWithScope(layer, scope)
        const service: Transactor.Service = yield* Effect.provide(Transactor.Transactor, context)
        const children = Effect.provide(
          Effect.map(Supervision.tree, (tree) => tree.children),
          context,
        )
        return { ...service, children, stop: Scope.close(scope, Exit.void) }
      })

    return {
      node,
      memory,
      lookups,
      account,
      run,
      start: (hot: ReadonlyArray<number>, options: Partial<Transactor.PoolOptions> = {}, store = memory) =>
        run(Transactor.layerPool({ accounts: hot.map((number) => account(number)), findAccount, ...options }), store),
      mine: (blocks = 1, takes = (_tx) => true) =>
        Effect.gen(function* () {
          for (let block = 0; block < blocks; block++) {
            yield* Effect.sleep(1000)
            chain.mine(node.mempool.all().filter(takes))
            node.follow()
            yield* Effect.sleep(1000)
          }
        }),
      payers: () => chain.mined().map(({ tx }) => tx.from),
    }
  })

type World = Effect.Effect.Success<ReturnType<typeof makeWorld>>

const test = (name: string, body: (world: World) => Generator<any, void, any>, poor: ReadonlyArray<string> = []) =>
  it(name, () =>
    runInVirtualTime(
      Effect.flatMap(makeWorld(poor), (world) => Effect.gen(() => body(world))).pipe(
        Effect.provide(Logger.remove(Logger.defaultLogger)),
      ),
    ),
  )

const sendMany = (pool, count: number, prefix = "k") =>
  Effect.all(
    Array.from({ length: count }, (_, at) => pool.send({ to, value: 1n, key: `${prefix}${at}` })),
    { concurrency: "unbounded" },
  ).pipe(Effect.map((handles: Array<Transactor.Handle>) => handles.map(({ from }) => from)))

describe("hot accounts", () => {
  test("share the sends evenly", function* ({ start, mine, payers }) {
    const pool = yield* start([0, 1, 2])
    yield* sendMany(pool, 30)
    expect(yield* pool.status).toMatchObject({ name: "pool", address: a, pending: 30 })
    yield* mine()
    expect([a, b, c].map((one) => payers().filter((payer) => payer === one).length)).toEqual([10, 10, 10])
  })

  test(
    "are passed over when poor or unable to sign, and a send fails only if all are",
    function* ({ start, account }) {
      const broken = account(1, () => Promise.reject(new Error("away")))
      const pool = yield* start([], { accounts: [account(0), broken, account(2)] })
      expect(new Set(yield* sendMany(pool, 6))).toEqual(new Set([c]))
      const refused = yield* Effect.flip(pool.send({ to, value: 2n * ETHER, key: "large" }))
      expect(refused).toMatchObject({ reason: "insufficient-balance" })
      expect(yield* pool.find("large")).toEqual(Option.none())
    },
    [a],
  )

  test("are passed over when stuck", function* ({ start, mine }) {
    const pool = yield* start([0, 1], { resendAfter: 2000 })
    yield* sendMany(pool, 2)
    yield* mine(1, (tx) => tx.from !== a)
    yield* pool.send({ to })
    yield* mine(4, (tx) => tx.from !== a)
    expect(new Set(yield* sendMany(pool, 6, "later"))).toEqual(new Set([b]))
  })
})

describe("a key", () => {
  test("is sent once by concurrent sends, and after a restart with other accounts", function* (world) {
    const first = yield* world.start([0, 1])
    const send = (pool) => pool.send({ to, value: 1n, key: "once" })
    const handles = yield* Effect.all(Array(5).fill(send(first)), { concurrency: "unbounded" })
    yield* first.stop
    const second = yield* world.start([2, 1, 0])
    for (const handle of [...handles, yield* send(second)]) expect(handle).toMatchObject({ from: a, nonce: 0 })
    yield* world.mine(2)
    expect(Option.getOrThrow(yield* second.find("once"))).toMatchObject({ from: a })
    expect(world.payers()).toEqual([a])
  })

  test("is refused while its account is gone, and the pool shows that a transaction waits", function* (world) {
    const first = yield* world.start([0, 1])
    yield* first.send({ to, key: "once" })
    yield* first.stop
    const second = yield* world.start([1])
    const refused = yield* Effect.flip(second.send({ to, key: "once" }))
    expect(refused).toMatchObject({ reason: "unknown-sender", account: a })
    expect(refused.message).toMatch(/"once" went to this account.*Put it in "accounts"/)
    yield* world.mine()
    expect(JSON.stringify((yield* second.children).find(({ name }) => name === "pool:pool"))).toContain(`of ${a} wait`)
    expect(world.payers()).not.toContain(b)
  })

  test("that an account had before it joined stays with it, also once it has left", function* (world) {
    const single = yield* world.run(Transactor.layer({ account: world.account(1) }))
    yield* sendMany(single, 2)
    yield* single.stop
    const pool = yield* world.start([0, 1])
    expect(yield* pool.send({ to, key: "k0" })).toMatchObject({ from: b, nonce: 0 })
    yield* world.mine()
    yield* pool.stop
    const without = yield* world.start([0])
    expect(yield* Effect.flip(without.send({ to, key: "k1" }))).toMatchObject({ reason: "unknown-sender", account: b })
  })

  test("stays with an account whose commit is in doubt", function* ({ start, memory, mine, payers }) {
    const commit = (write) =>
      write.name.endsWith(a) && write.put?.length ? Effect.delay(memory.commit(write), 7000) : memory.commit(write)
    const pool = yield* start([0, 1], { timeout: 5000 }, { ...memory, commit })
    expect(yield* Effect.flip(pool.send({ to, key: "once" }))).toMatchObject({ reason: "outcome-unknown", account: a })
    expect(yield* pool.send({ to, key: "once" })).toMatchObject({ from: a, nonce: 0 })
    yield* mine(2)
    expect(payers()).toEqual([a])
  })

  test("is paid once though a second process, with other accounts, takes over during the signing", function* (world) {
    const clock: any = yield* Effect.clock
    const first = yield* world.start([], { accounts: [world.account(0, () => clock.wait(900))] })
    const slow = yield* Effect.fork(Effect.flip(first.send({ to, key: "once" })))
    yield* Effect.sleep(200)
    const second = yield* world.start([1, 0])
    yield* second.send({ to, key: "once" })
    expect(yield* Fiber.join(slow)).toMatchObject({ reason: "outcome-unknown" })
    expect(yield* Effect.flip(first.send({ to, key: "new" }))).toMatchObject({ reason: "not-running" })
    yield* world.mine(2)
    expect(world.payers()).toHaveLength(1)
  })

  test("is sent anew from the same account by `retryFailed`", function* ({ start, mine, payers }) {
    const pool = yield* start([0, 1])
    const send = pool.send({ to, value: 1n, key: "again", retryFailed: true })
    yield* (yield* send).cancel
    yield* mine(UNTIL_FINAL)
    expect(yield* send).toMatchObject({ from: a, nonce: 1 })
    yield* mine()
    expect(yield* send).toMatchObject({ from: a, nonce: 1 })
    expect(payers()).toEqual([a, a])
  })

  test("is forgotten after `keepDone`, and never while its transaction is open", function* ({ start, mine, memory }) {
    const pool = yield* start([0], { keepDone: 1000, pollInterval: 30_000, resendAfter: "1 day" })
    yield* pool.send({ to, key: "hot" })
    yield* pool.send({ to, key: "swept", from: deposit })
    yield* pool.send({ to, key: "open", from: other })
    yield* mine(UNTIL_FINAL, (tx) => tx.from !== other)
    yield* Effect.sleep("61 minutes")
    const keys = (yield* memory.entries("pool:31337:pool")).map(({ key }) => key)
    expect(keys).toEqual([`a:${a}`, `a:${other}`, "k:open"])
  })
})

describe("a named account", () => {
  test("leaves no child or series behind once it is idle, and still answers for its key", function* (world) {
    const pool = yield* world.start([], { name: "deposits" })
    const addresses = Array.from({ length: 20 }, (_, at) => addressOf(30 + at))
    const sweep = (from) => pool.send({ to, from, value: 1n, key: `sweep-${from}` })
    yield* Effect.forEach(addresses, sweep, { concurrency: "unbounded" })
    const series = Effect.map(Metric.snapshot, (all) =>
      all.map(
        ({ metricKey, metricState }: any) =>
          `${metricKey.name} ${metricKey.tags.map(({ value }) => value)} ${metricState.value}`,
      ),
    )
    expect(yield* series).toContain("chainwarden_transactor_pending deposits 20")
    yield* world.mine(UNTIL_FINAL)
    expect(world.payers().toSorted()).toEqual(addresses.toSorted())
    expect((yield* pool.children).filter(({ name }) => name.startsWith("transactor:"))).toEqual([])
    expect((yield* series).filter((line) => addresses.some((one) => line.includes(one)))).toEqual([])
    const again = yield* sweep(addresses[0])
    expect(yield* again.await).toMatchObject({ from: addresses[0], status: "success" })
    yield* world.mine()
    expect(world.payers()).toHaveLength(20)
  })

  test("resumes after a restart if it has an open transaction, and only then", function* (world) {
    const first = yield* world.start([0])
    yield* first.send({ to, from: other })
    yield* world.mine(UNTIL_FINAL)
    yield* first.send({ to, from: deposit })
    yield* first.stop
    world.node.mempool.sweep(() => true)
    world.lookups.length = 0
    yield* world.start([0])
    yield* world.mine(2)
    expect(world.payers()).toEqual([other, deposit])
    expect(world.lookups).toEqual([deposit])
  })

  test("is refused unless the lookup gives its own signer", function* ({ start, account, node }) {
    const secret = "ab".repeat(32)
    const answers = [
      [Effect.succeed(account(11)), "unknown-sender", `another account, ${other}`],
      [Effect.succeed(undefined), "unknown-sender", "the pool lacks it"],
      [Effect.succeed(secret), "unknown-sender", "nothing that signs"],
      [Effect.fail(new Error(`no row for ${secret}`)), "signing-failed", "no row for"],
      [Effect.never, "timeout", "did not answer"],
    ] as const
    for (const [answer, reason, words] of answers) {
      const pool = yield* start([0], { findAccount: () => answer as never })
      const refused = yield* Effect.flip(pool.send({ to, from: deposit }))
      expect(refused).toMatchObject({ reason, message: expect.stringContaining(words) })
      expect(refused.message).not.toContain(secret)
      yield* pool.stop
    }
    expect(node.mempool.all()).toEqual([])
  })
})

test("bad options are refused by name", function* ({ start, run, account }) {
  const option = (effect) => Effect.map(Effect.flip(effect), (error: any) => error.option)
  expect(yield* option(start([0, 0]))).toBe("accounts[1]")
  expect(yield* option(start([], { findAccount: undefined }))).toBe("accounts")
  expect(yield* option(start([], { accounts: [Redacted.make("short")] }))).toBe("accounts[0]")
  expect(yield* option(start([0], { feecap: 1n } as never))).toBe("feecap")
  const pool = yield* start([0])
  yield* pool.send({ to, from: deposit, key: "sweep" })
  expect(yield* option(pool.send({ to, from: other, key: "sweep" }))).toBe("from")
  expect(yield* option(pool.send({ to, from: "0x12" }))).toBe("from")
  expect(yield* option(pool.send({ to, nonce: 0 }))).toBe("nonce")
  const single = yield* run(Transactor.layer({ account: account(1) }))
  expect(yield* option(single.send({ to, from: a }))).toBe("from")
  expect(yield* single.send({ to, from: b })).toMatchObject({ from: b })
})

it.scopedLive("a contract sends through a pool on a real node", () =>
  Effect.gen(function* () {
    const { account, ...options } = quick
    const findAccount = () => Effect.succeed(Redacted.make(bob.privateKey))
    const pool = Transactor.layerPool({ ...options, accounts: [account], findAccount })
    const hits = Effect.gen(function* () {
      const shop = yield* deployShop
      const receipts = yield* Effect.forEach([undefined, bob.checksummed], (from) =>
        Effect.flatMap(shop.send("hit", [1n], { from, key: `hit-${from}` }), (handle) => handle.await),
      )
      expect(receipts.map(({ from, events }) => [from, events.length])).toEqual([
        [alice.address, 1],
        [bob.address, 1],
      ])
    })
    yield* Effect.provide(hits, Layer.provideMerge(pool, base((yield* anvil()).ws)))
  }),
)
