import { afterAll, beforeAll } from "@effect/vitest"
import { Chain, Listener, Supervision } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import * as PgStore from "chainwarden/PgStore"
import * as TestChain from "chainwarden/TestChain"
import { Deferred, Effect, Exit, Fiber, Layer, Logger, Random, Schedule, Scope } from "effect"
import { postgres } from "../../examples/support/postgres.js"

const abi = ["event Paid(uint256 amount)"]
const address = "0x00000000000000000000000000000000000000aa"

/** Selects the payments, from the first block on. */
export const payments = { address, abi, fromBlock: 0 }

/** One Postgres for a suite. */
export const sharedServer = () => {
  const scope = Effect.runSync(Scope.make())
  const shared = { server: undefined }
  beforeAll(async () => {
    shared.server = await Effect.runPromise(Scope.extend(postgres(), scope))
  })
  afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return shared
}

/** Waits until a function or an Effect gives something truthy. */
export const until = (test) =>
  Effect.repeat(Effect.isEffect(test) ? test : Effect.sync(test), {
    until: Boolean,
    schedule: Schedule.passthrough(Schedule.spaced("25 millis")),
  })

/** A database and a chain, on which programs run as processes would: they share nothing else. */
export const world = (server, storeAt = (url) => PgStore.layer({ url })) =>
  Effect.gen(function* () {
    const url = yield* server.createDatabase
    const chain = yield* TestChain.make()
    yield* chain.mine(3)
    const logs = []
    const logger = Logger.replace(
      Logger.defaultLogger,
      Logger.make(({ message }) => void logs.push(String(message))),
    )

    const start = (name, program, options = {}) =>
      Effect.gen(function* () {
        const node = yield* chain.node({ name })
        const services = yield* Deferred.make()
        const fiber = yield* Layer.effectDiscard(Effect.intoDeferred(Effect.context(), services)).pipe(
          Layer.provide(program),
          Layer.provide([
            Cluster.layer({ name, pollInterval: "50 millis", ...options }),
            Chain.layer({ endpoints: [node.endpoint], pollInterval: "100 millis" }),
          ]),
          Layer.provide(storeAt(url)),
          Supervision.launch,
          Effect.withRandom(Random.make(name)),
          Effect.provide(logger),
          Effect.forkScoped,
        )
        const ask = (effect) =>
          Effect.raceFirst(Deferred.await(services), Fiber.join(fiber)).pipe(
            Effect.flatMap((context) => Effect.provide(effect, context)),
          )
        const active = Effect.map(ask(Cluster.status), ({ singletons }) =>
          singletons.filter(({ state }) => state === "active").map((one) => one.name),
        )
        return { name, node, fiber, ask, active }
      })

    const pay = (amount) =>
      Effect.zipRight(chain.emit({ address, abi, eventName: "Paid", args: { amount: BigInt(amount) } }), chain.mine())
    return { url, chain, logs, start, pay }
  })

/** Waits until each of `count` singletons is active once, and every process has some. Gives each one's owner. */
export const spread = (processes, count) =>
  until(
    Effect.map(
      Effect.forEach(processes, (one) => one.active),
      (lists) => {
        const owners = new Map(lists.flatMap((names, at) => names.map((name) => [name, processes[at]])))
        const isSpread = lists.flat().length === count && owners.size === count && lists.every((one) => one.length > 0)
        return isSpread && owners
      },
    ),
  )

/** A listener of payments, as a singleton of the same name, that notes "name+amount" and "name-amount". */
export const listener = (name, notes, more = {}, before = Effect.void) =>
  Listener.layer({
    name,
    ...payments,
    handler: ({ args }) => Effect.sync(() => notes.push(`${name}+${args.amount}`)),
    onRetract: ({ args }) => Effect.sync(() => notes.push(`${name}-${args.amount}`)),
    ...more,
  }).pipe(Layer.provide(Layer.effectDiscard(before)), Cluster.singleton(name))
