import { spawn } from "node:child_process"
import { fileURLToPath } from "node:url"
import { Effect } from "effect"
import type { Settings } from "../../examples/plasma/dev/network.js"
import { environment } from "../../examples/plasma/dev/services.js"
import * as Client from "../../examples/plasma/shared/client.js"

const root = fileURLToPath(new URL("../..", import.meta.url))

/** Runs a service as a process of its own, until `kill` or the end of the scope. */
export const launch = Effect.fnUntraced(function* (service: "server" | "watcher", settings: Settings) {
  const child = spawn(process.execPath, ["--import", "tsx", `examples/plasma/${service}/main.ts`], {
    cwd: root,
    env: { ...process.env, ...environment(settings) },
    stdio: ["ignore", "pipe", "inherit"],
  })
  const closed = new Promise((resolve) => child.once("close", resolve))
  const kill = Effect.promise(() => {
    child.kill("SIGKILL")
    return closed
  })
  yield* Effect.addFinalizer(() => kill)
  const url = yield* Effect.async<string, Error>((resume) => {
    let log = ""
    child.stdout.on("data", (chunk) => {
      log += chunk
      const found = /listens on (http:\/\/[\d.]+:\d+)\D/.exec(log)
      if (found) resume(Effect.succeed(found[1]!))
    })
    void closed.then(() => resume(Effect.fail(new Error(`The ${service} ended: ${log}`))))
  })
  return { url, port: new URL(url).port, kill, call: yield* Client.make(url, "1 minute") }
})
