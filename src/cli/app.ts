/** The catalog as @effect/cli commands. Each loads its body only when it runs. */
import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import type { FileSystem } from "@effect/platform/FileSystem"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodePath from "@effect/platform-node/NodePath"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeTerminal from "@effect/platform-node/NodeTerminal"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Record from "effect/Record"
import { withoutKeys } from "../internal/shared/urls.js"
import { verdictOf } from "./error.js"
import * as Terminal from "./terminal.js"
import * as Catalog from "./usage/catalog.js"
import type { Request } from "./usage/interpret.js"
import type { Flag, Input, Spec } from "./usage/spec.js"

const optionOf = (flag: Flag): Options.Options<unknown> => {
  if (flag.kind === "toggle") return Options.withDescription(Options.boolean(flag.name), flag.description)
  const text = Options.withDescription(Options.text(flag.name), flag.description)
  if (flag.kind === "many") return Options.repeated(text)
  const [parse] = flag.reader
  return Options.map(Options.optional(text), (given) => (Option.isSome(given) ? parse(given.value.trim()) : undefined))
}

type Body<S extends Spec> = (input: Input<S>) => Effect.Effect<void, unknown, FileSystem>

const command = <S extends Spec>(spec: S, load: () => Promise<Body<S>>) =>
  Command.make(
    spec.name.replace(/.* /, ""),
    { ...Record.map(spec.flags, optionOf), operands: Args.repeated(Args.text()) },
    // Each option was made from the flag of the same key.
    (input) => Effect.flatMap(Effect.promise(load), (body) => body(input as Input<S>)),
  ).pipe(Command.withDescription(spec.summary))

const root = Command.withSubcommands(Command.make("chainwarden"), [
  command(Catalog.tail, async () => (await import("./commands/tail.js")).tail),
  command(Catalog.replay, async () => (await import("./commands/replay.js")).replay),
  command(Catalog.run, async () => (await import("./commands/run.js")).run),
  command(Catalog.status, async () => (await import("./commands/status.js")).status),
  command(Catalog.crosscheck, async () => (await import("./commands/crosscheck.js")).crosscheck),
  command(Catalog.doctor, async () => (await import("./commands/doctor.js")).doctor),
  command(Catalog.reset, async () => (await import("./commands/reset.js")).reset),
  Command.withSubcommands(Command.withDescription(Command.make("tasks"), "List, retry or purge dead letters."), [
    command(Catalog.tasksList, async () => (await import("./commands/tasks.js")).list),
    command(Catalog.tasksRetry, async () => (await import("./commands/tasks.js")).retry),
    command(Catalog.tasksPurge, async () => (await import("./commands/tasks.js")).purge),
  ]),
])

const environment = Layer.mergeAll(NodeFileSystem.layer, NodePath.layer, NodeTerminal.layer)

/** An empty write ends once a pipe has taken all before it. */
const drained = (stream: NodeJS.WriteStream): Promise<unknown> => new Promise((resolve) => stream.write("", resolve))

/** Runs a command line whose shape has been checked, and ends the process. */
export const start = ({ words, logLevel }: Extract<Request, { _tag: "Run" }>, version: string): void => {
  const cli = Command.run(root, { name: "chainwarden", executable: "chainwarden", version })
  NodeRuntime.runMain(Effect.provide(cli(["node", "chainwarden", ...words]), [environment, Terminal.layer(logLevel)]), {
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
