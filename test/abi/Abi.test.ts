import { FileSystem } from "@effect/platform"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { describe, expect, it } from "@effect/vitest"
import * as Abi from "chainwarden/Abi"
import { Effect, Either } from "effect"
import { parseAbi } from "viem"
import { decodeText, readText } from "../../src/internal/shared/text.js"
import { addressOf, ERC20, ERC721, log, TRANSFER, w, word } from "./words.js"

const abi = parseAbi([ERC20])
const other = parseAbi(["event Paused()"])
const json = JSON.stringify(abi)
const names = (items) => items.map((item) => item.name)

/** Runs a test in a directory of the given files; `at` gives a file's path. */
const withFiles = (files, test) =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const directory = yield* fs.makeTempDirectoryScoped()
    const at = (name) => `${directory}/${name}`
    for (const [name, content] of Object.entries(files)) yield* fs.writeFile(at(name), Buffer.from(content))
    yield* Effect.gen(() => test(at))
  }).pipe(Effect.scoped, Effect.provide(NodeFileSystem.layer))

describe("shapes", () => {
  const evm = { bytecode: { object: "6001" } }
  it.each([
    ["a bare list", abi, "", undefined],
    ["one entry", abi[0], "", undefined],
    ["Hardhat and Truffle", { contractName: "T", abi, bytecode: "0x6001" }, "T", "0x6001"],
    ["an interface", { contractName: "T", abi, bytecode: "0x" }, "T", undefined],
    [
      "Foundry",
      { abi, ...evm, metadata: { settings: { compilationTarget: { "a.sol": "T" } }, output: { abi } } },
      "T",
      "0x6001",
    ],
    ["Sourcify", { output: { abi }, settings: { compilationTarget: { "a.sol": "T" } } }, "T", undefined],
    ["combined JSON", { contracts: { "a.sol:T": { abi: json, bin: "6001" } } }, "T", "0x6001"],
    ["standard JSON", { contracts: { "a.sol": { I: { abi: other }, T: { abi, evm } } } }, "T", "0x6001"],
    ["build info", { output: { contracts: { "a.sol": { T: { abi, evm } } } } }, "T", "0x6001"],
    ["Etherscan's getabi", { status: "1", result: json }, "", undefined],
    ["Etherscan's getsourcecode", { status: "1", result: [{ ABI: json, ContractName: "T" }] }, "T", undefined],
  ])("%s", (_, content, name, bytecode) => {
    expect(Either.merge(Abi.parseArtifact(JSON.stringify(content)))).toEqual({ name, abi, bytecode })
  })

  it("an old compiler's entries get a stateMutability", () => {
    const old = [{ name: "a", constant: true }, { type: "function", name: "b", payable: true }, { type: "fallback" }]
    expect(Either.merge(Abi.parse(old)).map((item) => item.stateMutability)).toEqual(["view", "payable", "nonpayable"])
  })

  it("signatures as they are copied from Solidity", () => {
    const text = `// Orders\nstruct Leg {\n  uint a;\n}\nevent Filled (\n  Leg[] legs, // all\n  tuple(bool b) c\n) anonymous;\nPaused()\n`
    expect(Either.merge(Abi.parse(text))).toMatchObject([
      {
        name: "Filled",
        anonymous: true,
        inputs: [{ type: "tuple[]", components: [{ type: "uint256" }] }, { type: "tuple" }],
      },
      { name: "Paused", type: "event" },
    ])
  })

  it.each([
    ["", "malformed", /empty/],
    ['[\n{"type":"event",}]', "malformed", /not valid JSON at line 2/],
    ["[".repeat(100_000), "malformed", /nests more than/],
    ['{"name":"package"}', "malformed", /holds no ABI/],
    ['{"status":"0","result":"Contract source code not verified"}', "malformed", /not verified/],
    ["// token\n[]", "malformed", /Look for a comment/],
    ["KEY=secret\n", "malformed", /^(?!.*secret).*neither JSON/],
    ["[1]", "malformed", /entry 0/],
    ["6001", "malformed", /only bytecode/],
    [{ abi, bytecode: "0x600" }, "malformed", /whole bytes/],
    [{ abi, bytecode: "0x60__$ab$__" }, "unlinked-bytecode", /Link its libraries/],
    [{ contracts: { "a:T": { abi }, "b:T": { abi } } }, "ambiguous-contract", /"a:T", "b:T"/],
  ])("says what is wrong (%#)", (content, reason, message) => {
    const error = Either.merge(Abi.parseArtifact(content))
    expect([error.reason, error.message]).toEqual([reason, expect.stringMatching(message)])
  })
})

describe("load", () => {
  it.effect("merges files and signatures without repeats, or picks a contract", () =>
    withFiles(
      { "all (1).json": JSON.stringify({ contracts: { "a.sol:A": { abi }, "b.sol:B": { abi: other } } }) },
      function* (at) {
        const file = at("all (1).json")
        const merged = yield* Abi.load([
          file,
          ERC20.replace("value", "wad"),
          ERC721,
          "struct S { bool b; }",
          "Set(S s)",
        ])
        expect(names(merged)).toEqual(["Transfer", "Paused", "Transfer", "Set"])
        expect(merged[0]).toEqual(abi[0])
        for (const contract of ["B", "b.sol:B"]) expect(yield* Abi.load(file, { contract })).toEqual(other)
        expect((yield* Effect.flip(Abi.load(file, { contract: "C" }))).message).toMatch(
          /no contract "C", only "A", "B"/,
        )
      },
    ),
  )

  it.effect("pairs .abi and .bin files by name", () =>
    withFiles({ "A.abi": json, "A.bin": "60AA\r\n", "B.abi": "[]", "B.bin": "0x60bb" }, function* (at) {
      const files = ["B.bin", "A.abi", "B.abi", "A.bin"].map(at)
      expect(yield* Abi.loadArtifact(files, { contract: "A" })).toEqual({ name: "A", abi, bytecode: "0x60aa" })
    }),
  )

  it.effect("reads files as people save them", () => {
    const pretty = ` \r\n${JSON.stringify(abi, null, "\t").replaceAll("\n", "\r\n")}`
    const files = {
      bom: `\ufeff${pretty}`,
      le: Buffer.from(`\ufeff${pretty}`, "utf16le"),
      be: Buffer.from(`\ufeff${pretty}`, "utf16le").swap16(),
      unmarked: Buffer.from(pretty, "utf16le"),
      latin1: Buffer.from(`{"title":"café","abi":${json}}`, "latin1"),
      signatures: `\ufeff# token\r${ERC20};\r`,
    }
    return withFiles(files, function* (at) {
      for (const name of Object.keys(files)) expect(yield* Abi.load(at(name))).toEqual(abi)
      expect(Either.merge(decodeText(files.latin1, { maxBytes: 1000 }))).toMatch(/Save it as UTF-8/)
    })
  })

  it.effect("names the source that it cannot read", () =>
    withFiles({ big: json }, function* (at) {
      expect((yield* Effect.flip(Abi.load(at("none.json")))).message).toMatch(/none\.json": there is no such file/)
      expect((yield* Effect.flip(Abi.load(at("")))).message).toMatch(/is a directory/)
      expect((yield* Effect.flip(Abi.load("Transfer(address from"))).message).toMatch(/is not a signature/)
      expect((yield* Effect.flip(Abi.load([]))).message).toMatch(/no file or signature/)
      expect(yield* Effect.flip(readText(at("big"), { maxBytes: 10 }))).toMatch(/limit of 10 bytes/)
    }),
  )
})

it("a filter decodes logs in any letter case, and says why not", () => {
  const filter = Either.getOrThrow(Abi.filter({ abi, args: { to: addressOf(2) } }))
  const shouted = log([`0x${TRANSFER.slice(2).toUpperCase()}`, w(1), w(2)], word(255).toUpperCase())
  expect(filter.topics).toEqual([[TRANSFER], null, [w(2)]])
  expect(filter.matches(shouted)).toBe(true)
  expect(Either.merge(filter.decode(shouted)).args.value).toBe(255n)
  expect(Either.merge(filter.decode({ ...shouted, data: "0xzz" }))).toMatch(/malformed/)
  expect(Either.merge(filter.decode(log([TRANSFER, w(1), w(3)], word(1))))).toMatch(/does not match/)
})
