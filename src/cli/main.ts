#!/usr/bin/env node
/** The `chainwarden` command. Loading effect takes most of the start-up time, so only a command that runs does it. */
import { createRequire } from "node:module"
import { plain } from "./text.js"
import * as Catalog from "./usage/catalog.js"
import { interpret } from "./usage/interpret.js"

const { version } = createRequire(import.meta.url)("../../package.json") as { readonly version: string }

// A reader that has gone away is noticed by the write that fails.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {})

const request = interpret(Catalog.all, process.argv.slice(2))
if (request._tag === "Run") (await import("./app.js")).start(request)
else if (request._tag === "Mistake") {
  process.stderr.write(`chainwarden: ${plain(request.problem)}\n`)
  process.exitCode = 2
} else process.stdout.write(`${request._tag === "Print" ? request.text : version}\n`)
