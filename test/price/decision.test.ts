import { describe, expect, it } from "@effect/vitest"
import * as PriceFeed from "chainwarden/PriceFeed"
import { Effect, Either } from "effect"
import { parseEther } from "viem"
import { boot, onChain } from "../signal/support.js"

const narrow = { lower: "0.8", upper: "1.2" }
const wide = { lower: "0.4", upper: "2.5" }

/** What main, the pivot and the fallback give, the bounds, and whose price is the answer. */
const cases = [
  ["main is off, and there is no fallback", "off", "1000", "off", narrow, "none"],
  ["main gives zero", "0", "1000", "off", narrow, "none"],
  ["main is a tenth of the pivot", "1000", "10000", "off", narrow, "none"],
  ["nothing checks main without a pivot", "1000", "off", "off", narrow, "main"],
  ["main and fallback give zero", "0", "1000", "0", narrow, "none"],
  ["the pivot bears out the fallback of a main that is off", "off", "1000", "2000", wide, "fallback"],
  ["the fallback checks main when the pivot gives zero", "2000", "0", "1000", wide, "main"],
  ["main equals the pivot", "1", "1", "off", narrow, "main"],
  ["a ratio of 0.79", "1.265822784810126582", "1", "off", narrow, "none"],
  ["a ratio of 1.21", "0.826446280991735537", "1", "off", narrow, "none"],
  ["a ratio at the upper bound", "100", "120", "off", narrow, "main"],
  ["a ratio at the lower bound", "125", "100", "off", narrow, "main"],
  ["the least step above the upper bound", "1", "1.200000000000000001", "off", narrow, "none"],
  ["the least step below the lower bound", "1", "0.799999999999999999", "off", narrow, "none"],
  ["an excess that rounding removes", "100", "120.000000000000000099", "off", narrow, "main"],
  ["a fallback nearer to the pivot than a sound main", "110", "100", "100", narrow, "main"],
  ["the pivot bears out the fallback of a main that fails", "fails", "100", "101", narrow, "fallback"],
  ["the pivot's word for the fallback comes before the fallback's for main", "130", "100", "120", narrow, "fallback"],
  ["the pivot is outvoted", "100", "200", "101", narrow, "main"],
  ["main is measured against the fallback, not the reverse", "125", "fails", "100", narrow, "main"],
  ["a pivot that fails still has to be made up for", "100", "fails", "off", narrow, "none"],
  ["no two agree", "100", "200", "400", narrow, "none"],
  ["no pivot, so the fallback's dissent is not heard", "100", "off", "500", narrow, "main"],
  ["no pivot, so nothing bears out the fallback", "fails", "off", "100", narrow, "none"],
  ["only the pivot answers", "fails", "100", "fails", narrow, "none"],
] as const

const source = (says: string) =>
  PriceFeed.custom({
    name: "fixed",
    read: () => (says === "fails" || says === "off" ? Effect.fail("no") : Effect.succeed(parseEther(says))),
  })

describe("the choice among three sources", () => {
  for (const [name, main, pivot, fallback, bounds, winner] of cases) {
    it.live(`${name}: ${winner}`, () =>
      onChain(function* (chain) {
        const says = { main, pivot, fallback }
        const off = (["main", "pivot", "fallback"] as const).filter((slot) => says[slot] === "off")
        const asset = { main: source(main), pivot: source(pivot), fallback: source(fallback), bounds, off }
        const feed = yield* Effect.provide(PriceFeed.make({ assets: { X: asset } }), (yield* boot(chain, [])).context)
        expect(Either.merge(yield* Effect.either(feed.price("X")))).toMatchObject(
          winner === "none"
            ? { _tag: "PriceError", reason: "unconfirmed" }
            : { slot: winner, price: parseEther(says[winner]) },
        )
      }),
    )
  }
})
