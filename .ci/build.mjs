// Compiles src/ into an empty dist/, so that a removed module is never shipped.
import { spawnSync } from "node:child_process"
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"

const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc")
rmSync("dist", { recursive: true, force: true })
const { status } = spawnSync(process.execPath, [tsc, "-p", "src"], { stdio: "inherit" })
if (status !== 0) process.exit(status ?? 1)

// A user's own declarations can name only the types of modules that the compiler has met, so each module brings in the
// index's. That costs nothing at run time.
for (const file of readdirSync("dist").filter((name) => /^[A-Z]\w*\.d\.ts$/.test(name))) {
  writeFileSync(`dist/${file}`, `${readFileSync(`dist/${file}`, "utf8")}import "./index.js";\n`)
}
cpSync("src/internal/status/page", "dist/internal/status/page", { recursive: true })
chmodSync("dist/cli/main.js", 0o755)
