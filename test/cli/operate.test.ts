import * as SqliteStore from "chainwarden/SqliteStore"
import { Store } from "chainwarden/Store"
import { Effect, Either } from "effect"
import { describe, expect, it } from "vitest"
import * as Codec from "../../src/internal/shared/codec.js"
import { linesOf, network, until, useCli } from "../support/cli.js"

const sandbox = useCli()

describe("crosscheck", () => {
  const two = async () => {
    const net = await network()
    await net.transfer(5)
    await net.mine(2)
    const second = await net.node("second")
    return { second, words: [...net.flags, "--rpc", second.url] }
  }

  it("exits 0 when all agree, and 1 with who omits what", async () => {
    const [{ run }, { second, words }] = [sandbox(), await two()]
    const agreed = await run("crosscheck", ...words)
    expect(agreed).toEqual({ code: 0, stdout: "", stderr: "Read 5 logs in blocks 1 to 6.\nAll 2 endpoints agree.\n" })
    const omit = (reply: any) => ({ result: reply.result.filter((log: any) => log.blockNumber !== "0x3") })
    await Effect.runPromise(
      second.intercept(({ method }, next) => (method === "eth_getLogs" ? Effect.map(next(), omit) : next())),
    )
    const { code, stdout, stderr } = await run("crosscheck", ...words, "--json")
    expect(linesOf(stdout)).toMatchObject([{ omittedBy: second.name, blockNumber: 3, args: { value: "3" } }])
    expect([code, stderr]).toEqual([1, expect.stringContaining(`${second.name} left out 1 log.`)])
  })

  it.each([[["crosscheck"]], [["replay", "--crosscheck"]]])(
    "%j exits 3 if an endpoint refuses to answer",
    async (command) => {
      const [{ run }, { second, words }] = [sandbox(), await two()]
      const refusal = Effect.succeed({ error: { code: -32601, message: "the method eth_getLogs does not exist" } })
      await Effect.runPromise(second.intercept(({ method }, next) => (method === "eth_getLogs" ? refusal : next())))
      const { code, stderr } = await run(...command, ...words)
      expect([code, stderr]).toEqual([3, expect.stringContaining(`${second.name} did not answer`)])
    },
  )
})

it("doctor finds an endpoint's limits, and fails for one that is down or on another chain", async () => {
  const [{ run }, net, other] = [sandbox(), await network(), await network({ chainId: 5 })]
  await net.mine(1000)
  const down = await net.node("down")
  await Effect.runPromise(down.down)
  const refuse = (message: string) => Effect.succeed({ error: { code: -32000, message } })
  await Effect.runPromise(
    net.first.intercept(({ method, params }, next) => {
      const [filter, block] = params as Array<any>
      if (method === "eth_getBalance")
        return block < 873 ? refuse("missing trie node") : Effect.succeed({ result: "0x0" })
      if (method === "eth_getBlockByNumber" && filter === "safe") return refuse("unknown tag \u001b[2J")
      if (method === "eth_getLogs" && filter.fromBlock < 200) return refuse("pruned history unavailable")
      return method === "eth_getLogs" && filter.toBlock - filter.fromBlock >= 500 ? refuse("too wide") : next()
    }),
  )
  const { code, stdout, stderr } = await run(
    "doctor",
    "--rpc",
    net.first.url,
    "--rpc",
    other.first.url,
    "--rpc",
    down.url,
  )
  for (const row of [
    /chain id +31337/,
    /safe tag +no \(unknown tag/,
    /finalized tag +block 936/,
    /range cap +500 blocks/,
    /head subscription +yes/,
    /log history +from block 200/,
    /state history +from block 873/,
  ]) {
    expect(stdout).toMatch(row)
  }
  expect(stdout).not.toContain("\u001b")
  expect([code, stderr]).toEqual([
    1,
    `chainwarden: ${other.first.name} is on chain 5, not 31337. ${down.name} is unusable.\n`,
  ])
})

it("doctor finds the oldest receipts of a node that answers [] for older blocks", async () => {
  const [{ run }, { first, transfer }] = [sandbox(), await network()]
  await transfer(40)
  await Effect.runPromise(
    first.intercept(({ method }, next) =>
      Effect.map(next(), (reply: any) => {
        const isPruned = /Logs|Receipt/.test(method) && [reply.result].flat()[0]?.blockNumber < 17
        return isPruned ? { result: method === "eth_getLogs" ? [] : null } : reply
      }),
    ),
  )
  expect((await run("doctor", "--rpc", first.url)).stdout).toMatch(/log history +from block 17\n/)
})

it("doctor --json has the documented fields", async () => {
  const [{ run }, { first }] = [sandbox(), await network()]
  const [report] = linesOf((await run("doctor", "--rpc", first.url, "--attempt-timeout", "1m", "--json")).stdout)
  expect(report).toMatchObject({ name: first.name, transport: "ws", chainId: 31337, maxBlockRange: { value: null } })
  expect(Object.keys(report).slice(3).sort().join(" ")).toBe(
    "client finalized head latencyMillis logsByHash logsFrom maxBlockRange safe stateFrom subscriptions",
  )
})

it("status shows a process through --status-port, and its store against a node", async () => {
  const [{ start, run }, { flags, first, transfer, mine }] = [sandbox(), await network()]
  await transfer(3)
  const tail = start(["tail", ...flags, "--db", "db", "--name", "deposits", "--status-port", "0"])
  const url = `${await until(() => /http:\S+/.exec(tail.stderr)?.[0])}`
  await until(async () => ((await (await fetch(`${url}/status`)).json()) as any).listeners[0]?.delivered === 3)
  const live = await run("status", "--url", url)
  expect(live.stdout).toMatch(/─ listener:deposits +running\n.*\ndeposits +live +3 +3 +0 +3 +0\n/s)
  expect([live.code, (await tail.stop()).code]).toEqual([0, 0])
  await mine(7)
  expect((await run("status", "--db", "db", "--rpc", first.url)).stdout).toMatch(/\ndeposits +31337 +1 +3 +7\n/)
})

it("tasks lists, retries and purges dead letters, and creates no store", async () => {
  const { run, path, files } = sandbox()
  expect([(await run("tasks", "list", "--db", "db")).code, files()]).toEqual([2, []])
  const payload = Either.getOrThrow(Codec.encode({ amount: 5n }))
  const dead = (key: string) => ({ _tag: "Enqueue", queue: "notify", key, payload, dead: "boom\u001b[2J" }) as const
  await Effect.runPromise(
    Effect.flatMap(Store, ({ jobs }) => jobs.apply(["a", "-b", "c"].map(dead))).pipe(
      Effect.provide(SqliteStore.layer({ filename: path("db") })),
    ),
  )
  const tasks = (verb: string, ...words: Array<string>) => run("tasks", verb, "--db", "db", ...words)
  expect(await tasks("purge", "notify", "a", "z")).toMatchObject({ code: 1, stderr: expect.stringContaining('"z"') })
  expect((await tasks("retry", "notify", "--", "-b")).stdout).toBe("Requeued 1 dead letter.\n")
  const { stdout } = await tasks("list", "notify", "--json")
  expect(linesOf(stdout)).toMatchObject(
    ["a", "c"].map((key) => ({ key, payload: { amount: "5" }, error: "boom\u001b[2J" })),
  )
  expect((await tasks("purge", "notify", "--all")).stdout).toBe("Deleted 2 dead letters.\n")
  expect(linesOf((await tasks("list", "--json")).stdout)).toEqual([
    { name: "notify", waiting: 1, running: 0, done: 0, dead: 0 },
  ])
  expect((await tasks("list")).stdout).toMatch(/\nnotify +1 +0 +0 +0\n/)
})
