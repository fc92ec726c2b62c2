/** Waiting until a program has done all that it can with a test chain as it is. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { hashAt } from "../chain/forkChoice.js"
import { Chain } from "../chain/service.js"
import * as Watch from "../shared/watch.js"
import { grouped } from "../shared/words.js"
import * as Supervision from "../supervision/api.js"
import type { Tasks } from "./tasks.js"
import { hint } from "./time.js"
import type { TestChain } from "./types.js"

/** A listener that starts this far above the head has a real network's `fromBlock`. */
const FAR_BLOCKS = 10_000

const failingHandlers = (node: Supervision.Node, now: number): ReadonlyArray<Supervision.Node> =>
  node.name === "handler" && (node.nextAttempt ?? now) > now
    ? [node]
    : node.children.flatMap((child) => failingHandlers(child, now))

/** Dies once a handler waits for a retry. Under TestClock that wait would never end, and nothing would say why. */
const handlerFailure: Effect.Effect<Effect.Effect<never>, never, Supervision.Supervision | Scope.Scope> = Effect.gen(
  function* () {
    const context = yield* Effect.context<Supervision.Supervision>()
    const clock = yield* Effect.clock
    const changes = yield* Stream.toQueue(Supervision.events, { strategy: "sliding", capacity: 1 })
    const look = Effect.flatMap(Effect.provide(Supervision.tree, context), (tree) => {
      const [failing] = failingHandlers(tree, clock.unsafeCurrentTimeMillis())
      return failing ? Effect.dieMessage(`${failing.path} is failing. ${failing.lastError}`) : Queue.take(changes)
    })
    return Effect.forever(look)
  },
)

/** Makes the `settled` of a running chain. */
export const make = (
  chain: TestChain,
  tasks: Tasks,
): Effect.Effect<Effect.Effect<void>, never, Chain | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { tracker, registry } = (yield* Chain).runtime
    const warned = new Set<string>()
    const caughtUp = Effect.gen(function* () {
      const head = yield* chain.head
      yield* Watch.until([tracker.changes], () => hashAt(tracker.view(), Number(head.number)) === head.hash)
      yield* registry.settled
      for (const [name, height] of registry.heights()) {
        if (warned.has(name) || !Number.isFinite(height) || height < Number(head.number) + FAR_BLOCKS) continue
        warned.add(name)
        yield* Console.warn(
          `"${name}" starts at block ${grouped(height + 1)}, and the test chain is at ${head.number}, so it gets no events. Give it a lower fromBlock in tests.`,
        )
      }
      yield* tasks.settled
    })
    return Effect.raceFirst(caughtUp, Effect.raceFirst(yield* handlerFailure, hint))
  })
