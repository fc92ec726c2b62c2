import { describe, expect, it } from "@effect/vitest"
import * as TestChain from "chainwarden/TestChain"
import { FastCheck as fc } from "effect"
import { decodeEventLog, toHex } from "viem"
import { addressOf, ERC20, ERC721, log, selected, TRANSFER, w, word } from "./words.js"

const decode = (signature, ...words) => {
  const selection = selected({ abi: [signature] })
  return selection.decode(log(selection.topics[0], ...words))
}

describe("logs that trip decoders", () => {
  it("tells ERC-20 from ERC-721 by the number of topics", () => {
    const nft = log([TRANSFER, w(1), w(2), w(7)])
    expect(selected({ abi: [ERC20, ERC721] }).decode(nft).args).toEqual({
      from: addressOf(1),
      to: addressOf(2),
      tokenId: 7n,
    })
    const tokens = selected({ abi: [ERC20] })
    for (const misfit of [nft, { ...nft, data: w(9) }, log([TRANSFER], word(1), word(2), word(3))]) {
      expect(tokens.matches(misfit)).toBe(true)
      expect(tokens.decode(misfit).problem).toMatch(/has [14] topics.* has 3/)
    }
  })

  it("decodes anonymous events with no topic or with four", () => {
    const selection = selected({
      abi: ["None(uint8 a) anonymous", "Four(uint8 indexed, uint8 indexed, bool indexed, int8 indexed) anonymous"],
    })
    expect(selection.decode(log([], word(5)))).toEqual({ eventName: "None", args: { a: 5 } })
    expect(selection.decode(log([w(1), w(2), w(1), w(-1)]))).toEqual({ eventName: "Four", args: [1, 2, true, -1] })
  })

  it.each(["bytes4", "address", "uint64", "int64"])(
    "does not read another event's selector as an anonymous %s",
    (type) => {
      expect(selected({ abi: [`Note(${type} indexed a) anonymous`] }).decode(log([TRANSFER])).problem).toMatch(
        /a topic is not/,
      )
    },
  )

  it("does not guess between anonymous events", () => {
    const selection = selected({ abi: ["A(uint256 a) anonymous", "B(bool b) anonymous"] })
    expect(selection.decode(log([], word(1))).problem).toMatch(/several anonymous events \(A, B\)/)
    expect(selection.decode(log([], word(2))).eventName).toBe("A")
  })

  it.each([
    ["61ff62", "a\ufffdb"],
    ["610062", "a\u0000b"],
    ["efbbbf", "\ufeff"],
  ])("reads the string bytes %s", (bytes, uri) => {
    expect(decode("NewURI(string uri)", word(32), word(3), bytes.padEnd(64, "0")).args).toEqual({ uri })
  })

  it("accepts a last value that is not padded to a word", () => {
    expect(decode("Note(bytes fax)", word(32), word(4), "a9059cbb").args).toEqual({ fax: "0xa9059cbb" })
  })

  it("gives an event with no parameters empty arguments", () => {
    expect(decode("Paused()")).toEqual({ eventName: "Paused", args: {} })
  })

  it("reads function pointers as bytes and fixed-point numbers as scaled integers", () => {
    const inputs = [
      { name: "f", type: "function" },
      { name: "d", type: "fixed168x10" },
    ]
    expect(decode({ type: "event", name: "E", inputs }, "ab".repeat(24).padEnd(64, "0"), word(-15)).args).toEqual({
      f: `0x${"ab".repeat(24)}`,
      d: -15n,
    })
  })
})

describe("hostile data", () => {
  it.each([
    ["no data", "E(uint256 a)", []],
    ["a short word", "E(uint256 a)", ["01"]],
    ["a huge offset", "E(bytes a)", [word(-1)]],
    ["a huge length", "E(string a)", [word(32), word(-1)]],
    ["a huge array", "E(uint8[] a)", [word(32), word(2 ** 32)]],
    ["a huge fixed array", "E(uint8[999999999][999999999] a)", [word(1)]],
    ["a huge fixed array of strings", "E(string[999999999] a)", [word(0)]],
    ["a bool of 2", "E(bool a)", [word(2)]],
    ["a uint8 that no number holds", "E(uint8 a)", [word(-1)]],
  ])("%s is undecodable", (_, signature, words) => {
    expect(decode(signature, ...words).problem).toMatch(/^the log does not fit E: /)
  })

  it("stops when offsets point at the same data again and again", () => {
    const level = word(100) + word(100 * 32).repeat(100)
    const words = [word(32), level.repeat(7), word(0)]
    expect(decode(`E(uint8${"[]".repeat(8)} a)`, ...words).problem).toMatch(/over and over/)
  })

  it("keeps a parameter called __proto__ as a field", () => {
    const { args } = decode("E((uint8 polluted, uint8 __proto__) __proto__)", word(1), word(2))
    expect(Object.getPrototypeOf(args)).toBe(Object.prototype)
    expect(JSON.stringify(args)).toBe('{"__proto__":{"polluted":1,"__proto__":2}}')
  })
})

describe("against viem", () => {
  const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength }).map((value) => toHex(value))
  const widths = Array.from({ length: 32 }, (_, at) => at + 1)
  const integer = (type, bits, min, max) => ({ type, value: fc.bigInt(min, max).map(bits <= 48 ? Number : BigInt) })
  const scalar = fc.oneof(
    fc.constant({ type: "address", value: bytes(20, 20) }),
    fc.constant({ type: "bool", value: fc.boolean() }),
    fc.constant({ type: "string", value: fc.string({ unit: "binary" }) }),
    fc.constant({ type: "bytes", value: bytes(0, 70) }),
    fc.constantFrom(...widths).map((n) => ({ type: `bytes${n}`, value: bytes(n, n) })),
    fc.constantFrom(...widths).map((n) => integer(`uint${n * 8}`, n * 8, 0n, 256n ** BigInt(n) - 1n)),
    fc
      .constantFrom(...widths)
      .map((n) => integer(`int${n * 8}`, n * 8, -(256n ** BigInt(n)) / 2n, 256n ** BigInt(n) / 2n - 1n)),
  )
  const fields = (types, named) => ({
    components: types.map(({ value: _, ...type }, at) => ({ ...type, name: named || at % 2 ? `p${at}` : "" })),
    value: fc.tuple(...types.map((type) => type.value)),
  })
  const typeOf = (depth) =>
    depth === 0
      ? scalar
      : fc.oneof(
          scalar,
          fc.tuple(typeOf(depth - 1), fc.constantFrom("", 1, 2)).map(([element, length]) => ({
            ...element,
            type: `${element.type}[${length}]`,
            value: fc.array(element.value, { minLength: length || 0, maxLength: length || 3 }),
          })),
          fc
            .tuple(fc.array(typeOf(depth - 1), { minLength: 1, maxLength: 3 }), fc.boolean())
            .map(([types, named]) => ({ type: "tuple", ...fields(types, named) })),
        )
  const emitted = fc
    .tuple(
      fc.array(typeOf(3), { minLength: 1, maxLength: 6 }),
      fc.boolean(),
      fc.boolean(),
      fc.uniqueArray(fc.nat(5), { maxLength: 3 }),
    )
    .chain(([types, named, anonymous, indexed]) => {
      const { components, value } = fields(types, named)
      const inputs = components.map((input, at) => ({ ...input, indexed: indexed.includes(at) }))
      const abi = [{ type: "event", name: "E", anonymous, inputs }]
      return value.map((args) => ({ abi, ...TestChain.log({ address: addressOf(1), abi, eventName: "E", args }) }))
    })

  it("gives the same arguments for random events and values", () => {
    fc.assert(
      fc.property(emitted, (event) => {
        const selection = selected({ abi: event.abi, checksum: true })
        expect(selection.matches(event)).toBe(true)
        expect(selection.decode(event)).toStrictEqual(decodeEventLog(event))
      }),
      { seed: 1, numRuns: 1500 },
    )
  })

  it("never throws on damaged data, and agrees wherever both decode it", () => {
    const damage = fc.oneof(
      fc.nat(400),
      fc.nat(12).map((words) => words * 32),
      fc.bigInt(0n, 2n ** 256n - 1n),
    )
    fc.assert(
      fc.property(emitted, fc.nat(), damage, (event, place, value) => {
        const at = 2 + 64 * (place % Math.max(1, (event.data.length - 2) / 64))
        const damaged = { ...event, data: event.data.slice(0, at) + word(value) + event.data.slice(at + 64) }
        const ours = selected({ abi: event.abi, checksum: true }).decode(damaged)
        if ("problem" in ours) expect(() => decodeEventLog(damaged)).toThrow()
        else expect(ours).toStrictEqual(decodeEventLog(damaged))
      }),
      { seed: 2, numRuns: 1000 },
    )
  })
})
