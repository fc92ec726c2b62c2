import { MemoryStore, Store, Supervision, Task } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Chunk, Effect, Exit, Layer, Logger, LogLevel, Option, Scope, Stream } from "effect"

export const address = "0x00000000000000000000000000000000000000aa"
export const abi = ["event Asked(uint256 n)"] as const

/** A test on a fresh chain and store, with a silent log. */
export const onChain = (
  test: (chain: TestChain.TestChain) => Generator<any, unknown, any>,
  store: Layer.Layer<Store.Store, unknown> = MemoryStore.layer,
) =>
  Effect.flatMap(TestChain.make(), (chain) => Effect.gen(() => test(chain))).pipe(
    Effect.scoped,
    Effect.provide(store),
    Logger.withMinimumLogLevel(LogLevel.None),
  ) as Effect.Effect<unknown, unknown>

/** Runs Layers under a root of their own, as a process would. */
export const boot = (chain: TestChain.TestChain, layers: ReadonlyArray<Layer.Layer<never, any, any>>, options = {}) =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const stop = Scope.close(scope, Exit.void)
    yield* Effect.addFinalizer(() => stop)
    const context = yield* Layer.mergeAll(Layer.empty, ...layers).pipe(
      Layer.provideMerge(TestChain.layer(chain, options)),
      Layer.provideMerge(Supervision.layer()),
      Layer.buildWithScope(scope),
    )
    const join = Effect.provide(Supervision.join, context)
    yield* Effect.forkScoped(Effect.ignore(join))
    return { stop, join, context }
  })

/** Mines a block with one event for each number. */
export const ask = (chain: TestChain.TestChain, ...numbers: ReadonlyArray<number>) =>
  Effect.zipRight(
    Effect.forEach(numbers, (n) => chain.emit({ address, abi, eventName: "Asked", args: { n: BigInt(n) } })),
    chain.mine(),
  )

/** Waits until an assertion passes. */
export const eventually = <E, R>(check: () => Effect.Effect<unknown, E, R> | undefined) =>
  Effect.gen(function* () {
    const deadline = Date.now() + 60_000
    while (true) {
      const exit = yield* Effect.exit(Effect.suspend(() => check() ?? Effect.void))
      if (Exit.isSuccess(exit) || Date.now() > deadline) return yield* exit
      yield* Effect.promise(() => new Promise((resolve) => setTimeout(resolve, 5)))
    }
  })

/** Waits until a checkpoint is at a height. */
export const checkpointAt = (name: string, height: number) =>
  eventually(() =>
    Effect.flatMap(Store.Store, (store) => store.read(`checkpoint:${name}`)).pipe(
      Effect.filterOrFail(Option.exists(({ value }) => JSON.parse(value).height === height)),
    ),
  )

/** A queue's dead letters. */
export const dead = (queue: Task.Queue) => Effect.map(Stream.runCollect(Task.deadLetters(queue)), Chunk.toArray)
