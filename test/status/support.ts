import { spawnSync } from "node:child_process"
import { accessSync, constants } from "node:fs"
import { request } from "node:http"
import { delimiter, join } from "node:path"
import { Effect, Logger, LogLevel } from "effect"

export const abi = ["event Paid(address indexed to, uint256 amount)"] as const
export const address = "0x00000000000000000000000000000000000000aa"
export const paid = (amount: bigint) => ({ address, abi, eventName: "Paid", args: { to: address, amount } }) as const

export const quiet = Logger.withMinimumLogLevel(LogLevel.None)

/** Repeats an effect until its result passes. */
export const until = <A, E, R>(effect: Effect.Effect<A, E, R>, passes: (value: A) => unknown) =>
  Effect.repeat(Effect.delay(effect, "15 millis"), { until: (value) => Boolean(passes(value)) })

export interface Reply {
  status: number
  headers: Record<string, any>
  body: string
}

/** One request. Unlike fetch, it can set the Host header. */
export const get = (url: string, options: { method?: string; headers?: Record<string, string> } = {}) =>
  Effect.async<Reply, Error>((resume) => {
    request(url, { ...options, agent: false }, async (response) => {
      const body = Buffer.concat(await response.toArray()).toString()
      resume(Effect.succeed({ status: response.statusCode!, headers: response.headers, body }))
    })
      .on("error", (error) => resume(Effect.fail(error)))
      .end()
  })

const isExecutable = (file: string) => {
  try {
    accessSync(file, constants.X_OK)
    return true
  } catch {
    return false
  }
}

/** The first of these programs on the PATH. Without one it says what is left out, or throws if all is required. */
export const program = (names: ReadonlyArray<string>, leftOut: string): string | undefined => {
  const directories = (process.env.PATH ?? "").split(delimiter)
  const found = names.flatMap((name) => directories.map((directory) => join(directory, name))).find(isExecutable)
  if (found !== undefined) return found
  const message = `${names[0]} is not on the PATH, so ${leftOut} is not tested.`
  if (process.env.CHAINWARDEN_REQUIRE_SERVERS === "1") throw new Error(message)
  process.stderr.write(`${message}\n`)
}

/** What `promtool check metrics` makes of a text. */
export const lint = (promtool: string, input: string) => {
  const { status, stdout, stderr } = spawnSync(promtool, ["check", "metrics"], { input, encoding: "utf8" })
  return { status, output: stdout + stderr }
}
