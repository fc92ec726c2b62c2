import { expect, it } from "@effect/vitest"
import { audit, DEPOSIT, payment, type Transfer, VAULT } from "./books.js"

const [hot, deposit] = ["0x01", "0x02"] as const
const paid: Transfer = { from: hot, ...payment(0) }
const swept: Transfer = { from: deposit, to: VAULT, value: DEPOSIT - 10n ** 14n }

it.each<[string, Array<Transfer>, Array<string>]>([
  ["each order once", [paid, swept], []],
  ["a second payment", [paid, { ...paid }, swept], ["pay-0 took effect 2 times"]],
  ["no sweep", [paid], ["the sweep of 0x02 took effect 0 times"]],
  ["a second sweep, of the dust", [paid, swept, { ...swept, value: 5n }], ["nobody ordered 5 wei"]],
  ["a payment from a deposit address", [{ ...paid, from: deposit }, swept], ["0 times", "nobody ordered"]],
])("the treasury trial's audit of a chain with %s", (_, chain, problems) => {
  const found = audit({ sends: 1, hot: [hot], deposits: [deposit] }, chain)
  expect(found).toEqual(problems.map((words) => expect.stringContaining(words)))
})
