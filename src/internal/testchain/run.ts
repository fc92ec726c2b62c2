/** Runs a test beside a program, on a test chain. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { RootChainCoordinator } from "../chain/coordinator/service.js"
import type { Failure } from "../chain/make.js"
import type { Chain } from "../chain/service.js"
import { PREFIX } from "../pipeline/format.js"
import type { RpcPool } from "../rpc/service.js"
import { OptionError } from "../shared/options.js"
import * as Memory from "../store/memory.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { TaskRegistry } from "../task/layer.js"
import { hastened, makeSettled, makeTasks } from "./settled.js"
import type { Running, TestChain } from "./types.js"

/** What `run` provides to a program and its test. */
export type Provided = Chain | RpcPool | RootChainCoordinator | Store | Supervision.Supervision

const NO_LAYER = "The program must be a Layer, such as Listener.layer(options) or Task.layer(task)."
const NO_EFFECT = "The test must return an Effect. Write it with Effect.gen, and not as an async function."

const store: Layer.Layer<Store> = Layer.effect(
  Store,
  Effect.flatMap(Effect.serviceOption(Store), Option.match({ onNone: () => Memory.make, onSome: Effect.succeed })),
)

/** Runs a test once the program has settled. It fails if the tree does. */
export const beside = <A, E, R, Out, E2, R2>(
  chain: TestChain,
  following: Layer.Layer<Chain | RpcPool | RootChainCoordinator, Failure, Supervision.Supervision>,
  program: Layer.Layer<Out, E2, R2>,
  test: (chain: Running) => Effect.Effect<A, E, R>,
): Effect.Effect<A, E | E2 | Failure, Exclude<Exclude<Exclude<R, Scope.Scope>, Out> | R2, Provided>> =>
  Effect.gen(function* () {
    if (!Layer.isLayer(program)) return yield* Effect.dieMessage(NO_LAYER)
    const tasks = yield* makeTasks
    let hasEnded = false
    const taskRegistry = Layer.succeed(TaskRegistry, tasks.register)
    const services = Layer.mergeAll(following, store, taskRegistry).pipe(Layer.provideMerge(Supervision.layer()))
    const testing = Effect.gen(function* () {
      const settled = yield* makeSettled(chain, tasks)
      yield* settled
      const body = test({ ...chain, settled })
      return yield* Effect.isEffect(body) ? body : Effect.dieMessage(NO_EFFECT)
    })
    const end = Effect.sync(() => {
      hasEnded = true
    })
    const ending = Effect.scoped(Effect.ensuring(testing, end))
    return yield* Effect.raceFirst(ending, Effect.zipRight(Supervision.join, Effect.never)).pipe(
      Effect.provide(program),
      Effect.provide(services),
      Effect.withClock(hastened(yield* Effect.clock, () => hasEnded)),
    )
    // The task registry is left out of the type, since no program can ask for it.
  }) as Effect.Effect<A, E | E2 | Failure, Exclude<Exclude<Exclude<R, Scope.Scope>, Out> | R2, Provided>>

/** A stored checkpoint would be ahead of a new chain, and its listener would wait for ever. */
export const checkUnused: Effect.Effect<void> = Effect.gen(function* () {
  const ambient = yield* Effect.serviceOption(Store)
  if (Option.isNone(ambient) || (yield* Effect.orDie(ambient.value.list(PREFIX))).length === 0) return
  const problem = "the store has checkpoints of an earlier run. Give both runs one chain, from TestChain.make."
  return yield* Effect.die(new OptionError({ option: "chain", problem }))
})
