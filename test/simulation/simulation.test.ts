import { expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { runInVirtualTime } from "../support/virtualTime.js"
import { simulate } from "./simulate.js"

const replay = (seed) => `Seed ${seed} failed. See its story with: npm run simulate -- --seed ${seed}`

it.each(Array.from({ length: 8 }, (_, at) => [25 * at + 1, 25 * at + 25]))(
  "seeds %i to %i keep the promises",
  async (first, last) => {
    for (let seed = first; seed <= last; seed++) {
      expect(runInVirtualTime(simulate(seed)), replay(seed)).toEqual([])
      await new Promise(setImmediate)
    }
  },
)

it("an address that an orphaned eager event added is followed from its earlier block on the true branch", () => {
  expect(runInVirtualTime(simulate(6334)), replay(6334)).toEqual([])
})

it.effect.each([201, 202, 203])("seed %i keeps them on TestClock", (seed) =>
  Effect.gen(function* () {
    const fiber = yield* Effect.fork(simulate(seed))
    while (fiber.unsafePoll() === null) yield* TestClock.adjust("1 second")
    expect(yield* Fiber.join(fiber), replay(seed)).toEqual([])
  }),
)

it("a seed tells the same story each time", () => {
  const story = () => {
    const lines = []
    runInVirtualTime(simulate(7, (line) => lines.push(line)))
    return lines
  }
  expect(story()).toEqual(story())
})
