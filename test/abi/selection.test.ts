import { describe, expect, it } from "@effect/vitest"
import { Either } from "effect"
import { toEventSelector } from "viem"
import { select } from "../../src/internal/abi/selection.js"
import { addressOf, ERC20, ERC721, log, selected, TRANSFER, w, word } from "./words.js"

const APPROVAL = toEventSelector("Approval(address,address,uint256)")
const token = [ERC20, "event Approval(address indexed owner, address indexed to, uint256 value)", "function name()"]

describe("events", () => {
  it("are all of the ABI's by default", () => {
    expect(selected({ abi: token }).topics).toEqual([[APPROVAL, TRANSFER]])
    expect(selected({ abi: token }).matches(log([w(1)]))).toBe(false)
  })

  it("mean every overload by name, and one by signature", () => {
    const abi = ["Transfer(address from, address to)", "Transfer(address from, address to, uint value)"]
    const short = "0x4853ae1b4d437c4255ac16cd3ceda3465975023f27cb141584cd9d44440fed82"
    expect(selected({ abi, events: ["Transfer"] }).topics).toEqual([[short, TRANSFER]])
    expect(selected({ abi, events: ["Transfer(address, address)"] }).topics).toEqual([[short]])
  })

  it("leave out a namesake that the ABI has, where a signature marks what is indexed", () => {
    const selection = selected({ abi: [ERC20, ERC721], events: [ERC20] })
    expect(selection.matches(log([TRANSFER, w(1), w(2), w(7)]))).toBe(false)
    expect(selection.matches(log([TRANSFER, w(1), w(2)]))).toBe(true)
  })

  it("need no selector when anonymous, and do not claim another event's logs", () => {
    const abi = ["event Deposit(address indexed who, uint256 amount) anonymous", "event Paused()"]
    const selection = selected({ abi, events: ["Deposit"], args: { who: addressOf(1) } })
    expect(selection.topics).toEqual([[w(1)]])
    expect(selection.decode(log([w(1)], word(5))).args.amount).toBe(5n)
    expect(selection.matches(log([w(1), w(2)]))).toBe(false)
    expect(selected({ abi }).topics).toEqual([])
    expect(selected({ abi, events: ["Deposit"] }).matches(log([toEventSelector("Paused()")]))).toBe(false)
  })

  it("stay raw with no ABI", () => {
    expect(selected({}).topics).toEqual([])
    const selection = selected({ events: ["Transfer(address,address,uint256)"] })
    expect([selection.matches(log([TRANSFER])), selection.matches(log([]))]).toEqual([true, false])
    expect(selection.decode(log([TRANSFER]))).toEqual({ eventName: undefined, args: undefined })
  })
})

describe("args", () => {
  it("filter by name or by position", () => {
    const to = [addressOf(2), addressOf(0xab).replace("ab", "AB")]
    for (const args of [{ to }, [null, to], { 1: to, from: undefined }]) {
      expect(selected({ abi: [ERC20], args }).topics).toEqual([[TRANSFER], null, [w(2), w(0xab)]])
    }
    expect(selected({ abi: [ERC20], args: [addressOf(1), null] }).topics).toEqual([[TRANSFER], [w(1)]])
  })

  it("hash a string once, and take a raw topic as it is", () => {
    const abi = ["Named(string indexed name, uint256 value)"]
    const topic = "0x9c0257114eb9399a2985f8e75dad7600c5d89fe3824ffa99ec1c3eb8bf3b0501"
    for (const name of ["alice", { topic }]) {
      const selection = selected({ abi, args: { name } })
      expect(selection.topics[1]).toEqual([topic])
      expect(selection.decode(log(selection.topics.flat(), word(42))).args).toEqual({ name: topic, value: 42n })
    }
  })

  it("encode zero, false and negative numbers", () => {
    const abi = ["E(uint8 indexed a, bool indexed b, int24 indexed c)"]
    expect(selected({ abi, args: [0, false, [-1n, "-1"]] }).topics.slice(1)).toEqual([[w(0)], [w(0)], [w(-1)]])
  })

  it("are applied here when one filter cannot say it all", () => {
    const abi = ["A(address indexed who, uint8 indexed n)", "B(uint8 indexed n, address indexed who)"]
    const selection = selected({ abi, args: { n: 7 } })
    const a = toEventSelector("A(address,uint8)")
    expect(selection.topics).toHaveLength(1)
    expect([selection.matches(log([a, w(1), w(7)])), selection.matches(log([a, w(7), w(1)]))]).toEqual([true, false])
  })

  it("are applied here when there are more values than a node takes", () => {
    const selection = selected({ abi: [ERC20], args: { from: Array.from({ length: 1001 }, (_, at) => addressOf(at)) } })
    expect(selection.topics).toEqual([[TRANSFER]])
    expect([1000, 1001].map((from) => selection.matches(log([TRANSFER, w(from), w(0)])))).toEqual([true, false])
  })
})

describe("topics", () => {
  it("mix names, signatures and hex, and report logs that the ABI lacks", () => {
    const selection = selected({ abi: token, topics: [["Transfer", "Paused()", w(3)], null, addressOf(2), null] })
    expect(selection.topics).toEqual([[w(3), toEventSelector("Paused()"), TRANSFER], null, [w(2)]])
    expect(selection.matches(log([APPROVAL, w(1), w(2)]))).toBe(false)
    expect(selection.matches(log([w(3), w(1), w(2)]))).toBe(true)
    expect(selection.decode(log([w(3), w(1), w(2)])).problem).toMatch(/none of the selected events/)
    expect(selection.decode(log([TRANSFER, w(1), w(2)], word(4))).eventName).toBe("Transfer")
  })

  it("narrow events and args", () => {
    const options = { abi: token, events: ["Transfer"], args: { to: [addressOf(1), addressOf(2)] } }
    expect(selected({ ...options, topics: [null, [w(5), null], w(2)] }).topics).toEqual([[TRANSFER], null, [w(2)]])
  })
})

it("the fingerprint follows the choice of logs and nothing else", () => {
  const of = (options) => selected(options).fingerprint
  expect(of({ abi: token })).toBe(of({ abi: token.toReversed(), events: ["Approval", "Transfer"], checksum: true }))
  expect(of({ abi: token, events: ["Transfer"] })).toBe(of({ abi: [ERC20.replace("value", "wad")] }))
  const others = [
    {},
    { abi: token },
    { abi: [ERC20] },
    { abi: [ERC721] },
    { abi: [ERC20], args: [addressOf(1)] },
    { topics: [TRANSFER] },
  ]
  expect(new Set(others.map(of)).size).toBe(others.length)
})

it.each([
  [{ abi: { abi: token } }, "abi", /not a list/],
  [{ abi: ["function f()"] }, "abi", /no events/],
  [{ abi: ["event Broken(adress a)"] }, "abi", /not a signature/],
  [{ abi: [`E(${"(".repeat(5000)}`] }, "abi", /nests more than/],
  [{ abi: [{ type: "event", name: "E", inputs: [{ type: "uint7" }] }] }, "abi", /"uint7" is not a type/],
  [{ abi: [{ type: "event", name: "E", inputs: [{ type: "tuple[]", components: [] }] }] }, "abi", /not a type/],
  [{ abi: [{ type: "event", name: "E", inputs: [{ type: "bool", indexed: "false" }] }] }, "abi", /true or false/],
  [{ abi: [`E(${Array(4).fill("bool indexed")})`] }, "abi", /more indexed/],
  [{ abi: token, events: ["Transfers"] }, "events", /It has: Transfer, Approval/],
  [{ abi: [{ type: "event", name: "E", inputs: [{ type: "Bool[]", indexed: true }] }] }, "abi", /"Bool" is not a type/],
  [{ abi: token, events: [] }, "events", /at least one/],
  [{ events: ["Transfer"] }, "events", /needs an ABI/],
  [{ args: { to: addressOf(1) } }, "args", /needs an ABI/],
  [{ abi: token, args: { from: addressOf(1) } }, "args", /Approval has no indexed argument "from"/],
  [{ abi: [ERC20], args: { value: 1 } }, "args", /it has: from, to/],
  [{ abi: token, args: { to: undefined } }, "args.to", /undefined, which would let every log through/],
  [{ abi: token, args: [null, undefined] }, "args[1]", /undefined/],
  [{ abi: token, args: null }, "args", /it is null/],
  [{ abi: token, args: { to: " " } }, "args.to", /not an address/],
  [{ topics: [undefined] }, "topics[0]", /undefined/],
  [{ topics: null }, "topics", /it is null/],
  [{ abi: token, args: { to: [] } }, "args.to", /empty list/],
  [{ abi: token, args: { to: "0x12" } }, "args.to", /not an address/],
  [{ abi: ["E(uint8 indexed a)"], args: { a: 256 } }, "args.a", /fits uint8/],
  [{ abi: ["E(uint256 indexed a)"], args: { a: 1e18 } }, "args.a", /bigints/],
  [{ abi: ["E(uint8[] indexed a)"], args: { a: [1] } }, "args.a", /\{ topic/],
  [{ abi: token, topics: ["Transfer", "Approval"] }, "topics[1]", /nest them/],
  [{ topics: ["0x12"] }, "topics[0]", /64 hex digits/],
  [{ topics: [[]] }, "topics[0]", /empty list/],
  [{ topics: Array(5).fill(null) }, "topics", /at most four/],
  [{ abi: token, events: ["Transfer"], topics: ["Approval"] }, "topics", /no log can match/],
])("refuses bad options (%#)", (options, option, problem) => {
  expect(Either.merge(select(options))).toMatchObject({
    _tag: "OptionError",
    option,
    problem: expect.stringMatching(problem),
  })
})

const SWAPPED = "event Transfer(address indexed to, address indexed from, uint256 shares)"
const SHIFTED = "event Transfer(address indexed from, address to, uint256 indexed value)"

it.each<[object, RegExp | undefined]>([
  [{ abi: [ERC20, SWAPPED, SWAPPED] }, /uint256 shares\) can never be chosen: .* uint256 value\)/],
  [{ abi: ["E((bool a) s)", "E((bool b) s)"] }, /E\(\(bool b\) s\) can never be chosen/],
  [{ abi: [ERC20, SHIFTED] }, /indexed value\) can never be chosen for a log that fits/],
  [{ abi: [ERC20, SHIFTED], events: [SHIFTED] }, undefined],
  [{ abi: [...token, SWAPPED], events: ["Approval"] }, undefined],
  [{ abi: [ERC20, ERC20, ERC721] }, undefined],
  [{ abi: [ERC20], args: { to: null } }, /"args.to" is null/],
  [{ abi: [ERC20], args: { from: addressOf(1), to: undefined } }, /"args.to" is undefined/],
  [{ abi: [ERC20], args: {} }, /"args" is empty/],
  [{ abi: [ERC20], args: [null, addressOf(1)], topics: [null] }, undefined],
])("warns only of what is seldom meant (%#)", (options, warning) => {
  expect(selected(options).warnings).toEqual(warning ? [expect.stringMatching(warning)] : [])
})

it("reads structs as old Vyper compilers write them", () => {
  const inputs = [{ name: "legs", type: "(uint256,(bool,int128))[2]", indexed: false }]
  const topic = toEventSelector("Moved((uint256,(bool,int128))[2])")
  const selection = selected({ abi: [{ type: "event", name: "Moved", inputs }] })
  expect(selection.topics).toEqual([[topic]])
  expect(selection.decode(log([topic], [1, 1, 3, 4, 0, 6].map(word).join("")))).toEqual({
    eventName: "Moved",
    args: {
      legs: [
        [1n, [true, 3n]],
        [4n, [false, 6n]],
      ],
    },
  })
  for (const type of ["(uint256", "(bool,)", "(bool)(bool)", "()", `${"(".repeat(99)}bool${")".repeat(99)}`]) {
    expect(Either.isLeft(select({ abi: [{ type: "event", name: "E", inputs: [{ type }] }] }))).toBe(true)
  }
})
