/** Helpers for a benchmark or soak whose node is a process of its own, so that its work is not counted. */
import { fork } from "node:child_process"
import { once } from "node:events"

/** Starts a script that reports its port, and gives a way to send it orders and to end it. */
export const served = async (script: URL, args: ReadonlyArray<string> = []) => {
  const child = fork(script, args, { execArgv: ["--import", "tsx"] })
  const reply = async () => (await once(child, "message"))[0]
  const { port } = await reply()
  return {
    http: `http://127.0.0.1:${port}`,
    ws: `ws://127.0.0.1:${port}`,
    order: (order) => {
      child.send(order)
      return reply()
    },
    stop: () => child.kill(),
  }
}

/** In the node's process: reports the port, carries out orders, and ends with its parent. */
export const serving = (port: number, obey: (order) => unknown) => {
  process.on("message", async (order) => process.send((await obey(order)) ?? {}))
  process.on("disconnect", () => process.exit())
  process.send({ port })
}
