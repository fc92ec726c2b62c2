import { expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { problemsOf, simulate } from "./simulate.js"

const replay = (seed) => `Seed ${seed} failed. See its story with: npm run simulate -- --seed ${seed}`

it.each(Array.from({ length: 6 }, (_, at) => [20 * at + 1, 20 * at + 20]))(
  "seeds %i to %i keep the promises",
  async (first, last) => {
    for (let seed = first; seed <= last; seed++) {
      expect(await problemsOf(seed), replay(seed)).toEqual([])
      await new Promise(setImmediate)
    }
  },
)

it.each([
  ["a pruned node whose reported head is stale", 3830],
  ["a cap on results that is worded as a quota, in the test of lists", 6385],
  ["the same cap, which makes a cross-check endpoint slow for one batch", 6386],
])("no event is lost to %s", async (_, seed) => expect(await problemsOf(seed), replay(seed)).toEqual([]))

it.effect.each([201, 202])("seed %i keeps them on TestClock", (seed) =>
  Effect.gen(function* () {
    const fiber = yield* Effect.fork(simulate(seed))
    while (fiber.unsafePoll() === null) yield* TestClock.adjust("1 second")
    expect(yield* Fiber.join(fiber), replay(seed)).toEqual([])
  }),
)

it.each([1, 8, 18, 22])("seed %i tells the same story each time", async (seed) => {
  const story = async () => {
    const lines = []
    await problemsOf(seed, (line) => lines.push(line))
    return lines
  }
  expect(await story()).toEqual(await story())
})
