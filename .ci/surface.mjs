// Compares the built package's types, commands, config keys, routes and metrics with .ci/reports. With --accept, it
// rewrites the reports. Either way it fails if anything in .ci/released has been removed or narrowed.
import { spawnSync } from "node:child_process"
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import * as Effect from "effect/Effect"
import { metricsReport } from "./lib/metrics.mjs"
import { conclude, requireBuild } from "./lib/project.mjs"
import { breaches } from "./lib/released.mjs"
import { typesReport } from "./lib/types.mjs"

const flagLine = (flag, needs) => {
  const notes = [needs.includes(flag.name) && "required", flag.kind === "many" && "repeatable", flag.reader?.[1]]
  const usage = `--${flag.name} ${flag.placeholder ?? ""}`
  return `  ${usage.padEnd(36)} ${notes.filter(Boolean).join("; ")}`.trimEnd()
}

const cliReport = async () => {
  const { all } = await import("../dist/cli/usage/catalog.js")
  const describe = ({ name, operands, flags, needs = [], exits = {} }) => [
    `chainwarden ${name} ${operands ? `${operands.usage} (${operands.least} to ${operands.most})` : ""}`.trimEnd(),
    ...Object.values(flags)
      .map((flag) => flagLine(flag, needs))
      .sort(),
    ...Object.keys(exits).map((code) => `  exit code ${code}`),
  ]
  return all
    .map((spec) => describe(spec).join("\n"))
    .sort()
    .join("\n\n")
}

/** `*` is a name of the user's, `?` marks a key that may be left out, and `[]` an item of a list. */
const configReport = async () => {
  const { keys } = await import("../dist/cli/config/schema.js")
  return keys
    .map(([path, expected]) => `${path.slice(1)}: ${expected}`)
    .sort()
    .join("\n")
}

/** What is under /page/ serves the status page alone, and may change with it. */
const routesReport = async () => {
  const [StatusServer, Supervision] = [
    await import("chainwarden/StatusServer"),
    await import("chainwarden/Supervision"),
  ]
  const router = await StatusServer.routes().pipe(Effect.scoped, Effect.provide(Supervision.layer()), Effect.runPromise)
  return [...router.routes]
    .filter(({ path }) => !path.startsWith("/page/"))
    .map(({ method, path }) => `${method} ${path}`)
    .sort()
    .join("\n")
}

const difference = (file, text) => {
  const context = ["-U2", "-F", "^[a-z]", "--label", file, "--label", "this build"]
  const { stdout, error } = spawnSync("diff", ["-N", ...context, file, "-"], { input: text, encoding: "utf8" })
  return error ? `${file} differs from this build.` : stdout
}

requireBuild()
const reports = {
  types: typesReport(),
  cli: await cliReport(),
  config: await configReport(),
  routes: await routesReport(),
  metrics: await metricsReport(),
}
const changed = Object.entries(reports)
  .map(([name, text]) => [`.ci/reports/${name}.txt`, `${text}\n`])
  .filter(([file, text]) => !existsSync(file) || readFileSync(file, "utf8").replaceAll("\r\n", "\n") !== text)

const broken = breaches(reports)
if (broken.length > 0) {
  conclude(broken)
} else if (process.argv.includes("--accept")) {
  for (const [file, text] of changed) writeFileSync(file, text)
  console.log(`Rewritten: ${changed.map(([file]) => file).join(", ") || "nothing"}.`)
} else {
  conclude(
    changed.map(([file, text]) => difference(file, text)),
    "The public types, commands, config keys, routes and metrics match their reports.",
  )
  if (changed.length > 0) {
    console.error(
      "The public surface changed. To accept that, run `node .ci/surface.mjs --accept` and commit .ci/reports.",
    )
  }
}
