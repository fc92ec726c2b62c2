// Checks the imports of src/ and examples/ against docs/architecture.md. It only parses, so it is quick.
import { readFileSync } from "node:fs"
import { posix } from "node:path"
import { conclude, filesIn, ts } from "./lib/project.mjs"

/** A part may import its own row and those below. */
const ROWS = [
  ["cli"],
  ["public"],
  ["status", "promises", "cluster", "testchain"],
  ["listener", "signal", "price"],
  ["sources", "sinks"],
  ["pipeline", "task", "transactor", "contract"],
  ["chain"],
  ["rpc"],
  ["store"],
  ["supervision"],
  ["abi"],
  ["shared"],
]
/** The imports between two parts of one row that are allowed. */
const SIDEWAYS = ["promises → status", "contract → transactor"]
/** These work for any item that belongs to a block, so they may know nothing of logs, events or ABIs. */
const GENERIC = /^src\/internal\/(pipeline|chain\/fetch)\//
const ABOUT_LOGS = /^src\/(ChainEvent\.ts|internal\/(abi\/|chain\/logs\/|shared\/log\.ts))/
const STAND_ALONE = ["abi"]
/** Besides shared/, the only internal files that the CLI may import. All else it takes from the public modules. */
const CLI_SEAMS = [
  // To check a config file or flags before anything starts.
  ...["listener/options", "rpc/options", "chain/make", "chain/coordinator/guide"],
  // To start listeners with sinks of its own, and get their failures.
  ...["listener/start", "listener/crossChecker", "listener/status", "pipeline/types"],
  // To build those sinks.
  ...["abi/line", "sinks/handlers", "sinks/deadLetters", "promises/border", "store/outage", "supervision/api"],
  // For `status` and `reset`, which work on stored records while no listener runs.
  ...["pipeline/format", "sinks/missingLogs", "store/opening"],
  // For `doctor`.
  "chain/probe",
].map((name) => `src/internal/${name}.ts`)
const BARREL = /^(effect|@effect\/[^/]+)$/
const HEAVY_PACKAGE =
  /^(better-sqlite3|pg|ioredis|node:(https?|http2)|@effect\/(sql-[^/]+|cli|cluster|platform-node|platform\/Http(Server|Router)\w*))(\/|$)/
const HEAVY_FILE = /^src\/(cli\/|internal\/status\/(server|routes)\.ts)/

/** Each import of a file. Its kind is "static" if loading the file loads it, and else "type" or "dynamic". */
const importsOf = (file) => {
  const source = ts.createSourceFile(file, readFileSync(file, "utf8"), ts.ScriptTarget.Latest)
  const found = []
  const add = (literal, kind) => {
    if (literal === undefined || !ts.isStringLiteralLike(literal)) return
    const { text } = literal
    const target = text.startsWith(".") ? posix.join(file, "..", text).replace(/\.js$/, ".ts") : undefined
    found.push({ text, target, kind, at: `${file}:${source.getLineAndCharacterOfPosition(literal.end).line + 1}` })
  }
  const visit = (node) => {
    if (ts.isImportDeclaration(node)) add(node.moduleSpecifier, node.importClause?.isTypeOnly ? "type" : "static")
    else if (ts.isExportDeclaration(node)) add(node.moduleSpecifier, node.isTypeOnly ? "type" : "static")
    else if (ts.isImportTypeNode(node)) add(node.argument.literal, "type")
    else if (node.expression?.kind === ts.SyntaxKind.ImportKeyword) add(node.arguments?.[0], "dynamic")
    ts.forEachChild(node, visit)
  }
  visit(source)
  return found
}

const graphOf = (folder, pattern) => new Map(filesIn(folder, pattern).map((file) => [file, importsOf(file)]))
const [src, examples] = [graphOf("src", /\.ts$/), graphOf("examples", /\.m?[jt]s$/)]

const partOf = (file) => {
  const [, first, second] = file.split("/")
  if (second === undefined) return "public"
  return first !== "internal" ? first : second
}
const rowOf = (part) => ROWS.findIndex((row) => row.includes(part))

function* wrongWays() {
  for (const part of new Set([...src.keys()].map(partOf))) {
    if (rowOf(part) < 0) yield `The folder "${part}" has no row. Give it one here and in docs/architecture.md.`
  }
  for (const [file, imports] of src) {
    for (const { text, target, at } of imports) {
      if (BARREL.test(text)) yield `${at}: "${text}" loads the whole package. Import "${text}/<Module>".`
      if (/^chainwarden(\/|$)/.test(text)) yield `${at}: src/ imports its own files by relative path.`
      if (target === undefined) continue
      const [from, to] = [partOf(file), partOf(target)]
      if (!target.startsWith("src/")) yield `${at}: ${target} is outside src/.`
      else if (rowOf(to) < rowOf(from)) yield `${at}: ${from} may not import ${target}, as ${to} is above it.`
      else if (rowOf(to) === rowOf(from) && to !== from && !SIDEWAYS.includes(`${from} → ${to}`)) {
        yield `${at}: ${from} may not import ${target}, as ${to} is beside it.`
      } else if (GENERIC.test(file) && ABOUT_LOGS.test(target)) {
        yield `${at}: this works for any data source, so it may not import Log, ChainEvent or abi/, as ${target} is.`
      } else if (STAND_ALONE.includes(from) && to !== from && to !== "shared") {
        yield `${at}: ${from} stands alone, so it may not import ${target}.`
      }
    }
  }
}

function* namesLogs() {
  for (const file of [...src.keys()].filter((one) => GENERIC.test(one))) {
    const name = /\b(Log|ChainEvent)\b/.exec(readFileSync(file, "utf8"))?.[1]
    if (name) yield `${file}: this works for any data source, so it may not name ${name}.`
  }
}

function* insidesInCli() {
  const imports = [...src].flatMap(([file, found]) => (partOf(file) === "cli" ? found : []))
  for (const { target, at } of imports) {
    if (target?.startsWith("src/internal/") && partOf(target) !== "shared" && !CLI_SEAMS.includes(target)) {
      yield `${at}: the CLI may not import ${target}. Use a public module, or one of CLI_SEAMS in .ci/imports.mjs.`
    }
  }
  for (const seam of CLI_SEAMS) {
    if (!imports.some(({ target }) => target === seam))
      yield `The CLI does not import ${seam}. Take it out of CLI_SEAMS.`
  }
}

function* cycles() {
  const done = new Set()
  function* walk(file, path) {
    if (path.includes(file)) return yield `A cycle: ${[...path.slice(path.indexOf(file)), file].join(" → ")}`
    if (done.has(file) || !src.has(file)) return
    for (const next of new Set(src.get(file).map(({ target }) => target))) yield* walk(next, [...path, file])
    done.add(file)
  }
  for (const file of src.keys()) yield* walk(file, [])
}

function* loadedByIndex() {
  const paths = new Map([["src/index.ts", "src/index.ts"]])
  for (const [file, path] of paths) {
    for (const { text, target, kind, at } of src.get(file) ?? []) {
      if (kind !== "static") continue
      if (target === undefined ? HEAVY_PACKAGE.test(text) : HEAVY_FILE.test(target)) {
        yield `${at}: the index may load no database driver, server or CLI, but ${path} → ${target ?? text}`
      } else if (target !== undefined && !paths.has(target)) paths.set(target, `${path} → ${target}`)
    }
  }
}

function* privateInExamples() {
  for (const { text, target, at } of [...examples.values()].flat()) {
    const module = /^chainwarden\/(.*)/.exec(text)?.[1]
    const isPublic = module === undefined || (/^[A-Z]\w*$/.test(module) && src.has(`src/${module}.ts`))
    if (target === undefined ? !isPublic : !target.startsWith("examples/")) {
      yield `${at}: an example may import "chainwarden" and its public modules, but not "${text}".`
    }
  }
}

conclude(
  [...wrongWays(), ...insidesInCli(), ...namesLogs(), ...cycles(), ...loadedByIndex(), ...privateInExamples()],
  `The imports of ${src.size + examples.size} files are in order.`,
)
