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

const program = fileURLToPath(new URL("killed.ts", import.meta.url))

it("under repeated kill -9, each canonical event's job ends done or dead, and no orphan's stays", async () => {
  const folder = mkdtempSync(join(tmpdir(), "chainwarden-kill-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const filename = join(folder, "state.db")
  for (const killed of [true, true, true, false]) {
    const child = spawn(process.execPath, ["--import", "tsx", program, filename], {
      stdio: ["ignore", "pipe", "inherit"],
    })
    onTestFinished(() => void child.kill("SIGKILL"))
    child.stdout.on("data", () => killed && child.kill("SIGKILL"))
    expect(await once(child, "close")).toEqual(killed ? [null, "SIGKILL"] : [0, null])
  }
  await Effect.gen(function* () {
    const answers = (yield* (yield* SqlClient.SqlClient)`SELECT n FROM answers`).map((row) => row.n)
    for (let n = 0; n < 100; n++) {
      const job = Option.getOrUndefined(yield* Task.get("t", `${n}`))
      if (n % 5 === 2) expect(job === undefined || (job.state === "done" && job.retracted)).toBe(true)
      else if (n % 10 === 1) expect(job).toMatchObject({ state: "dead", failures: 3 })
      else expect([job?.state, answers.includes(n)]).toEqual(["done", true])
    }
  }).pipe(Effect.provide(SqliteStore.layer({ filename })), Effect.runPromise)
})
