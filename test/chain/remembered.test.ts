import { expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { remembered } from "../../src/internal/shared/remembered.js"

it.effect("a first caller's interruption does not reach later callers, who share one result", () =>
  Effect.gen(function* () {
    let loads = 0
    const get = remembered(Effect.suspend(() => (++loads === 1 ? Effect.never : Effect.succeed({ loads }))))
    const first = yield* Effect.fork(get)
    yield* Effect.zipRight(Effect.yieldNow(), Fiber.interrupt(first))
    expect(yield* Effect.all([get, get])).toEqual([{ loads: 2 }, { loads: 2 }])
  }),
)
