/** A real EVM node on loopback, for as long as a scope lasts. */
import { type ChildProcess, spawn } from "node:child_process"
import { existsSync, mkdtempSync, rmSync } from "node:fs"
import { createRequire } from "node:module"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { type Address, type Hex, toHex } from "viem"
import { mnemonicToAccount } from "viem/accounts"

/** Anvil did not start, or refused a call. */
export class AnvilError extends Data.TaggedError("AnvilError")<{ readonly message: string }> {}

/** How to start anvil. */
export interface AnvilOptions {
  /** The default is 31337. */
  readonly chainId?: number | undefined
  /** Seconds between blocks. By default each transaction is mined at once. */
  readonly blockTime?: number | undefined
  /** Also listens on a Unix socket. */
  readonly ipc?: boolean | undefined
  /** The default is a free port. */
  readonly port?: number | undefined
  /** Further command-line arguments. */
  readonly args?: ReadonlyArray<string> | undefined
}

/** A running anvil. */
export interface Anvil {
  readonly chainId: number
  readonly port: number
  readonly http: string
  readonly ws: string
  /** The socket's path, if one was asked for. */
  readonly ipc: string | undefined
  /** Calls any method over HTTP, such as `evm_mine` or `anvil_reorg`. */
  readonly rpc: <A = unknown>(method: string, params?: ReadonlyArray<unknown>) => Effect.Effect<A, AnvilError>
}

/** One of anvil's ten funded accounts. Their keys are public: never send them anything of value. */
export const account = (index = 0): { readonly address: Address; readonly privateKey: Hex } => {
  const derived = mnemonicToAccount(`${"test ".repeat(11)}junk`, { addressIndex: index })
  return { address: derived.address, privateKey: toHex(derived.getHdKey().privateKey as Uint8Array) }
}

/** The binary itself. The package's own launcher is a second process, which would leave anvil behind when killed. */
const binary = Effect.try({
  try: () => {
    const platform = `${process.platform}-${process.arch === "x64" ? "amd64" : process.arch}`
    const file = process.platform === "win32" ? "anvil.exe" : "anvil"
    return createRequire(import.meta.url).resolve(`@foundry-rs/anvil-${platform}/bin/${file}`)
  },
  catch: () => new AnvilError({ message: "Anvil is not installed for this platform. Run npm install." }),
})

const start = (command: string, args: ReadonlyArray<string>): Effect.Effect<ChildProcess, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => {
      const child = spawn(command, args, { stdio: ["ignore", "pipe", "pipe"] })
      const kill = () => child.kill("SIGKILL")
      process.once("exit", kill)
      child.once("close", () => process.off("exit", kill))
      return child
    }),
    (child) =>
      Effect.async<void>((resume) => {
        if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return resume(Effect.void)
        child.once("exit", () => resume(Effect.void))
        child.kill("SIGKILL")
      }),
  )

/** Waits for the port. It uses the real clock, so that it also works in a test whose Clock stands still. */
const listening = (child: ChildProcess, ipc: string | undefined): Effect.Effect<number, AnvilError> =>
  Effect.async((resume) => {
    const deadline = Date.now() + 60_000
    let output = ""
    const collect = (chunk: Buffer) => {
      output += chunk
    }
    const finish = (result: Exit.Exit<number, AnvilError>) => {
      clearInterval(timer)
      child.stdout?.off("data", collect).resume()
      child.stderr?.off("data", collect).resume()
      resume(result)
    }
    const fail = (why: string) => finish(Exit.fail(new AnvilError({ message: `Anvil ${why}. ${output.slice(-500)}` })))
    const timer = setInterval(() => {
      const port = /Listening on 127\.0\.0\.1:(\d+)\s/.exec(output)?.[1]
      if (port !== undefined && (ipc === undefined || existsSync(ipc))) finish(Exit.succeed(Number(port)))
      else if (Date.now() > deadline) fail("did not listen within a minute")
    }, 20)
    child.stdout?.on("data", collect)
    child.stderr?.on("data", collect)
    child.once("error", (error) => fail(`could not be started: ${error.message}`))
    child.once("close", (code) => fail(`exited with code ${code}`))
    return Effect.sync(() => clearInterval(timer))
  })

const socketPath = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "anvil-"))),
  (directory) => Effect.sync(() => rmSync(directory, { recursive: true, force: true })),
).pipe(Effect.map((directory) => join(directory, "anvil.ipc")))

/** Starts anvil, and ends it when the scope closes. */
export const anvil = (options: AnvilOptions = {}): Effect.Effect<Anvil, AnvilError, Scope.Scope> =>
  Effect.gen(function* () {
    const chainId = options.chainId ?? 31337
    const ipc = options.ipc ? yield* socketPath : undefined
    const child = yield* start(yield* binary, [
      ...["--host", "127.0.0.1", "--port", `${options.port ?? 0}`, "--chain-id", `${chainId}`],
      ...(options.blockTime === undefined ? [] : ["--block-time", `${options.blockTime}`]),
      ...(ipc === undefined ? [] : ["--ipc", ipc]),
      ...(options.args ?? []),
    ])
    const port = yield* listening(child, ipc)
    const http = `http://127.0.0.1:${port}`
    const rpc = <A>(method: string, params: ReadonlyArray<unknown> = []) =>
      Effect.tryPromise({
        try: async (signal) => {
          const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params })
          const headers = { "content-type": "application/json" }
          const response = await fetch(http, { method: "POST", headers, body, signal })
          const reply = (await response.json()) as { result: A; error?: { message: string } }
          if (reply.error) throw new Error(reply.error.message)
          return reply.result
        },
        catch: (error) => new AnvilError({ message: `${method} failed: ${error}` }),
      })
    return { chainId, port, http, ws: `ws://127.0.0.1:${port}`, ipc, rpc }
  })
