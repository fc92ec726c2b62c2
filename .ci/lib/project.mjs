// What the checks share: the project's files, the compiler, and one way to fail.
import { existsSync, readdirSync } from "node:fs"
import { createRequire } from "node:module"
import { posix } from "node:path"
import { fileURLToPath } from "node:url"

process.chdir(fileURLToPath(new URL("../..", import.meta.url)))

/** The compiler. An `import` would first scan all of it for export names, which doubles the time to load it. */
export const ts = createRequire(import.meta.url)("typescript")

/** The files under a folder whose paths match, in order. */
export const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .map((file) => posix.join(folder, file.replaceAll("\\", "/")))
    .filter((file) => pattern.test(file))
    .sort()

/** Prints the problems and sets a failing exit code, or else prints what passed. */
export const conclude = (problems, passed) => {
  if (problems.length === 0) return console.log(passed)
  console.error(`${problems.join("\n")}\n\n${problems.length} to mend.`)
  process.exitCode = 1
}

/** Ends the process unless the package is built. */
export const requireBuild = () => {
  if (existsSync("dist/index.d.ts")) return
  console.error("This check reads dist/. Run `npm run build` first.")
  process.exit(1)
}
