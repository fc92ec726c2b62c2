import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { Effect } from "effect"
import { afterAll, describe, expect, it } from "vitest"
import { load } from "../../src/cli/config/load.js"
import { TOKEN, TRANSFER } from "../support/cli.js"

const folder = mkdtempSync(join(tmpdir(), "chainwarden-config-"))
afterAll(() => rmSync(folder, { recursive: true }))
writeFileSync(join(folder, "token.abi"), Buffer.from(`\ufeff${JSON.stringify([TRANSFER])}\r\n`, "utf16le"))

const env = { RPC: " ws://127.0.0.1:1/SECRET ", EMPTY: "", SLY: "a\nb: [c" }
const loading = (file: string, variables = {}) =>
  Effect.provide(load(file, { ...env, ...variables }), NodeFileSystem.layer)
const saved = (content: string | Buffer) => {
  writeFileSync(join(folder, "config"), content)
  return loading(join(folder, "config"))
}
const planOf = (content: string | Buffer) => Effect.runPromise(saved(content))
const problemOf = async (content: string) => (await Effect.runPromise(Effect.flip(saved(content)))).message

const CHAINS = `chains:\n  main:\n    endpoints: [$\{RPC}]\n`
const CLEAN = `db: state.db\n${CHAINS}listeners:\n  a:\n    address: "${TOKEN}"\n    abi: token.abi\n    fromBlock: 21000000\n`
const withListener = (fields: string) => `${CHAINS}listeners: { a: { ${fields} } }`

describe("a file as people save it", () => {
  const json = {
    db: "state.db",
    chains: { main: { endpoints: [`$\{RPC}`] } },
    listeners: { a: { address: [TOKEN], abi: "token.abi", fromBlock: 21e6 } },
  }
  it.each<[string, string | Buffer]>([
    ["clean", CLEAN],
    ["a byte-order mark", `\ufeff${CLEAN}`],
    ["UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le")],
    ["UTF-16BE", Buffer.from(`\ufeff${CLEAN}`, "utf16le").swap16()],
    ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
    ["spaces around values", CLEAN.replace(TOKEN, ` ${TOKEN} `).replace("21000000", '" 21000000 "')],
    ["upper case", CLEAN.replace(TOKEN, TOKEN.toUpperCase())],
    ["an unquoted address", CLEAN.replaceAll('"', "")],
    ["underscores", CLEAN.replace("21000000", "21_000_000")],
    ["a whole number with a point", CLEAN.replace("21000000", "21000000.0")],
    ["hex", CLEAN.replace("21000000", "0x1406F40")],
    ["a default", CLEAN.replace("21000000", `$\{EMPTY:-21000000} # not $\{UNSET}`)],
    ["an anchor", `x-shared: &shared { abi: token.abi }\n${CLEAN.replace("abi: token.abi", "<<: *shared")}`],
    ["JSON with tabs", JSON.stringify(json, null, "\t")],
  ])("reads the same with %s", async (_, content) => {
    const { db, chains, jobs } = await planOf(content)
    expect([db, chains]).toEqual([join(folder, "state.db"), { main: { endpoints: [env.RPC.trim()] } }])
    expect(jobs).toMatchObject([
      { name: "a", chain: "main", sink: { _tag: "Stdout" }, input: { address: [TOKEN], fromBlock: 21e6 } },
    ])
    expect(jobs[0]!.settings.route.selection.events.map(({ name }) => name)).toEqual(["Transfer"])
  })

  it("takes a null that was written beside a value as any", async () => {
    const [job] = (await planOf(withListener(`abi: token.abi, topics: [Transfer, null, ${TOKEN}]`))).jobs
    expect(job!.settings.route.selection.topics.map((topics) => topics?.length)).toEqual([1, undefined, 1])
  })

  it("reads a rate with an exponent", async () => {
    const { chains } = await planOf(CLEAN.replace(`$\{RPC}`, `{ url: $\{RPC}, rateLimit: 2.5E-1 }`))
    expect(chains.main!.endpoints).toMatchObject([{ rateLimit: 0.25 }])
  })

  it("keeps every digit of a large number, and never parses a variable", async () => {
    const fields = `abi: "event E(uint256 indexed n)", args: { n: ${2n ** 200n + 1n} }, sink: { file: $\{SLY}$$\{X} }`
    const [job] = (await planOf(withListener(fields))).jobs
    expect(job!.settings.route.selection.topics[1]).toEqual([`0x${(2n ** 200n + 1n).toString(16).padStart(64, "0")}`])
    expect(job!.sink).toEqual({ _tag: "File", path: join(folder, `${env.SLY}$\{X}`) })
  })
})

describe("a mistake", () => {
  it.each([
    [withListener("adress: x"), "listeners.a.adress: there is no such key. Did you mean address?"],
    [withListener(`address: [${TOKEN}, $\{RPC}]`), "listeners.a.address[1]: it must be an address"],
    [withListener("fromBlock: [1]"), "listeners.a.fromBlock: it must be a block number"],
    [withListener("fromBlock: 21.000"), "listeners.a.fromBlock: it must be a block number"],
    [withListener("fromBlock: "), "listeners.a.fromBlock: it must be a block number"],
    [withListener(`fromBlock: $\{START}`), "listeners.a.fromBlock: the variable START is not set."],
    [withListener(`abi: $\{EMPTY}`), "listeners.a.abi: the variable EMPTY is empty."],
    [withListener("abi: none.json"), "listeners.a.abi: Cannot load the ABI"],
    [withListener("abi: token.abi, events: Mint"), 'listeners.a.events: the ABI has no event "Mint"'],
    ...["{ to: }", "{ to }", `{ from: ${TOKEN}, to: }`].map((args) => [
      withListener(`abi: token.abi, args: ${args}`),
      "listeners.a.args.to: it is blank. Give a value",
    ]),
    ...["{}", "{ to: null }", "{ to: ~ }"].map((args) => [
      withListener(`abi: token.abi, args: ${args}`),
      "listeners.a.args: it has no value but null",
    ]),
    ...['""', '" "', "[]", "[null]", `$\{EMPTY:-}`].map((to) => [
      withListener(`abi: token.abi, args: { to: ${to} }`),
      "listeners.a.args.to: ",
    ]),
    ...["address", "events", "args", "topics", "abi"].flatMap((key) =>
      ["", "null", '" "', "[]"].map((blank) => [withListener(`${key}: ${blank}`), `listeners.a.${key}`]),
    ),
    [`${CLEAN}    topics:\n      - Transfer\n      -\n`, "listeners.a.topics[1]: it is blank."],
    [withListener("fromBlock: 9, toBlock: 3"), "listeners.a.toBlock: 3 is below"],
    [withListener("chain: mian"), "listeners.a.chain: there is no such chain. Did you mean main?"],
    [withListener("waitsFor: b"), "listeners.a.waitsFor: nothing on its chain is named b."],
    [
      withListener("sink: { webhook: { url: ftp://h/SECRET } }"),
      /webhook\.url: it must be a URL.*\n.*webhook\.secret: it is missing/,
    ],
    [withListener("sink: { file: a, module: b }"), "listeners.a.sink: give exactly one of"],
    [
      withListener("abi: https://explorer.test/api?key=SECRET"),
      "listeners.a.abi: it must be an event signature or a path",
    ],
    [withListener("sink: { file: https://hook.test/SECRET }"), "listeners.a.sink.file: it must be a path"],
    [withListener("sink: { module: https://hook.test/SECRET }"), "listeners.a.sink.module: it must be a path"],
    [`db: mysql://u:SECRET@h/db\n${withListener("")}`, "db: it is neither the path of a file, nor a URL"],
    [withListener("onError: skip"), "listeners.a.onError: it applies only to a webhook or a module."],
    [
      `${CHAINS}listeners: { a: { waitsFor: b }, b: { waitsFor: a } }`,
      "listeners.a.waitsFor: it ends up waiting for itself.",
    ],
    [`${withListener("")}\nreplays: { a: {} }`, "replays.a: listeners.a has the same name"],
    [
      `${CHAINS}listeners: { a: { sink: { file: o } }, b: { sink: { file: ./o } } }`,
      "listeners.b.sink.file: listeners.a writes",
    ],
    [`${CHAINS}listeners:\n  a: {}\n  a: {}`, "line 6 repeats the key a."],
    [`${CHAINS}listeners: [a]`, "listeners: it must be a mapping"],
    ["chains: { a: { endpoints: [node.test/SECRET] } }", "chains.a.endpoints[0]: the URL is not valid"],
    ['db: "postgres://u:SECRET@h\nchains: {}', "is not valid YAML or JSON"],
    [`db:\u00a0state.db\n${CHAINS}`, "non-breaking spaces"],
    [`db: db\n${CHAINS}replays: { a: { onError: park, sink: { module: m } } }`, "only a listener can park"],
    [CHAINS, "there is nothing to run."],
    ["", "the top level: it must be a mapping"],
    ["[".repeat(500_000), "it nests more than 32 deep."],
    ["chains: &a [*a, *a]", "it nests more than 32 deep."],
    [
      `a0: &a0 [x]\n${[1, 2, 3, 4, 5, 6].map((n) => `a${n}: &a${n} [${`*a${n - 1},`.repeat(20)}]`).join("\n")}`,
      "aliases expand",
    ],
    ["#".repeat(2 ** 20 + 1), "larger than the limit of 1,048,576 bytes"],
  ])("is named with its path, and without a key (%#)", async (content, problem) => {
    const message = await problemOf(content)
    expect(message).toMatch(problem)
    expect(message).not.toContain("SECRET")
  })
})

it("loads the example", async () => {
  const file = fileURLToPath(new URL("../../examples/config/config.yaml", import.meta.url))
  const { jobs } = await Effect.runPromise(loading(file, { TOKEN, WEBHOOK_SECRET: "sixteen bytes or more" }))
  expect(jobs.map(({ sink }) => sink?._tag)).toEqual(["Webhook", "Module", "File", undefined])
})

describe("the library's options", () => {
  const withChain = (fields: string) => `chains: { main: { endpoints: [$\{RPC}], ${fields} } }\nlisteners: { a: {} }`

  it("are read from the keys of the same names", async () => {
    const fields = "retryFor: 1m, slowQuery: 2s, maxReplyBytes: 4_096, resubscribeEvery: 1h, heartbeat: false"
    expect((await planOf(withChain(fields))).chains.main).toMatchObject({
      ...{ retryFor: 60_000, slowQuery: 2000, maxReplyBytes: 4096, resubscribeEvery: 3_600_000, heartbeat: false },
    })
    const { jobs } = await planOf(
      withListener("lookAhead: 7, shutdown: Brutal, sink: { module: a.js }, backoff: { factor: 1.5, jitter: 0 }"),
    )
    expect(jobs).toMatchObject([{ input: { lookAhead: 7, shutdown: "brutal" }, backoff: { factor: 1.5, jitter: 0 } }])
  })

  it.each(["maxReplyBytes", "slowQuery", "reorgWindow", "tipDepth"])("pass its own check: %s", async (key) =>
    expect(await problemOf(withChain(`${key}: ${key === "slowQuery" ? "0s" : 0}`))).toContain(`chains.main.${key}: `),
  )
})
