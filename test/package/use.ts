/** What a new user does with an installed package, against anvil. */
import assert from "node:assert/strict"
import { execFile, spawn } from "node:child_process"
import { once } from "node:events"
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { promisify } from "node:util"
import * as Effect from "effect/Effect"
import { anvil } from "../support/anvil.js"

/** The environment, without what `npm run` says of the checkout. */
export const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle)_|npm_config_local_prefix|NODE_PATH)/.test(name),
  ),
)

const SIGNATURE = "event Transfer(address indexed from, address indexed to, uint256 value)"
const TOPIC = "ddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
const [TOKEN, BOB] = ["70", "b0"].map((byte) => `0x${byte.repeat(20)}`)
/** Emits a Transfer from the caller to BOB, of the value in the call's data. */
const CODE = `0x60003560005273${BOB.slice(2)}337f${TOPIC}60206000a300`

const readmeProgram = (folder) => {
  const readme = readFileSync(join(folder, "node_modules/chainwarden/README.md"), "utf8")
  return /^```ts\r?\n([\s\S]*?)^```/m.exec(readme)?.[1] ?? assert.fail("The README has no program")
}

/** Runs the program until it has logged what `isEnough` wants, calling `meanwhile` as it waits. */
const runProgram = async (folder, url, isEnough, meanwhile = async () => {}) => {
  const args = ["--import", import.meta.resolve("tsx"), "main.ts"]
  const child = spawn(process.execPath, args, { cwd: folder, env: { ...env, RPC_URL: url } })
  const [closed, deadline] = [once(child, "close"), Date.now() + 120_000]
  let output = ""
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      output += chunk
    })
  }
  const payments = () => output.toLowerCase().match(/0x[0-9a-f]{40} paid \d+ to 0x[0-9a-f]{40}/g) ?? []
  try {
    while (!isEnough(payments())) {
      assert(child.exitCode === null && Date.now() < deadline, `The program logged too little:\n${output}`)
      await meanwhile(payments())
      await setTimeout(250)
    }
    child.kill("SIGTERM")
    const stopped = await Promise.race([closed, setTimeout(60_000, false, { ref: false })])
    assert(stopped, `The program did not stop at SIGTERM:\n${output}`)
    return payments()
  } finally {
    child.kill("SIGKILL")
  }
}

const use = async (folder, node) => {
  const rpc = (method, ...params) => Effect.runPromise(node.rpc(method, params))
  const [alice] = await rpc("eth_accounts")
  await rpc("anvil_setCode", TOKEN, CODE)
  const paid = []
  const pay = async () => {
    const value = paid.length + 1
    await rpc("eth_sendTransaction", { from: alice, to: TOKEN, data: `0x${value.toString(16).padStart(64, "0")}` })
    paid.push(`${alice.toLowerCase()} paid ${value} to ${BOB}`)
  }
  const hasLast = (logged) => logged.includes(paid.at(-1))

  // It starts at the head, so payments go on until it has seen one.
  writeFileSync(join(folder, "main.ts"), readmeProgram(folder))
  const first = await runProgram(folder, node.ws, hasLast, async (logged) => logged.length === 0 && pay())
  assert.deepEqual(first, paid.slice(-first.length))
  assert(existsSync(join(folder, "state.db")), "The program keeps no state.db")
  await pay()
  await pay()
  assert.deepEqual(await runProgram(folder, node.http, hasLast), paid.slice(-2), "A restart goes on where it stopped")

  // Only the barrel of @effect/platform-node, which the README's program imports, loads this optional peer.
  rmSync(join(folder, "node_modules/@effect/cluster"), { recursive: true, force: true })
  const replay = ["replay", "--rpc", node.http, "--address", TOKEN, "--abi", SIGNATURE, "--from-block", "0"]
  const how = { cwd: folder, env, timeout: 120_000 }
  const { stdout } = await promisify(execFile)("npx", ["--no", "--", "chainwarden", ...replay], how)
  const lines = stdout.trim().split("\n")
  assert.deepEqual(
    lines.map((line) => JSON.parse(line).args).map(({ from, value, to }) => `${from} paid ${value} to ${to}`),
    paid,
  )
}

/** Runs the README's first program, stops it and runs it again, and then replays the same events with the CLI. */
export const tryOut = (folder) =>
  Effect.flatMap(anvil(), (node) => Effect.promise(() => use(folder, node))).pipe(Effect.scoped, Effect.runPromise)
