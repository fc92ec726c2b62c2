/** The CLI as real processes, in a folder of their own, against a test chain on loopback. */
import { type ChildProcess, spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs"
import type { AddressInfo } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Fiber } from "effect"
import { buildSync } from "esbuild"
import { afterAll, beforeAll, onTestFinished, vi } from "vitest"
import { WebSocketServer } from "ws"

const root = fileURLToPath(new URL("../..", import.meta.url))

export const TOKEN = `0x${"ab".repeat(20)}`
export const ALICE = `0x${"a1".repeat(20)}`
export const TRANSFER = "event Transfer(address indexed from, address indexed to, uint256 value)"

/** Waits for a condition, however loaded the machine is. */
export const until = (condition: () => unknown) => vi.waitUntil(condition, { timeout: 90_000, interval: 20 })

/** The whole lines of JSON in some text. */
export const linesOf = (text: string): Array<any> =>
  text
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line))

/** Each event's value, with a minus for a retraction. */
export const valuesOf = (lines: ReadonlyArray<any>) => lines.map((line) => (line.removed ? -1 : 1) * line.args.value)

/** The numbers from 1 to `count`. */
export const upTo = (count: number) => Array.from({ length: count }, (_, at) => at + 1)

/** A process of the CLI. Its output grows while it runs. */
export interface Process {
  readonly child: ChildProcess
  stdout: string
  stderr: string
  readonly ended: Promise<{ code: number | null; stdout: string; stderr: string }>
  readonly stop: (signal?: NodeJS.Signals) => Process["ended"]
}

/** Compiles the present source before a file's tests, so that they never run a stale dist/. Gives `sandbox`. */
export const useCli = () => {
  let build = ""
  beforeAll(() => {
    build = fs.mkdtempSync(join(tmpdir(), "chainwarden-build-"))
    fs.symlinkSync(join(root, "node_modules"), join(build, "node_modules"), "junction")
    fs.copyFileSync(join(root, "package.json"), join(build, "package.json"))
    // Bundled, a process starts in a third of the time.
    buildSync({
      ...{ absWorkingDir: root, entryPoints: ["src/cli/main.ts"], outdir: join(build, "dist/cli") },
      ...{ bundle: true, splitting: true, format: "esm", platform: "node", target: "node20", logLevel: "error" },
      external: ["better-sqlite3", "ioredis", "pg", "pg-cursor", "viem", "ws", "yaml", "undici"],
      banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url)' },
    })
  })
  afterAll(() => fs.rmSync(build, { recursive: true, force: true }))

  /** A folder for one test. Its processes are killed, and it is removed, when the test ends. */
  return () => {
    const folder = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), "chainwarden-cli-")))
    const processes: Array<Process> = []
    onTestFinished(async () => {
      await Promise.all(processes.map((one) => one.stop("SIGKILL")))
      fs.rmSync(folder, { recursive: true, force: true })
    })
    const path = (name: string) => join(folder, name)
    const start = (words: ReadonlyArray<string>, env: Record<string, string> = {}): Process => {
      const options = { cwd: folder, env: { ...process.env, ...env } }
      const child = spawn(process.execPath, [join(build, "dist/cli/main.js"), ...words], options)
      const self: Process = {
        ...{ child, stdout: "", stderr: "" },
        ended: once(child, "close").then(([code]) => ({ code, stdout: self.stdout, stderr: self.stderr })),
        stop: (signal = "SIGTERM") => {
          child.kill(signal)
          return self.ended
        },
      }
      for (const name of ["stdout", "stderr"] as const) {
        child[name].setEncoding("utf8").on("data", (text) => {
          self[name] += text
        })
      }
      processes.push(self)
      return self
    }
    return {
      path,
      start,
      run: (...words: ReadonlyArray<string>) => start(words).ended,
      read: (name: string) => (fs.existsSync(path(name)) ? fs.readFileSync(path(name), "utf8") : ""),
      write: (name: string, content: string | Uint8Array) => fs.writeFileSync(path(name), content),
      files: () => fs.readdirSync(folder),
    }
  }
}

/** Serves a test chain's node over WebSocket until the test ends. */
const listen = async (node: TestChain.Node) => {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 })
  server.on("connection", (socket) => {
    const bridge = Effect.gen(function* () {
      const link = yield* node.endpoint.transport.open((text) => socket.send(text))
      socket.on("message", (data) => link.send(`${data}`)).resume()
      yield* link.closed
    })
    socket.on("error", () => {}).pause()
    const fiber = Effect.runFork(Effect.ignore(Effect.scoped(bridge)))
    fiber.addObserver(() => socket.terminate())
    socket.on("close", () => Effect.runFork(Fiber.interrupt(fiber)))
  })
  await once(server, "listening")
  onTestFinished(() => {
    for (const socket of server.clients) socket.terminate()
    server.close()
  })
  const name = `127.0.0.1:${(server.address() as AddressInfo).port}`
  return { ...node, name, url: `ws://${name}` }
}

/** A chain whose transfers have the values 1, 2, 3 and so on. */
export const network = async (options?: TestChain.Options) => {
  const chain = await Effect.runPromise(TestChain.make(options))
  const node = async (name: string) => listen(await Effect.runPromise(chain.node({ name })))
  const first = await node("first")
  let value = 0n
  const emit = () =>
    chain.emit({
      address: TOKEN,
      abi: [TRANSFER],
      eventName: "Transfer",
      args: { from: ALICE, to: ALICE, value: ++value },
    } as any)
  return {
    chain,
    node,
    first,
    /** The flags that read its transfers from block 1. */
    flags: ["--rpc", first.url, "--address", TOKEN, "--abi", TRANSFER, "--from-block", "1"],
    /** Mines blocks with transfers. */
    transfer: async (blocks = 1, perBlock = 1) => {
      const block = () => Effect.zipRight(Effect.forEach(upTo(perBlock), emit), chain.mine())
      await Effect.runPromise(Effect.forEach(upTo(blocks), block))
    },
    mine: (blocks: number) => Effect.runPromise(chain.mine(blocks)),
    reorg: (depth: number) => Effect.runPromise(chain.reorg(depth)),
  }
}
