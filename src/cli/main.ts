#!/usr/bin/env node
/** The `chainwarden` command. Each subcommand loads its body only when it runs, which keeps `--help` quick. */
import { createRequire } from "node:module"
import * as CliConfig from "@effect/cli/CliConfig"
import * as Command from "@effect/cli/Command"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodePath from "@effect/platform-node/NodePath"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeTerminal from "@effect/platform-node/NodeTerminal"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import { replay } from "./commands/replay.js"
import { tail } from "./commands/tail.js"
import { verdictOf } from "./error.js"
import * as Terminal from "./terminal.js"

const { version } = createRequire(import.meta.url)("../../package.json") as { readonly version: string }

const cli = Command.make("chainwarden").pipe(
  Command.withDescription("Follows Ethereum events without losing or repeating one."),
  Command.withSubcommands([tail, replay]),
  Command.run({ name: "chainwarden", version }),
)

const environment = Layer.mergeAll(
  NodeFileSystem.layer,
  NodePath.layer,
  NodeTerminal.layer,
  CliConfig.layer({ showBuiltIns: false, showTypes: false }),
  Terminal.layer,
)

// A reader that has gone away is noticed by the write that fails.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {})

NodeRuntime.runMain(
  Effect.provide(cli(process.argv.length > 2 ? process.argv : [...process.argv, "--help"]), environment),
  {
    disableErrorReporting: true,
    disablePrettyLogger: true,
    teardown: (exit, onExit) => {
      const verdict = Exit.isFailure(exit) ? verdictOf(exit.cause) : undefined
      if (verdict?.text !== undefined) Terminal.say(`chainwarden: ${verdict.text}`)
      onExit(verdict?.exitCode || Number(process.exitCode ?? 0))
    },
  },
)
