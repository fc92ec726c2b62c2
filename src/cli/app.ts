/** Runs a command: loads its body, sends its logs to stderr, and ends the process with its exit code. */
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { withoutKeys } from "../internal/shared/urls.js"
import { verdictOf } from "./error.js"
import * as Terminal from "./terminal.js"
import * as Catalog from "./usage/catalog.js"
import type { Request } from "./usage/interpret.js"
import type { Body, Spec } from "./usage/spec.js"

/** A command and how to load its body. The compiler checks that the body takes the values of the command's flags. */
const command = <S extends Spec>(spec: S, load: () => Promise<Body<S>>) =>
  [spec, load as () => Promise<Body<Spec>>] as const

const bodies = new Map<Spec, () => Promise<Body<Spec>>>([
  command(Catalog.tail, async () => (await import("./commands/tail.js")).tail),
  command(Catalog.replay, async () => (await import("./commands/replay.js")).replay),
  command(Catalog.run, async () => (await import("./commands/run.js")).run),
  command(Catalog.status, async () => (await import("./commands/status.js")).status),
  command(Catalog.crosscheck, async () => (await import("./commands/crosscheck.js")).crosscheck),
  command(Catalog.doctor, async () => (await import("./commands/doctor.js")).doctor),
  command(Catalog.reset, async () => (await import("./commands/reset.js")).reset),
  command(Catalog.tasksList, async () => (await import("./commands/tasks.js")).list),
  command(Catalog.tasksRetry, async () => (await import("./commands/tasks.js")).retry),
  command(Catalog.tasksPurge, async () => (await import("./commands/tasks.js")).purge),
])

/** An empty write ends once a pipe has taken all before it. */
const drained = (stream: NodeJS.WriteStream): Promise<unknown> => new Promise((resolve) => stream.write("", resolve))

/** Runs a parsed command line, and ends the process. */
export const start = ({ spec, input, logLevel }: Extract<Request, { _tag: "Run" }>): void => {
  const run = Effect.fromNullable(bodies.get(spec)).pipe(
    Effect.flatMap(Effect.promise),
    Effect.flatMap((body) => body(input)),
  )
  NodeRuntime.runMain(Effect.provide(run, [NodeFileSystem.layer, Terminal.layer(logLevel)]), {
    disableErrorReporting: true,
    disablePrettyLogger: true,
    teardown: (exit) => {
      const verdict = Exit.isFailure(exit) ? verdictOf(exit.cause) : undefined
      if (verdict?.text !== undefined) Terminal.say(`chainwarden: ${withoutKeys(verdict.text)}`)
      // A user's module may hold the event loop open. After a failure, a reader of stdout is not waited for.
      const pipes = verdict === undefined ? [process.stdout, process.stderr] : [process.stderr]
      void Promise.all(pipes.map(drained)).then(() => process.exit(verdict?.exitCode || Number(process.exitCode ?? 0)))
    },
  })
}
