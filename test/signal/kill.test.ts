import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { SqlClient } from "@effect/sql"
import { expect, it, onTestFinished } from "@effect/vitest"
import { Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Option } from "effect"
import { encodeFunctionData } from "viem"
import { account, anvil } from "../support/anvil.js"
import { compile } from "../support/solc.js"
import { checkpointAt, eventually } from "./support.js"

const program = fileURLToPath(new URL("killed.ts", import.meta.url))
const source = `pragma solidity ^0.8.20;
contract Asker {
  event Asked(uint256 n);
  function ask(uint256 from, uint256 to) external { for (uint256 n = from; n <= to; n++) emit Asked(n); }
}`

it.scopedLive(
  "on anvil, under kill -9 and reorgs, canonical jobs end done or dead and no orphan's stays",
  () => {
    const folder = mkdtempSync(join(tmpdir(), "chainwarden-signal-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const filename = join(folder, "state.db")
    return Effect.gen(function* () {
      const sql = yield* SqlClient.SqlClient
      yield* sql`CREATE TABLE answers (task TEXT, job TEXT)`
      const { rpc, ws } = yield* anvil({ args: ["--no-mining"] })
      const { abi, bytecode } = yield* compile(source, "Asker")
      const send = (transaction: object) =>
        rpc("eth_sendTransaction", [{ from: account().address, ...transaction }]).pipe(
          Effect.zipLeft(rpc("evm_mine")),
          Effect.flatMap((hash) => rpc<any>("eth_getTransactionReceipt", [hash])),
        )
      const to = (yield* send({ data: bytecode })).contractAddress
      const idOf = (log: any) => `${log.blockHash}:${log.transactionHash}:${Number(log.logIndex)}`
      const everSeen = new Map<string, number>()
      const ask = (first: number, last: number) =>
        Effect.gen(function* () {
          const receipt = yield* send({
            to,
            data: encodeFunctionData({ abi, functionName: "ask", args: [first, last] }),
          })
          for (const log of receipt.logs) everSeen.set(idOf(log), Number(log.data))
          return Number(receipt.blockNumber)
        })
      const start = Effect.sync(() => {
        const child = spawn(process.execPath, ["--import", "tsx", program, ws, filename], {
          stdio: ["ignore", "pipe", "inherit"],
        })
        const closed = once(child, "close")
        const kill = Effect.promise(() => child.kill("SIGKILL") && closed)
        onTestFinished(() => void child.kill("SIGKILL"))
        child.stdout.resume()
        return { kill, busy: Effect.promise(() => once(child.stdout, "data")) }
      })

      for (const base of [0, 100]) {
        const { kill, busy } = yield* start
        yield* checkpointAt("asks", yield* ask(base + 1, base + 10))
        yield* rpc("anvil_reorg", [1, []])
        // Half of the orphaned requests come back, in another block.
        yield* ask(base + 6, base + 15)
        yield* checkpointAt("asks", yield* ask(base + 21, base + 30))
        yield* Effect.all([busy, ask(base + 31, base + 40)], { concurrency: 2 })
        expect(yield* kill).toEqual([null, "SIGKILL"])
        // This reorg happens while nobody is watching.
        yield* rpc("anvil_reorg", [2, []])
      }
      const { kill } = yield* start
      yield* checkpointAt("asks", yield* ask(301, 303))
      for (const queue of ["by-id", "by-number"]) {
        yield* eventually(() => Effect.map(Task.counts(queue), (it) => expect(it.waiting + it.running).toBe(0)))
      }
      yield* kill

      const logs = yield* rpc<Array<any>>("eth_getLogs", [{ fromBlock: "0x0" }])
      const canonical = new Set(logs.flatMap((log) => [idOf(log), `${Number(log.data)}`]))
      const answers = (yield* sql`SELECT task || job AS text FROM answers`).map((row) => row.text)
      expect([logs.length, everSeen.size]).toEqual([23, 83])
      for (const [id, n] of everSeen) {
        for (const [queue, key] of Object.entries({ "by-id": id, "by-number": `${n}` })) {
          const job = Option.getOrUndefined(yield* Task.get(queue, key))
          if (!canonical.has(key)) expect(job === undefined || (job.state === "done" && job.retracted)).toBe(true)
          else if (n % 7 === 0) expect(job).toMatchObject({ state: "dead", retracted: false, failures: 3 })
          else expect([job?.state, job?.retracted, answers.includes(queue + key)]).toEqual(["done", false, true])
        }
      }
    }).pipe(Effect.provide(SqliteStore.layer({ filename })))
  },
  300_000,
)
