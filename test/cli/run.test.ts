import { createHmac } from "node:crypto"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { text } from "node:stream/consumers"
import { expect, it, onTestFinished } from "vitest"
import { linesOf, network, TOKEN, TRANSFER, until, upTo, useCli, valuesOf } from "../support/cli.js"

const sandbox = useCli()
const KEY = Buffer.from("a key of twenty-four bytes")

/** A receiver that fails every other call, each time in the next of four ways. */
const receiver = async () => {
  const accepted: Array<any> = []
  const faults: Array<string> = []
  let calls = 0
  const server = createServer(async (request, response) => {
    const [body, { headers }] = [await text(request), request]
    const event = JSON.parse(body)
    const signed = `${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`
    if (headers["webhook-signature"] !== `v1,${createHmac("sha256", KEY).update(signed).digest("base64")}`)
      faults.push("signature")
    if (headers["webhook-id"] !== event.id + (event.removed ? "-removed" : "")) faults.push("id")
    if (request.url !== "/SECRET") faults.push("path")
    const failure = [500, 0, 429, 302][(calls / 2) % 4]
    if (calls++ % 2 === 1) response.end(`${accepted.push(event)}`)
    else if (failure) response.writeHead(failure, { location: "/elsewhere" }).end()
    else request.socket.destroy()
  }).listen(0, "127.0.0.1")
  await once(server, "listening")
  onTestFinished(() => server.close().closeAllConnections())
  return { accepted, faults, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/SECRET` }
}

const source = `address: ${TOKEN}, abi: "${TRANSFER}", fromBlock: 1`

it("a webhook that fails half of its calls ends with every event and retraction, signed and in order", async () => {
  const [{ start, write }, net, hook] = [sandbox(), await network(), await receiver()]
  write(
    "config.yaml",
    `db: db
chains: { main: { endpoints: [$\{RPC}] } }
listeners:
  hook: { ${source}, backoff: { min: 1ms, max: 5ms }, sink: { webhook: { url: $\{HOOK}, secret: $\{KEY} } } }`,
  )
  await net.transfer(10, 3)
  const run = start(["run", "config.yaml"], {
    RPC: net.first.url,
    HOOK: hook.url,
    KEY: `whsec_${KEY.toString("base64")}`,
  })
  await until(() => hook.accepted.length >= 30)
  await net.reorg(1)
  await net.transfer()
  await until(() => hook.accepted.length >= 34)
  const { code, stderr } = await run.stop()
  expect(valuesOf(hook.accepted)).toEqual([...upTo(30), -30, -29, -28, 31])
  expect([code, hook.faults]).toEqual([0, []])
  expect(stderr).toContain("answered 500")
  expect(stderr).not.toContain("SECRET")
})

it("runs two chains into a file, stdout and a module, cross-checks, and ends", async () => {
  const [{ run, write, read }, one, two] = [sandbox(), await network(), await network({ chainId: 5 })]
  await Promise.all([one.transfer(3), two.transfer(2)])
  write(
    "handler.mjs",
    `import { appendFileSync } from "node:fs"
setInterval(() => {}, 1000)
export const handler = async ({ args }, { name }) => {
  if (args.value === 2n) throw new Error("not that one")
  appendFileSync("handled", name + args.value + " ")
}`,
  )
  write(
    "config.yaml",
    `db: db
chains:
  one: { endpoints: ["${one.first.url}", "${(await one.node("second")).url}"] }
  two: { endpoints: "${two.first.url}" }
listeners:
  own: { chain: one, ${source}, toBlock: 3, waitsFor: filed, onError: skip, sink: { module: handler.mjs } }
replays:
  filed: { chain: one, ${source}, sink: { file: out } }
  printed: { chain: two, ${source} }
crosschecks:
  audit: { chain: one, ${source}, toBlock: 2 }`,
  )
  const { code, stdout, stderr } = await run("run", "config.yaml")
  expect(code, stderr).toBe(0)
  expect(valuesOf(linesOf(read("out")))).toEqual([1, 2, 3])
  expect(linesOf(stdout)).toMatchObject([1, 2].map((blockNumber) => ({ chainId: 5, blockNumber })))
  expect(read("handled")).toBe("own1 own3 ")
  expect(stderr).toContain("not that one")
})

it.each([
  ["export const handle = () => {}", /exports no function as "handler"/],
  [
    "export default () => {}; export const onRetrat = () => {}",
    /"onRetrat", which is never called. Did you mean onRetract/,
  ],
])("refuses the module `%s` by its path, before it opens the store", async (text, problem) => {
  const [{ run, write, files }, { first }] = [sandbox(), await network()]
  write("h.mjs", text)
  write(
    "c.yaml",
    `{ db: db, chains: { a: { endpoints: "${first.url}" } }, listeners: { b: { sink: { module: h.mjs } } } }`,
  )
  const { code, stderr } = await run("run", "c.yaml")
  expect(stderr).toMatch(/listeners\.b\.sink\.module: .*h\.mjs/)
  expect(stderr).toMatch(problem)
  expect([code, files()]).toEqual([2, ["c.yaml", "h.mjs"]])
})

it("parks an event that a module fails on, and delivers it after tasks retry", async () => {
  const [{ start, run, write, read }, net] = [sandbox(), await network()]
  await net.transfer(3)
  write(
    "h.mjs",
    `import fs from "node:fs"
export default ({ args }) => {
  if (args.value === 2n && !fs.existsSync("mended")) throw new Error("not yet")
  fs.appendFileSync("handled", args.value + " ")
}`,
  )
  const listener = `{ ${source}, onError: park, sink: { module: h.mjs } }`
  write("c.yaml", `{ db: db, chains: { a: { endpoints: "${net.first.url}" } }, listeners: { b: ${listener} } }`)
  const running = start(["run", "c.yaml", "--log-level", "error"])
  await until(() => read("handled") === "1 3 ")
  await until(async () => (await run("tasks", "list", "listener:b", "--db", "db")).stdout.includes("not yet"))
  write("mended", "")
  expect((await run("tasks", "retry", "listener:b", "--all", "--db", "db")).code).toBe(0)
  await until(() => read("handled") === "1 3 2 ")
  expect(await running.stop()).toEqual({ code: 0, stdout: "", stderr: "" })
})

it("warns of ABI entries that can never be chosen, and stops at once while a webhook's Retry-After runs", async () => {
  const [{ start, write }, net] = [sandbox(), await network()]
  let calls = 0
  const server = createServer((_, response) => response.writeHead(503, { "retry-after": `${++calls * 600}` }).end())
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => server.close().closeAllConnections())
  const abi = [TRANSFER, TRANSFER.replace("value", "shares"), "Transfer(address, address indexed, uint256 indexed)"]
  const webhook = { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, secret: `${KEY}` }
  const hook = { abi, fromBlock: 1, backoff: { min: "1ms", max: "1ms" }, sink: { webhook } }
  write("c.json", JSON.stringify({ chains: { main: { endpoints: net.first.url } }, listeners: { hook } }))
  await net.transfer()
  const run = start(["run", "c.json"])
  await until(() => run.stderr.includes("the next call waits 600 s"))
  const { code, stderr } = await run.stop()
  expect([code, calls, stderr.match(/can never be chosen/g)?.length]).toEqual([0, 1, 2])
  expect(stderr).not.toContain("in hand")
})
