import { expect, it } from "@effect/vitest"
import { FastCheck as fc } from "effect"
import { parseList } from "../../src/internal/rpc/transport/jsonRpc.js"

const replyOf = (result) => JSON.stringify({ jsonrpc: "2.0", id: 7, result })

it("parses a long list as JSON.parse does, and leaves the bytes as they were", () => {
  const text = replyOf(Array.from({ length: 5000 }, (_, at) => ({ at, topics: ["a".repeat(66)] })))
  const bytes = Buffer.from(text)
  expect(parseList(bytes)).toEqual(JSON.parse(text))
  expect(bytes.toString()).toBe(text)
  expect(parseList(bytes.subarray(0, -200))).toBeUndefined()
})

it("never gives a wrong result, wherever the cuts fall", () => {
  const tricky = fc.constantFrom("},{", '"},{"', [{}, {}], { a: [{ b: 1 }, { b: 2 }] }, "]", "é", 1)
  const items = fc.array(fc.record({ pad: fc.nat(40_000).map((size) => "x".repeat(size)), tricky }), { maxLength: 12 })
  const property = fc.property(items, (result) => {
    const parsed = parseList(Buffer.from(replyOf(result)))
    return parsed === undefined || JSON.stringify(parsed) === replyOf(result)
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
