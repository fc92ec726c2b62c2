/** Replicas as child processes. */
import { type ChildProcess, spawn } from "node:child_process"
import { createInterface } from "node:readline"
import { fileURLToPath } from "node:url"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** A replica's process. */
export interface Replica {
  readonly name: string
  readonly signal: (signal: NodeJS.Signals) => Effect.Effect<void>
  readonly isRunning: () => boolean
  /** Its log so far. */
  readonly lines: ReadonlyArray<string>
}

const isRunning = (child: ChildProcess): boolean => child.exitCode === null && child.signalCode === null

/** Starts replica.ts, and kills it when the scope closes. */
export const startReplica = (name: string, env: Record<string, string>): Effect.Effect<Replica, never, Scope.Scope> =>
  Effect.gen(function* () {
    const start = (): ChildProcess =>
      spawn(process.execPath, ["--import", "tsx", fileURLToPath(new URL("replica.ts", import.meta.url))], {
        cwd: fileURLToPath(new URL("../..", import.meta.url)),
        env: { ...process.env, ...env, REPLICA: name },
        stdio: ["ignore", "pipe", "pipe"],
      })
    const child = yield* Effect.acquireRelease(Effect.sync(start), (child) =>
      Effect.async<void>((resume) => {
        if (isRunning(child)) child.once("exit", () => resume(Effect.void)).kill("SIGKILL")
        else resume(Effect.void)
      }),
    )
    const kill = () => child.kill("SIGKILL")
    process.once("exit", kill)
    child.once("exit", () => process.off("exit", kill))

    const lines: Array<string> = []
    for (const input of [child.stdout, child.stderr]) {
      if (input !== null) createInterface({ input }).on("line", (line) => lines.push(line))
    }
    return {
      name,
      lines,
      signal: (signal) => Effect.sync(() => void child.kill(signal)),
      isRunning: () => isRunning(child),
    }
  })
