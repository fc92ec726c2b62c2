/** Runs a test beside a program, on a test chain. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { RootChainCoordinator } from "../chain/coordinator/service.js"
import type { Failure } from "../chain/make.js"
import type { Chain } from "../chain/service.js"
import type { RpcPool } from "../rpc/service.js"
import * as Memory from "../store/memory.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { Roster } from "../task/roster.js"
import * as Settled from "./settled.js"
import * as Tasks from "./tasks.js"
import { nudge } from "./time.js"
import type { Running, TestChain } from "./types.js"

type Following = Chain | RpcPool | RootChainCoordinator
type Provided = Following | Store | Supervision.Supervision

const store: Layer.Layer<Store> = Layer.effect(
  Store,
  Effect.flatMap(Effect.serviceOption(Store), Option.match({ onNone: () => Memory.make, onSome: Effect.succeed })),
)

/** Runs a test once the program has settled. It fails if the tree does. */
export const run = <A, E, R, Out, E2, R2>(
  chain: TestChain,
  following: Layer.Layer<Following, Failure, Supervision.Supervision>,
  program: Layer.Layer<Out, E2, R2>,
  test: (chain: Running) => Effect.Effect<A, E, R>,
): Effect.Effect<A, E | E2 | Failure, Exclude<Exclude<Exclude<R, Scope.Scope>, Out> | R2, Provided>> =>
  Effect.gen(function* () {
    const tasks = yield* Tasks.make
    const ended = yield* Deferred.make<void>()
    const roster = Layer.succeed(Roster, tasks.enlist)
    const services = Layer.mergeAll(following, store, roster).pipe(Layer.provideMerge(Supervision.layer()))
    const testing = Effect.flatMap(Settled.make(chain, tasks), (settled) =>
      Effect.flatMap(settled, () => test({ ...chain, settled })),
    )
    const whole = Effect.raceFirst(Effect.scoped(testing), Effect.zipRight(Supervision.join, Effect.never)).pipe(
      Effect.ensuring(Deferred.succeed(ended, undefined)),
      Effect.provide(program),
      Effect.provide(services),
    )
    // A child fiber lasts until `whole` has closed its Layers, even if the test is interrupted.
    const nudging = yield* Effect.fork(Effect.interruptible(Effect.zipRight(Deferred.await(ended), nudge)))
    return yield* Effect.ensuring(whole, Fiber.interrupt(nudging))
    // The roster is left out of the type, since no program can ask for it.
  }) as Effect.Effect<A, E | E2 | Failure, Exclude<Exclude<Exclude<R, Scope.Scope>, Out> | R2, Provided>>
