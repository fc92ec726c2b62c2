import { execFileSync } from "node:child_process"
import { describe, expect, it } from "vitest"
import * as Replay from "../../src/cli/commands/replay.js"
import { table } from "../../src/cli/text.js"
import * as Catalog from "../../src/cli/usage/catalog.js"
import { interpret } from "../../src/cli/usage/interpret.js"
import { withoutKeys } from "../../src/internal/shared/urls.js"

const ask = (line: string): any =>
  interpret(Catalog.all, line.match(/"[^"]*"|\S+/g)?.map((word) => word.replaceAll('"', "")) ?? [])

describe("help", () => {
  it.each(["", "tasks", ...Catalog.all.map(({ name }) => name)])("of '%s' is plain, narrow and complete", (name) => {
    const { text } = ask(`${name} --help`)
    expect(text).toMatch(/^Usage: chainwarden .*\nExamples:\n.*\nExit codes:\n/s)
    expect(text).not.toContain("\u001b")
    expect(text.split("\n").filter((line: string) => line.length > 100)).toEqual([])
    expect(ask(`help ${name}`).text).toBe(text)
  })

  it("has only examples that are accepted", () => {
    for (const { name, examples } of Catalog.all) {
      for (const [, words] of examples) expect(ask(`${name} ${words.replace(/ \| .*/, "")}`)._tag, words).toBe("Run")
    }
  })
})

describe("a mistake", () => {
  it.each([
    ["tial", '"tial" is not a command. Did you mean tail?'],
    ["tail --rpc x --adress y", '"--adress" is not a flag. Did you mean --address?'],
    ["tail --rpc x --fromBlock 1", "Did you mean --from-block?"],
    ["tail -rpc x", "Did you mean --rpc?"],
    ["tail --rpc", "--rpc needs a value: --rpc URL."],
    ["tail --rpc x --db --out a", "--db needs a value"],
    ['tail --rpc ""', "--rpc has an empty value"],
    ["tail --rpc x --eager=no", "--eager takes no value."],
    ["tail --rpc x --db a --db b", "--db is given twice."],
    ["tail --rpc x --from-block -5", '--from-block: "-5" is not a block number'],
    ["replay --rpc x --give-up-after 5", "is not a duration"],
    ["tail --rpc x --event A B", '"B" belongs to no flag.'],
    ["tail", "tail needs --rpc URL."],
    ["run", "run needs CONFIG."],
    ["tasks lst", "Write one of: tasks list, tasks retry, tasks purge."],
    ["--rpc x tail", "The command comes first."],
  ])("in '%s' is named", (line, problem) => expect(ask(line).problem).toContain(problem))

  it.each([
    "tail --rcp=https://node.test/v2/SECRET",
    "tail --rpc x https://node.test/?key=SECRET",
    "tail --rpc x node.test/SECRET",
    "tail --rpc x --chain-id wss://user:SECRET@node.test",
    "tail --rpc x --db:postgres://user:SECRET@host/db",
    "https://node.test/SECRET",
  ])("in '%s' shows no key", (line) => expect(ask(line).problem).not.toContain("SECRET"))
})

it("takes flags and operands in any order, and a toggle takes no operand for its value", () => {
  expect(ask("tasks retry --all on --db=a=b -- --key")).toMatchObject({
    spec: Catalog.tasksRetry,
    input: { all: true, db: "a=b", operands: ["on", "--key"] },
  })
})

it("gives each flag its value, and one that is left out none", () => {
  const { input, logLevel } = ask("replay --rpc a --to-block latest-1_000 --rpc=b --chunk-sleep 2s --log-level none")
  expect(input).toMatchObject({ rpc: ["a", "b"], toBlock: { beforeHead: 1000 }, chunkSleep: 2000 })
  expect(input).toMatchObject({ abi: [], eager: false, db: undefined, operands: [] })
  expect(logLevel).toBe("none")
})

it.each([
  ["t", "tail tasks"],
  ["tasks ", "list retry purge"],
  ["tasks purge queue --a", "--all"],
  ["replay --rpc x --chunk", "--chunk-size --chunk-sleep"],
  ["tail --log-level e", "error"],
  ["--completions f", "fish"],
  ["tail --abi ", ""],
])("bash completes '%s'", (line, offered) => {
  const complete = `COMP_WORDS=("$0" "$@"); COMP_CWORD=$#; _chainwarden; echo "\${COMPREPLY[*]}"`
  const words = ["-c", `${ask("--completions bash").text}\n${complete}`, "chainwarden", ...line.split(" ")]
  expect(execFileSync("bash", words, { encoding: "utf8" }).trim()).toBe(offered)
})

it.each([
  ['from "https://node.test/v2/KEY": no', 'from "https://node.test/…": no'],
  ["postgres://me:pass word/@db.test:5432 failed", "postgres://db.test:5432 failed"],
  ['"redis://me:cut-before-the-at…"', '"redis://me/…"'],
  ["ws://[::1]:8545?key=KEY", "ws://[::1]:8545/…"],
  ["Write ws://, or http://127.0.0.1:8545.", "Write ws://, or http://127.0.0.1:8545."],
  ["postgres:// needs @effect/sql-pg", "postgres:// needs @effect/sql-pg"],
])("hides the keys of %s", (text, hidden) => expect(withoutKeys(text)).toBe(hidden))

it("keeps a table's cells as text", () => {
  expect(
    table([
      ["a\nb", "\u001b[2J"],
      ["c", "d"],
    ]),
  ).toBe("a b  \\u001b[2J\nc    d")
})

it("fits the progress bar to the terminal", () => {
  const progress = {
    fromBlock: 1n,
    toBlock: 2000n,
    height: 1000n,
    fraction: 0.5,
    delivered: 9,
    eventsPerSecond: 1234.5,
  }
  const bar = (columns: number) => Replay.bar({ ...progress, remaining: undefined }, columns)
  expect(bar(120)).toBe(
    `${"█".repeat(12)}${"░".repeat(12)} 50% · block 1,000 of 2,000 · 1,235 events/s · time left unknown`,
  )
  for (const columns of [10, 60, 80]) expect(bar(columns).length).toBeLessThan(columns)
})
