// Installs the locked dependencies unless they are there, so that `npm start` and `npm test` work on a fresh clone.
import { spawnSync } from "node:child_process"
import { existsSync } from "node:fs"

if (!existsSync("node_modules/.package-lock.json")) {
  process.exit(spawnSync("npm ci --include=dev", { shell: true, stdio: "inherit" }).status ?? 1)
}
