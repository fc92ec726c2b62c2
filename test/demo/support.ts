import { spawn } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { expect, onTestFinished, vi } from "vitest"

const root = fileURLToPath(new URL("../..", import.meta.url))

/** Runs an example as a user would, on a free port. It is ended with the test. */
export const launch = (file: string, ...args: Array<string>) => {
  const env = { ...process.env, PORT: "0", NO_COLOR: "1", OTEL_EXPORTER_OTLP_ENDPOINT: undefined }
  const child = spawn(process.execPath, ["--import", "tsx", `examples/${file}`, ...args], { cwd: root, env })
  let output = ""
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text) => {
      output += text
    })
  }
  const ended = once(child, "close").then(([code]) => ({ code, output }))
  const stop = () => {
    child.kill("SIGINT")
    return ended
  }
  onTestFinished(async () => void (await stop()))
  const url = async () => {
    const pattern = /http:\/\/127\.0\.0\.1:\d+(?=\D)/
    await vi.waitFor(() => expect(output).toMatch(pattern), { timeout: 100_000 })
    return pattern.exec(output)![0]
  }
  return { ended, stop, url }
}
