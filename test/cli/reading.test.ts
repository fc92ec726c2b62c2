import { readFileSync, rmSync } from "node:fs"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { ALICE, linesOf, network, TOKEN, TRANSFER, until, upTo, useCli, valuesOf } from "../support/cli.js"

const sandbox = useCli()

describe("replay", () => {
  it("writes the documented line, and null args for a log that does not decode", async () => {
    const [{ run }, { chain, flags, transfer, mine }] = [sandbox(), await network()]
    await transfer()
    const [log] = await Effect.runPromise(chain.logs)
    await Effect.runPromise(chain.emit({ address: TOKEN, topics: log!.topics, data: "0x" }))
    await mine(1)
    const { code, stdout, stderr } = await run("replay", ...flags)
    const [good, bad, ...rest] = linesOf(stdout)
    expect(good).toMatchObject({
      ...{ id: log!.id, chainId: 31337, blockNumber: 1, blockHash: log!.blockHash, address: TOKEN },
      ...{
        transactionHash: log!.transactionHash,
        transactionIndex: 0,
        logIndex: 0,
        topics: log!.topics,
        data: log!.data,
      },
      ...{ eventName: "Transfer", args: { from: ALICE, to: ALICE, value: "1" }, source: "sync", removed: false },
    })
    expect(bad).toMatchObject({ blockNumber: 2, args: null })
    expect([code, rest]).toEqual([0, []])
    expect(stderr).toContain("Wrote 2 events, 1 of them undecodable, from blocks 1 to 2")
  })

  it("exits 130 when a signal stops it short of its last block", async () => {
    const [{ start }, { flags, transfer }] = [sandbox(), await network()]
    await transfer()
    const replay = start(["replay", ...flags, "--to-block", "50"])
    await until(() => replay.stdout)
    expect((await replay.stop("SIGINT")).code).toBe(130)
  })

  it("gives up on an endpoint that is unreachable, and shows no key", async () => {
    const [{ run }, { first }] = [sandbox(), await network()]
    await Effect.runPromise(first.down)
    const url = `ws://user:SECRET1@${first.name}/SECRET2345678?key=SECRET3`
    const { code, stdout, stderr } = await run("replay", "--rpc", url, "--give-up-after", "300ms")
    expect([code, stdout]).toEqual([1, ""])
    expect(stderr).toMatch(/chainwarden: .*endpoint/)
    expect(stderr).not.toContain("SECRET")
  })
})

describe("tail", () => {
  it("retracts after a reorg, and goes on from SIGINT and SIGTERM without a repeat", async () => {
    const [{ start }, { flags, transfer, reorg }] = [sandbox(), await network()]
    await transfer(3)
    const first = start(["tail", ...flags, "--db", "state.db"])
    await until(() => linesOf(first.stdout).length === 3)
    await reorg(2)
    await until(() => linesOf(first.stdout).length === 5)
    expect((await first.stop("SIGINT")).code).toBe(0)
    const lines = linesOf(first.stdout)
    expect(valuesOf(lines)).toEqual([1, 2, 3, -3, -2])
    expect(lines[3]).toEqual({ ...lines[2], removed: true })

    await transfer()
    const second = start(["tail", ...flags, "--db", "state.db"])
    await until(() => second.stdout)
    expect((await second.stop("SIGTERM")).code).toBe(0)
    expect(valuesOf(linesOf(second.stdout))).toEqual([4])
  })

  it("ends quietly when its reader goes away", async () => {
    const [{ start }, { flags, transfer }] = [sandbox(), await network()]
    await transfer()
    const tail = start(["tail", ...flags])
    await until(() => tail.stdout)
    tail.child.stdout!.destroy()
    await transfer()
    expect(await tail.ended).toMatchObject({ code: 0, stderr: expect.stringMatching(/^.* INFO .* follows .*\n$/) })
  })

  it("is stopped by a second process on the same checkpoint, and the file has each event once", async () => {
    const [{ start, read }, { flags, transfer }] = [sandbox(), await network()]
    const words = ["tail", ...flags, "--db", "state.db", "--out", "out"]
    await transfer(2)
    const first = start(words)
    await until(() => linesOf(read("out")).length === 2)
    start(words)
    let blocks = 2
    await until(async () => {
      await transfer()
      blocks++
      await until(() => first.child.exitCode !== null || linesOf(read("out")).length >= blocks)
      return first.child.exitCode !== null
    })
    expect(await first.ended).toMatchObject({ code: 1, stderr: expect.stringContaining("Another writer") })
    await transfer()
    await until(() => valuesOf(linesOf(read("out"))).at(-1) === blocks + 1)
    expect(valuesOf(linesOf(read("out")))).toEqual(upTo(blocks + 1))
  })
})

describe("--out with --db", () => {
  it("exits 1 at a stop if the file was deleted after the last line", async () => {
    const [{ start, read, path }, { flags, transfer }] = [sandbox(), await network()]
    await transfer(2)
    const tail = start(["tail", ...flags, "--db", "db", "--out", "out"])
    await until(() => linesOf(read("out")).length === 2)
    rmSync(path("out"))
    expect(await tail.stop()).toMatchObject({ code: 1, stderr: expect.stringContaining("deleted while in use") })
  })

  it("adds nothing again after the store was emptied, until a reset asks for it", async () => {
    const [{ run, read, write }, { flags, transfer }] = [sandbox(), await network()]
    await transfer(2)
    const replay = () => run("replay", ...flags, "--db", "db", "--out", "out")
    await replay()
    write("db", "")
    expect(await replay()).toMatchObject({ code: 1, stderr: expect.stringContaining("the store was lost") })
    expect(valuesOf(linesOf(read("out")))).toEqual([1, 2])
    await run("reset", "--db", "db", "--name", "default", "--forget")
    expect((await replay()).code).toBe(0)
    expect(valuesOf(linesOf(read("out")))).toEqual([1, 2, 1, 2])
  })

  it("holds each event once after kill -9, and keeps what others wrote", async () => {
    const [{ start, run, read, write }, { flags, transfer, mine }] = [sandbox(), await network()]
    await transfer(150, 4)
    await mine(300)
    write("out", "a heading without a line break")
    const words = ["replay", ...flags, "--db", "state.db", "--out", "out"]
    for (const _ of upTo(3)) {
      const before = read("out").length
      const replay = start([...words, "--chunk-size", "1", "--chunk-sleep", "1ms", "--to-block", "9999"])
      await until(() => read("out").length > before + 5000 || linesOf(read("out").replace(/.*\n?/, "")).length === 600)
      expect((await replay.stop("SIGKILL")).code).toBe(null)
    }
    expect((await run(...words)).code).toBe(0)
    const [heading, ...events] = read("out").split("\n")
    expect(heading).toBe("a heading without a line break")
    expect(valuesOf(linesOf(events.join("\n")))).toEqual(upTo(600))
  })
})

describe("bad input", () => {
  it.each([
    [["--address", "0x12"], '--address: "0x12" is not an address'],
    [["--rpc", "node.test/SECRET"], "--rpc: the URL is not valid"],
    [["--from-block", "9", "--to-block", "3"], "--to-block: 3 is below"],
    [["--abi", TRANSFER, "--event", "Approval"], '--event: the ABI has no event "Approval"'],
    [["--abi", "https://node.test/SECRET"], "there is no such file"],
    [["--form-block", "1"], "Did you mean --from-block?"],
  ])("%j exits 2, names the flag and leaves no file", async (words, problem) => {
    const [{ run, files }, { first }] = [sandbox(), await network()]
    const { code, stdout, stderr } = await run("replay", "--rpc", first.url, "--db", "db", "--out", "out", ...words)
    expect(stderr).toContain(problem)
    expect(stderr).not.toContain("SECRET")
    expect([code, stdout, files()]).toEqual([2, "", []])
  })

  it("refuses a store of another chain, and leaves it and the file untouched", async () => {
    const [{ run, path }, own, other] = [sandbox(), await network(), await network({ chainId: 5 })]
    await Promise.all([own.transfer(), other.transfer(2)])
    await run("replay", ...own.flags, "--db", "db", "--out", "out")
    const contents = () => ["db", "out"].map((name) => readFileSync(path(name), "base64"))
    const before = contents()
    const { code, stderr } = await run("replay", ...other.flags, "--db", "db", "--out", "out")
    expect(stderr).toContain("its checkpoint is for chain 31337, and the endpoints serve chain 5")
    expect([code, contents()]).toEqual([1, before])
  })
})
