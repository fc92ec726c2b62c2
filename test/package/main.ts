/**
 * Packs the package, lints the tarball, installs it outside the checkout and uses it as the README says. With --git, it
 * installs the checkout's last commit from a git URL instead, which builds everything and takes minutes.
 */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { cpSync, mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"
import { env, tryOut } from "./use.js"

const root = fileURLToPath(new URL("../..", import.meta.url))
const folder = realpathSync(mkdtempSync(join(tmpdir(), "chainwarden-package-")))
process.once("exit", () => rmSync(folder, { recursive: true, force: true }))

/** An optional peer of ours that npm installs in any case, and the dependencies that require it. */
const UNAVOIDABLE = { "@effect/cluster": "@effect/platform-node" }

const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"))
const step = (words) => console.log(`[${Math.round(process.uptime())} s] ${words}`)
const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, env, stdio: "inherit" })
const install = (...args) => run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...args)

const fromTarball = () => {
  step("Packing")
  run(root, "npm", "pack", "--silent", "--pack-destination", folder)
  const tarball = join(folder, readdirSync(folder).find((file) => file.endsWith(".tgz"))!)

  step("Linting the tarball")
  const modules = readdirSync(join(root, "src")).flatMap((file) => /^([A-Z]\w*)\.ts$/.exec(file)?.[1] ?? [])
  run(root, "npx", "--no", "--", "publint", "run", tarball, "--strict")
  const options = ["--profile", "esm-only", "--no-definitely-typed", "--format", "table-flipped"]
  run(root, "npx", "--no", "--", "attw", tarball, ...options, "--entrypoints", ".", ...modules)

  step("Installing the tarball")
  install("--ignore-scripts", tarball)
  // Compiling SQLite takes minutes, so the checkout's binary stands in if it is of the same version.
  const [ours, theirs] = [root, folder].map((base) => join(base, "node_modules/better-sqlite3"))
  const binary = "build/Release/better_sqlite3.node"
  if (readJson(ours, "package.json").version === readJson(theirs, "package.json").version) {
    cpSync(join(ours, binary), join(theirs, binary))
  } else run(folder, "npm", "rebuild", "better-sqlite3")
}

const fromGit = () => {
  const commit = execFileSync("git", ["rev-parse", "HEAD"], { cwd: root, encoding: "utf8" }).trim()
  step(`Installing commit ${commit}`)
  install(`git+${pathToFileURL(realpathSync(root))}#${commit}`)
}

/** A library built on the package must be able to emit declarations, and they must import only what it exports. */
const checkDeclarations = () => {
  cpSync(join(root, "test/package/library"), join(folder, "library"), { recursive: true })
  const flags = "--strict --module nodenext --target es2022 --skipLibCheck --declaration --emitDeclarationOnly".split(
    " ",
  )
  for (const name of ["barrel", "subpaths"]) {
    run(folder, process.execPath, join(root, "node_modules/typescript/bin/tsc"), ...flags, `library/${name}.ts`)
    assert.doesNotMatch(readFileSync(join(folder, `library/${name}.d.ts`), "utf8"), /\/internal\/|\/dist\//)
  }
}

const checkTree = () => {
  const { packages } = readJson(folder, "package-lock.json")
  const copies = (name) => Object.keys(packages).filter((path) => `/${path}`.endsWith(`/node_modules/${name}`))
  for (const name of ["effect", "viem"]) assert.deepEqual(copies(name), [`node_modules/${name}`], `Copies of ${name}`)
  for (const name of Object.keys(readJson(root, "package.json").peerDependenciesMeta)) {
    const dependant = packages[`node_modules/${UNAVOIDABLE[name]}`]
    if (dependant?.peerDependencies?.[name] && !dependant.peerDependenciesMeta?.[name]?.optional) {
      step(`${name} is installed, as ${UNAVOIDABLE[name]} requires it`)
    } else assert.deepEqual(copies(name), [], `The optional peer ${name} was installed`)
  }
  step(`${Object.keys(packages).length - 1} packages are in the lock file, with one copy of effect`)
}

writeFileSync(join(folder, "package.json"), JSON.stringify({ private: true, type: "module" }))
if (process.argv.includes("--git")) fromGit()
else fromTarball()
checkTree()
step("Compiling a library against it")
checkDeclarations()
step("Running the README's program and the CLI")
await tryOut(folder)
step("The installed package works")
