// Compiles src/ into an empty dist/, so that a removed module is never shipped.
import { spawnSync } from "node:child_process"
import { chmodSync, cpSync, rmSync } from "node:fs"
import { createRequire } from "node:module"

const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc")
rmSync("dist", { recursive: true, force: true })
const { status } = spawnSync(process.execPath, [tsc, "-p", "src"], { stdio: "inherit" })
if (status !== 0) process.exit(status ?? 1)
cpSync("src/internal/status/page", "dist/internal/status/page", { recursive: true })
chmodSync("dist/cli/main.js", 0o755)
