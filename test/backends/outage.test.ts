import { SqlClient } from "@effect/sql"
import { expect } from "@effect/vitest"
import { Chain, Listener, Store, Supervision, Task } from "chainwarden"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Layer } from "effect"
import { proxy } from "../support/anvil.js"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { redis } from "./redisServer.js"
import { eventually, fresh, range, scenario, shared } from "./support.js"

const abi = ["event Paid(uint256 amount)"] as const
const address = "0x00000000000000000000000000000000000000aa"
const source = { name: "payments", abi, address, fromBlock: 1, backoff: { max: 200 } } as const

/** A chain on which `pay` mines a block with the next of the amounts 0, 1, 2 and so on. */
const payments = Effect.map(TestChain.make(), (chain) => {
  let paid = 0n
  const one = Effect.suspend(() => chain.emit({ address, abi, eventName: "Paid", args: { amount: paid++ } }))
  return {
    layer: Chain.layer({ endpoints: [chain.endpoint] }),
    pay: (count: number) => Effect.replicateEffect(Effect.zipRight(one, chain.mine()), count),
  }
})

/** Starts a tree, and gives a way to run effects in it. */
const running = <A, E, B, E2>(children: Layer.Layer<A, E, any>, services: Layer.Layer<B, E2, any>) =>
  Effect.map(
    Layer.build(children.pipe(Layer.provideMerge(services), Layer.provideMerge(Supervision.layer()))),
    (context) =>
      <X, Y, R>(effect: Effect.Effect<X, Y, R>) =>
        Effect.provide(effect, context) as Effect.Effect<X, Y>,
  )

const healthIs = (wanted: "ok" | "degraded") => eventually(Supervision.health, (health) => health === wanted)
const grows = (list: ReadonlyArray<unknown>, length: number) => eventually(Effect.sync(() => list.length >= length))

interface Server {
  readonly url: string
  readonly port: number
  readonly crash: Effect.Effect<void>
  readonly start: Effect.Effect<void, unknown>
}

type Open = (options: { url: string; prefix: string; timeout?: number }) => Layer.Layer<Store.Store, unknown>

const outages = (server: () => Server, open: Open) => {
  const store = () => open({ url: server().url, prefix: fresh() })

  scenario("a listener pauses, shows it in health, and goes on", function* (log) {
    const chain = yield* payments
    const seen: Array<number> = []
    const handler = (event: { args: { amount: bigint } }) => Effect.sync(() => seen.push(Number(event.args.amount)))
    const inTree = yield* running(Listener.layer({ ...source, handler }), Layer.merge(store(), chain.layer))
    yield* chain.pay(3)
    yield* grows(seen, 3)

    yield* server().crash
    yield* chain.pay(3)
    yield* inTree(healthIs("degraded"))
    expect(seen).toEqual(range(3))

    yield* server().start
    yield* chain.pay(3)
    yield* grows(seen, 9)
    yield* inTree(healthIs("ok"))
    expect(seen).toEqual(range(9))
    expect(log.join()).toContain("Paused until the store is back")
    expect(log.join()).not.toContain(new URL(server().url).password)
  })

  scenario("workers keep the outcomes of running jobs, and go on", function* () {
    const gate = yield* Effect.makeLatch()
    const started: Array<number> = []
    const task = Task.make({
      name: "work",
      concurrency: 3,
      pollInterval: 100,
      handler: (n: number) => Effect.suspend(() => Effect.as(gate.await, started.push(n))),
    })
    const inTree = yield* running(Task.layer(task), store())
    yield* inTree(Task.enqueueAll(task, range(30)))
    yield* grows(started, 3)

    yield* server().crash
    yield* gate.open
    yield* inTree(healthIs("degraded"))
    expect(yield* inTree(Effect.flip(Task.enqueue(task, 99)))).toMatchObject({ reason: "unavailable" })
    expect(started).toHaveLength(3)

    yield* server().start
    yield* inTree(healthIs("ok"))
    yield* inTree(eventually(Task.counts(task), ({ done }) => done === 30))
    expect(started.sort((a, b) => a - b)).toEqual(range(30))
  })

  scenario("another store's jobs are announced, after a restart too", function* () {
    const options = { url: server().url, prefix: fresh() }
    const [here, there] = [yield* running(Layer.empty, open(options)), yield* running(Layer.empty, open(options))]
    const heard: Array<string> = []
    const { jobs } = yield* here(Store.Store)
    yield* jobs.watch("a\0:b", (notice: string) => heard.push(notice))
    const retract = Effect.flatMap(Store.Store, (it) =>
      it.jobs.apply([{ _tag: "Retract", queue: "a\0:b", source: "e" }]),
    )
    const untilHeard = eventually(Effect.map(there(Effect.ignore(retract)), () => heard.splice(0)[0]))
    expect(yield* untilHeard).toBe("retraction")
    yield* server().crash
    yield* server().start
    heard.length = 0
    expect(yield* untilHeard).toBe("retraction")
  })

  scenario("a connection that goes silent is an outage, and is replaced", function* () {
    const link = yield* proxy(server())
    const url = server().url.replace(`:${server().port}`, `:${link.port}`)
    const inTree = yield* running(Layer.empty, open({ url, prefix: fresh(), timeout: 1500 }))
    const it: Store.Service = yield* inTree(Store.Store)
    const commit = it.commit({ name: "a", version: 0, value: "1" })
    yield* link.freeze
    expect(yield* Effect.flip(commit)).toMatchObject({ _tag: "StoreError", reason: "unavailable" })
    const stored = Effect.zipRight(
      Effect.ignore(commit),
      Effect.orElseSucceed(it.list(""), () => []),
    )
    expect(yield* eventually(stored, (records) => records.length > 0)).toEqual([{ name: "a", version: 1, value: "1" }])
  })

  scenario("a store that is down at the start is waited for", function* (log) {
    yield* server().crash
    const opening = yield* Effect.fork(running(Layer.empty, store()))
    yield* grows(log, 1)
    expect(log[0]).toMatch(new RegExp(`at 127.0.0.1:${server().port}: .*ECONNREFUSED`))
    yield* server().start
    expect(yield* (yield* opening)(Task.queues)).toEqual([])
  })
}

describeWith("redis", "an outage of Redis", () => outages(shared(redis()), RedisStore.layer))

describeWith("postgres", "an outage of Postgres", () => {
  const server = shared(postgres())
  outages(server, PgStore.layer)

  for (const onError of ["retry", "skip"] as const) {
    scenario(`a transactional handler that is cut off writes each event once, with onError ${onError}`, function* () {
      const chain = yield* payments
      const url = yield* server().createDatabase
      const [midway, gate] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
      const listener = Listener.layer({
        ...source,
        onError,
        transactional: true,
        handler: ({ args }) =>
          Effect.gen(function* () {
            const sql = yield* SqlClient.SqlClient
            yield* sql`INSERT INTO paid (amount) VALUES (${Number(args.amount)})`
            if (args.amount === 4n) yield* Effect.zipRight(midway.open, gate.await)
            yield* sql`SELECT 1`
          }),
      })
      const inTree = yield* running(listener, Layer.merge(PgStore.layer({ url }), chain.layer))
      const sql: SqlClient.SqlClient = yield* inTree(SqlClient.SqlClient)
      yield* sql`CREATE TABLE paid (id SERIAL, amount INTEGER)`
      yield* chain.pay(6)
      yield* midway.await

      yield* server().stop
      yield* gate.open
      yield* inTree(healthIs("degraded"))
      yield* server().start
      yield* chain.pay(3)
      const amounts = Effect.map(sql`SELECT amount FROM paid ORDER BY id`, (rows) => rows.map((row) => row.amount))
      yield* inTree(healthIs("ok"))
      expect(yield* eventually(amounts, (all) => all.includes(8))).toEqual(range(9))
    })
  }
})
