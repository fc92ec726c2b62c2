import { describe, expect, it } from "@effect/vitest"
import { FastCheck as fc } from "effect"
import * as Sizing from "../../src/internal/chain/fetch/rangeSizing.js"
import * as Filter from "../../src/internal/chain/logs/filter.js"

const fresh = Sizing.initialCaps({})
const range = { from: 100, to: 1099 }

describe("range sizing", () => {
  it("reads a stated cap as that many blocks, and never asks for a round span", () => {
    const caps = Sizing.refused(fresh, range, { reason: "range-too-large", maxRange: 500 })
    expect(Sizing.nextSpan(caps, Sizing.initialEstimate, true)).toBe(499)
    expect(Sizing.nextSpan({ ...fresh, statedSpan: 10 }, Sizing.initialEstimate, true)).toBe(10)
  })

  it.each([
    ["fits and is smaller", { fromBlock: 100, toBlock: 199 }, 100],
    ["equals the request", { fromBlock: 100, toBlock: 1099 }, 500],
    ["starts elsewhere", { fromBlock: 0, toBlock: 150 }, 500],
    ["is reversed", { fromBlock: 100, toBlock: 99 }, 500],
  ])("a hint that %s", (_, suggestedRange, span) => {
    expect(Sizing.slowed(Sizing.initialEstimate, range, { reason: "too-many-results", suggestedRange }, 1).span).toBe(
      span,
    )
  })

  it("shrinks after a timeout, an unknown error or repeated garbage, and not for a missing block or a rate limit", () => {
    const span = (reason, failures = 1) => Sizing.slowed(Sizing.initialEstimate, range, { reason }, failures).span
    expect([span("timeout"), span("unknown"), span("malformed-reply", 3)]).toEqual([500, 500, 500])
    expect([span("block-not-available-yet"), span("rate-limited"), span("malformed-reply")]).toEqual([1000, 1000, 1000])
    expect(Sizing.refused(fresh, range, { reason: "block-not-available-yet" })).toBe(fresh)
  })

  it("finds any cap that is not stated, nearly, with few refusals", () => {
    const property = fc.property(fc.integer({ min: 1, max: 100_000 }), (cap) => {
      let [caps, estimate, refusals, span] = [fresh, Sizing.initialEstimate, 0, 0]
      for (let call = 0; call < 60; call++) {
        span = Sizing.nextSpan(caps, estimate, true)
        if (span > cap) {
          refusals++
          caps = Sizing.refused(caps, { from: 1, to: span }, { reason: "range-too-large" })
        } else {
          caps = Sizing.served(caps, span, 0)
          estimate = Sizing.quickened(estimate, caps, span, 0, 40)
        }
      }
      return span <= cap && span >= 0.75 * cap && refusals <= 14
    })
    fc.assert(property, { seed: 1, numRuns: 500 })
  })

  it("suspects a round count unless the node has sent more", () => {
    expect([25, 256, 1000, 10_000, 998, 9950, 0].map((count) => Sizing.isSuspect(fresh, count))).toEqual([
      true,
      true,
      true,
      true,
      false,
      false,
      false,
    ])
    expect(Sizing.isSuspect({ ...fresh, largestReply: 1001 }, 1000)).toBe(false)
    expect(Sizing.isSuspect({ ...fresh, cutOff: 37 }, 37)).toBe(true)
  })
})

describe("filters", () => {
  it("a union covers each of its parts", () => {
    const some = fc.option(fc.uniqueArray(fc.constantFrom("a", "b", "c"), { minLength: 1 }))
    const filter = fc.record({
      addresses: some.map((list) => (list ? new Set(list) : undefined)),
      topics: fc.array(some, { maxLength: 4 }),
    })
    const property = fc.property(fc.array(filter, { minLength: 1 }), (all) =>
      all.every((one) => Filter.covers(Filter.union(all), one)),
    )
    fc.assert(property, { seed: 1, numRuns: 500 })
  })

  it("a long address list is split, and an empty one is never sent", () => {
    const shape = { maxAddresses: 2, maxTopics: 9 }
    expect(Filter.queries({ addresses: new Set(["a", "b", "c"]), topics: [["t"]] }, shape)).toEqual([
      { address: ["a", "b"], topics: ["t"] },
      { address: "c", topics: ["t"] },
    ])
    expect(Filter.queries({ addresses: new Set(), topics: [] }, shape)).toEqual([])
  })
})
