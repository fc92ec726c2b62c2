import { expect, it } from "@effect/vitest"
import { problemsOf } from "./simulate.js"

it.each([
  [1, 20],
  [21, 40],
])("the sender's seeds %i to %i pay once and block no nonce", async (first, last) => {
  for (let seed = first; seed <= last; seed++) {
    const replay = `Seed ${seed} failed. See its story with: npm run simulate -- --sender --seed ${seed}`
    expect(await problemsOf(seed), replay).toEqual([])
    await new Promise(setImmediate)
  }
})

it.each([3, 8, 17])("the sender's seed %i tells the same story each time", async (seed) => {
  const story = async () => {
    const lines = []
    await problemsOf(seed, (line) => lines.push(line))
    return lines
  }
  expect(await story()).toEqual(await story())
})
