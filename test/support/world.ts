/** A test chain, a store, and a program on both, all on TestClock. */
import { MemoryStore, Store, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Cause, Deferred, Effect, Exit, Fiber, Layer, Logger, Option, TestClock } from "effect"

export const abi = [
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "event Created(address indexed child)",
] as const
export const addressOf = (n) => `0x${n.toString(16).padStart(40, "0")}`
export const [TOKEN, OTHER, FACTORY, ALICE, BOB] = [0xa1, 0xa2, 0xfa, 1, 2].map(addressOf)
export const transfers = { address: TOKEN, abi, events: ["Transfer"], fromBlock: 1 } as const

export const transferLog = (value, address = TOKEN, to = BOB) =>
  TestChain.log({ address, abi, eventName: "Transfer", args: { from: ALICE, to, value: BigInt(value) } })

/** Moves the clock on until a condition holds, and fails if it does not within a few minutes. */
export const eventually = (condition) =>
  Effect.gen(function* () {
    for (let step = 0; step < 300; step++) {
      const holds = condition()
      if (Effect.isEffect(holds) ? yield* holds : holds) return
      yield* TestClock.adjust(step < 5 ? 10 : step < 30 ? 100 : 1000)
    }
    return yield* Effect.dieMessage(`Never true: ${condition}`)
  })

/** Runs an Effect to its end while the clock moves. */
export const finish = (effect) =>
  Effect.flatMap(Effect.fork(effect), (fiber) =>
    Effect.zipRight(
      eventually(() => fiber.unsafePoll() !== null),
      Fiber.join(fiber),
    ),
  )

/** Handlers that note each value, and each retracted one with a minus. */
export const recorder = (seen = []) => ({
  seen,
  handlers: {
    handler: (event) => Effect.sync(() => seen.push(Number(event.args.value))),
    onRetract: (event) => Effect.sync(() => seen.push(-Number(event.args.value))),
  },
  has: (count) => eventually(() => seen.length >= count),
})

export const makeWorld = (options = {}) =>
  Effect.gen(function* () {
    const chain = yield* TestChain.make(options)
    const store = yield* Effect.provide(Store.Store, MemoryStore.layer)
    const logs = []
    const logger = Logger.replace(
      Logger.defaultLogger,
      Logger.make(({ message }) => logs.push(String(message))),
    )

    /** Launches a program. `use` runs an Effect with its services. */
    const launch = (layer = Layer.empty, { store: own = store, ...chainOptions } = {}) =>
      Effect.gen(function* () {
        const context = yield* Deferred.make()
        const fiber = yield* Layer.effectDiscard(Effect.intoDeferred(Effect.context(), context)).pipe(
          Layer.provide(layer),
          Layer.provide([TestChain.layer(chain, chainOptions), Layer.succeed(Store.Store, own)]),
          Supervision.launch,
          Effect.provide(logger),
          Effect.forkScoped,
        )
        const stop = finish(Fiber.interrupt(fiber))
        yield* Effect.addFinalizer(() => Effect.interruptible(stop))
        const use = (effect) =>
          Effect.flatMap(Deferred.await(context), (all) => Effect.provide(Effect.provide(effect, all), logger))
        return {
          stop,
          use,
          run: (effect) => finish(use(effect)),
          failure: Effect.map(finish(Fiber.await(fiber)), (exit) =>
            Exit.isFailure(exit) ? Cause.squash(exit.cause) : undefined,
          ),
          isRunning: () => fiber.unsafePoll() === null,
        }
      })

    return {
      chain,
      store,
      logs,
      launch,
      node: yield* chain.node(),
      /** Mines one block with a transfer of each value. */
      block: (...values) =>
        Effect.zipRight(
          Effect.forEach(values, (value) => chain.emit(transferLog(value))),
          chain.mine(),
        ),
      checkpoint: (name) =>
        Effect.map(store.read(`checkpoint:${name}`), (stored) =>
          JSON.parse(Option.getOrUndefined(stored)?.value ?? "{}"),
        ),
      hasLogged: (pattern) => logs.some((line) => pattern.test(line)),
    }
  })

/** A hook that touches eth_getLogs alone. */
export const onLogs = (answer) => (call, next) =>
  call.method === "eth_getLogs" ? answer(call.params[0], next) : next()

/** A hook that changes every list of logs. */
export const mapLogs = (change) =>
  onLogs((filter, next) =>
    Effect.map(next(), (reply) => (reply.result ? { result: change(reply.result, filter) } : reply)),
  )

export const refusal = (code, message) => Effect.succeed({ error: { code, message } })
export const spanOf = (filter) => (filter.blockHash ? 1 : Number(filter.toBlock) - Number(filter.fromBlock) + 1)
export const upTo = (count) => Array.from({ length: count }, (_, at) => at + 1)
