import { rmSync } from "node:fs"
import { Either } from "effect"
import { describe, expect, it } from "vitest"
import { recover } from "../../src/cli/output/recovery.js"
import { plan, type Stored } from "../../src/cli/reset.js"
import { idOf } from "../../src/internal/shared/log.js"
import { linesOf, network, until, useCli, valuesOf } from "../support/cli.js"

const hash = (number: number) => `0x${number.toString(16).padStart(64, "0")}` as const
const logAt = (blockNumber: number) => ({
  ...{ address: hash(0), topics: [], data: "0x" as const, blockNumber, blockHash: hash(blockNumber) },
  ...{ transactionHash: hash(1), transactionIndex: 0, logIndex: 0, blockTimestamp: undefined },
})
const position = { origin: 9, floor: 100, height: 130, checked: 125 }
const attachment = JSON.stringify({ path: "/out", write: 7, length: 700 })
const intent = (write: number) => JSON.stringify({ path: "/out", write, from: 700, to: 800, before: "" })

const stored: Stored = {
  name: "a",
  checkpoint: {
    version: 40,
    value: JSON.stringify({
      ...position,
      chainId: 1,
      hash: hash(130),
      start: 10,
      unsure: [],
      filter: "",
      writer: "w",
      attachment,
    }),
  },
  rows: [
    ...[100, 110, 120, 130].map((number) => [`block:${number}`, { number, hash: hash(number) }]),
    ...[110, 120, 130].map((at) => [
      `event:${idOf(logAt(at))}`,
      { log: logAt(at), source: "sync", outcome: at === 130 ? "ignored" : "handled" },
    ]),
    ...[50, 120].map((at) => [`address:0x${at}`, { address: `0x${at}`, blockNumber: at, blockHash: hash(at) }]),
  ].map(([key, value]) => ({ key, value: JSON.stringify(value) })),
  output: { version: 9, value: intent(7) },
  seen: undefined,
  deadLetters: 0,
}

const rewind = (fromBlock: number, changes: Partial<Stored> = {}, retract = true) =>
  plan({ ...stored, ...changes }, { _tag: "Rewind", fromBlock, retract })
const written = (result: ReturnType<typeof plan>) => {
  const { commits, notes } = Either.getOrThrow(result)
  return {
    output: commits[0]!,
    commit: commits[1]!,
    value: JSON.parse(commits[1]!.value || "null"),
    notes: notes.join("\n"),
  }
}

describe("the plan", () => {
  it("keeps delivered events retractable, and drops later block pointers and addresses, against the versions read", () => {
    const { output, commit, value } = written(rewind(111))
    expect([output.version, commit.version]).toEqual([9, 40])
    expect(value).toMatchObject({ ...position, height: 110, checked: 110, hash: hash(110), unsure: [idOf(logAt(120))] })
    expect(commit.remove).toEqual(["block:120", "block:130", `event:${idOf(logAt(130))}`, "address:0x120"])
  })

  it("drops them when told to, and says so", () => {
    const { commit, value, notes } = written(rewind(111, {}, false))
    expect(value.unsure).toEqual([])
    expect(commit.remove).toContain(`event:${idOf(logAt(120))}`)
    expect(notes).toContain("will not be retracted")
  })

  it("lowers the floor and the start to go below them", () => {
    const { commit, value } = written(rewind(0))
    expect(value).toMatchObject({ origin: -1, floor: -1, height: -1, checked: -1, start: 0, hash: null })
    expect(commit.remove).toEqual(expect.arrayContaining(["block:100", "address:0x50"]))
  })

  it("refuses to skip blocks, or to go below a pruned seen-set", () => {
    expect(Either.getOrThrow(Either.flip(rewind(132)))).toContain("would skip events")
    expect(Either.getOrThrow(Either.flip(rewind(100, { seen: 3 })))).toContain("reported as missing")
    expect([rewind(131), rewind(101, { seen: 3 })].map(Either.isRight)).toEqual([true, true])
  })

  it("lets the next start undo an unfinished write and nothing else, or find the file gone", () => {
    for (const request of [{ _tag: "Forget" }, { _tag: "Rewind", fromBlock: 111, retract: true }] as const) {
      const next = (write: number, size: number) => {
        const { output, value } = written(plan({ ...stored, output: { version: 9, value: intent(write) } }, request))
        const committed = request._tag === "Forget" ? undefined : JSON.parse(value.attachment)
        return recover(committed, output.value ? JSON.parse(output.value) : undefined, { path: "/out", size })._tag
      }
      expect([next(7, 800), next(8, 800), next(7, 0), next(8, 0)]).toEqual(["Append", "Undo", "Append", "Append"])
    }
  })

  it("forgets even a damaged checkpoint, with its seen-set", () => {
    const damaged = { ...stored, checkpoint: { version: 3, value: "{" }, seen: 2, deadLetters: 4 }
    const { commits, deletions, notes } = Either.getOrThrow(plan(damaged, { _tag: "Forget" }))
    expect([commits[0]!.value, deletions]).toEqual(["", ["seen:a"]])
    expect(commits[1]).toMatchObject({ name: "checkpoint:a", version: 3, value: "" })
    expect(notes.join("\n")).toMatch(/2 seen logs.*listener:a: 4/s)
    expect(Either.isLeft(rewind(111, damaged))).toBe(true)
  })
})

describe("the command", () => {
  const sandbox = useCli()

  it("stops a running owner, delivers again, still retracts, and cuts nothing", async () => {
    const [{ start, run, read }, { flags, transfer, mine, reorg }] = [sandbox(), await network()]
    const files = ["--db", "db", "--out", "out"]
    await transfer(4)
    const tail = start(["tail", ...flags, ...files])
    await until(() => linesOf(read("out")).length === 4)
    await until(
      async () => linesOf((await run("status", "--db", "db", "--json")).stdout)[0].checkpoints[0].height === 4,
    )

    const reset = await run("reset", "--db", "db", "--from-block", "2")
    expect(reset).toMatchObject({ code: 0, stdout: expect.stringContaining("3 delivered events") })
    await mine(1)
    expect(await tail.ended).toMatchObject({ code: 1, stderr: expect.stringContaining("Another writer") })

    await reorg(2)
    await transfer()
    expect((await run("replay", ...flags, ...files)).code).toBe(0)
    expect(valuesOf(linesOf(read("out")))).toEqual([1, 2, 3, 4, -4, 2, 3, 5])
  })

  it("writes a lost file again from below the journal, and starts anew after --forget", async () => {
    const [{ run, read, path }, { flags, transfer, mine }] = [sandbox(), await network()]
    const replay = () => run("replay", ...flags, "--db", "db", "--out", "out")
    await transfer(2)
    await mine(400)
    await transfer()
    await replay()
    rmSync(path("out"))
    await run("reset", "--db", "db", "--from-block", "1")
    await replay()
    expect(valuesOf(linesOf(read("out")))).toEqual([1, 2, 3])
    await run("reset", "--db", "db", "--forget")
    await replay()
    expect(valuesOf(linesOf(read("out")))).toEqual([1, 2, 3, 1, 2, 3])
  })
})
