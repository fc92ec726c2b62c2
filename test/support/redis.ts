import { spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** Whether this machine has redis-server. */
export const hasRedis = (): boolean => spawnSync("redis-server", ["--version"]).status === 0

const freePort = async (): Promise<number> => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address() as AddressInfo
  await once(server.close(), "close")
  return port
}

/** Starts a throwaway Redis on loopback. It persists nothing unless `flags` say so. */
export const startRedis = async (flags: ReadonlyArray<string> = []) => {
  const [host, port, folder] = ["127.0.0.1", await freePort(), mkdtempSync(join(tmpdir(), "chainwarden-redis-"))]
  const child = spawn("redis-server", ["--bind", host, "--port", `${port}`, "--dir", folder, "--save", "", ...flags], {
    stdio: ["ignore", "pipe", "inherit"],
  })
  const kill = () => void child.kill("SIGKILL")
  process.once("exit", kill)
  const closed = new Promise<void>((resolve) =>
    child.once("close", () => {
      process.off("exit", kill)
      rmSync(folder, { recursive: true, force: true })
      resolve()
    }),
  )
  await new Promise<void>((resolve, reject) => {
    let log = ""
    child.stdout.on("data", (chunk) => {
      log += chunk
      if (/ready to accept connections/i.test(log)) resolve()
    })
    child.once("error", reject)
    closed.then(() => reject(new Error(`redis-server did not start:\n${log}`)))
  })
  const stop = (): Promise<void> => {
    kill()
    return closed
  }
  return { host, port, url: `redis://${host}:${port}`, stop }
}
