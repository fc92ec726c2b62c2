import { expect, it } from "@effect/vitest"
import { Either, FastCheck } from "effect"
import * as Codec from "../../src/internal/shared/codec.js"

const text = (value: unknown) => Either.getOrThrow(Codec.encode(value))
const again = (value: unknown) => Either.getOrThrow(Codec.decode(text(value)))
const problem = (result: Either.Either<unknown, Error>) => Either.getOrThrow(Either.flip(result)).message

it("keeps big integers apart from their digits", () => {
  const args = [9007199254740993n, "9007199254740993", [1n], "$n1", "$", "$$"]
  expect(again(args)).toStrictEqual(args)
})

it("writes NUL and lone surrogates as escapes", () => {
  const value = { "k\0": "a\0b\ud800" }
  expect(text(value)).toMatch(/^[ -~]+$/)
  expect(again(value)).toStrictEqual(value)
})

it("keeps what JSON lacks", () => {
  const value = { a: undefined, b: [undefined, -0, Number.NaN, -Infinity], c: new Uint8Array([0, 255]), d: new Date(5) }
  expect(again(value)).toStrictEqual(value)
  expect(again(undefined)).toBeUndefined()
})

it("treats __proto__ as a key like any other", () => {
  const back = again(JSON.parse('{"__proto__":{"x":"$1"}}')) as any
  expect(back.x).toBeUndefined()
  expect(Object.entries(back)).toEqual([["__proto__", { x: "$1" }]])
})

it("round-trips random data", () => {
  const data = FastCheck.anything({ withBigInt: true, withDate: true, stringUnit: "binary" })
  FastCheck.assert(
    FastCheck.property(data, (value) => void expect(again(value)).toEqual(value)),
    { seed: 1, numRuns: 300 },
  )
})

it("refuses what it would damage, and says where", () => {
  const cycle: Array<unknown> = []
  cycle.push(cycle)
  expect(problem(Codec.encode({ a: [new Map()] }))).toMatch(/"a\.0" is an instance of Map/)
  expect(problem(Codec.encode({ f() {} }))).toMatch(/"f" is a function/)
  expect(problem(Codec.encode(cycle))).toMatch(/holds itself/)
  for (const bad of ["", "{", '"$n"', '"$xabc"', '"$?"']) expect(Either.isLeft(Codec.decode(bad))).toBe(true)
})
