import { expect, it } from "@effect/vitest"
import { Either, Redacted } from "effect"
import { address, known, millis, name } from "../src/internal/shared/options.js"

const KEY = "59c6995e998f97a5".repeat(4)
const messageOf = (checked) => Either.getOrThrow(Either.flip(checked)).message

it.each([
  [address("address", `0x${KEY}`), '"0x…(64 hex digits)" is not an address'],
  [name("name", "wss://node.example/v2/s3cret"), '"wss://node.example/…" is not a name'],
  [address("address", Redacted.make(KEY)), "an object is not an address"],
  [millis("timeout", Object.create(null)), "an object is not a duration"],
])("a value in the wrong place is described, and no key is given away: %#", (checked, expected) => {
  expect(messageOf(checked)).toContain(expected)
  expect(messageOf(checked)).not.toMatch(/s3cret|59c6995e/)
})

it("an unknown option gets the nearest name, or else all of them", () => {
  const names = { finalityMargin: true, lookAhead: true }
  expect(messageOf(known({ finality_margin: 1 }, names))).toContain("Did you mean finalityMargin?")
  expect(messageOf(known({ toString: 1 }, names, "inner"))).toMatch(/"inner.toString".*finalityMargin, lookAhead/)
  expect(messageOf(known("fast", names, "inner"))).toContain("must be an object")
  expect(known({ lookAhead: 1, unset: undefined }, names)).toEqual(Either.void)
})
