/** Runs a test beside a program, on a test chain. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { hashAt } from "../chain/core.js"
import { Chain } from "../chain/service.js"
import * as Supervision from "../supervision/api.js"
import * as Watch from "../watch.js"
import type { Running, TestChain } from "./types.js"

const failingHandlers = (node: Supervision.Node): ReadonlyArray<Supervision.Node> =>
  node.name === "handler" && node.state === "restarting" ? [node] : node.children.flatMap(failingHandlers)

/** Dies once a handler waits for a retry. Under TestClock that wait would never end, and nothing would say why. */
const handlerFailure: Effect.Effect<Effect.Effect<never>, never, Supervision.Supervision | Scope.Scope> = Effect.gen(
  function* () {
    const context = yield* Effect.context<Supervision.Supervision>()
    const changes = yield* Stream.toQueue(Supervision.events, { strategy: "sliding", capacity: 1 })
    const look = Effect.flatMap(Effect.provide(Supervision.tree, context), (tree) => {
      const [failing] = failingHandlers(tree)
      return failing ? Effect.dieMessage(`${failing.path} is failing. ${failing.lastError}`) : Queue.take(changes)
    })
    return Effect.forever(look)
  },
)

/** The chain, with a way to wait for the listeners that follow it. */
const running = (chain: TestChain): Effect.Effect<Running, never, Chain | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { tracker, registry } = (yield* Chain).runtime
    const caughtUp = Effect.gen(function* () {
      const head = yield* chain.head
      yield* Watch.until([tracker.changes], () => hashAt(tracker.view(), Number(head.number)) === head.hash)
      yield* registry.settled
    })
    return { ...chain, settled: Effect.raceFirst(caughtUp, yield* handlerFailure) }
  })

/** Runs a test once the listeners have started. It fails if the tree does. */
export const beside = <A, E, R>(
  chain: TestChain,
  test: (chain: Running) => Effect.Effect<A, E, R>,
): Effect.Effect<A, E | Supervision.SupervisionError, Exclude<R, Scope.Scope> | Chain | Supervision.Supervision> => {
  const testing = Effect.flatMap(running(chain), (running) =>
    Effect.zipRight(
      running.settled,
      Effect.suspend(() => test(running)),
    ),
  )
  return Effect.raceFirst(Effect.scoped(testing), Effect.zipRight(Supervision.join, Effect.never))
}
