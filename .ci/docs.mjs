// Checks the manual's links. Then compiles its code, the examples in doc comments and test/types against the built
// package, as one program. With --links, it checks the links alone.
import { existsSync } from "node:fs"
import { posix } from "node:path"
import { anchorsIn, blocksIn, linksIn, textOf } from "./lib/markdown.mjs"
import { conclude, filesIn, requireBuild, ts } from "./lib/project.mjs"

const pages = ["README.md", ...filesIn("docs", /\.md$/), ...filesIn("examples", /\.md$/)]

function* brokenLinks() {
  for (const page of pages) {
    for (const { line, target } of linksIn(textOf(page))) {
      if (/^([a-z]+:|\/\/)/i.test(target)) continue
      const [path, anchor] = decodeURI(target).split("#")
      const file = path === "" ? page : posix.join(page, "..", path)
      if (!existsSync(file)) yield `${page}:${line}: there is no ${file}.`
      else if (anchor && file.endsWith(".md") && !anchorsIn(textOf(file)).has(anchor)) {
        yield `${page}:${line}: ${file} has no heading for #${anchor}.`
      }
    }
  }
}

/** Each block as a module beside its page. Empty lines in front give it the page's line numbers. */
const blocks = new Map(
  [
    ...pages.map((page) => [page, textOf(page)]),
    ...filesIn("src", /\.ts$/).map((file) => [file, textOf(file).replace(/^ *\* ?/gm, "")]),
  ].flatMap(([file, text]) =>
    blocksIn(text).map(({ line, code }) => [ts.sys.resolvePath(`${file}.block${line}.ts`), "\n".repeat(line) + code]),
  ),
)

const describe = ({ file, start, messageText }) => {
  const message = ts.flattenDiagnosticMessageText(messageText, "\n")
  if (file === undefined) return message
  const name = posix.relative(".", file.fileName).replace(/\.block\d+\.ts$/, "")
  return `${name}:${file.getLineAndCharacterOfPosition(start).line + 1}: ${message}`
}

const typeErrors = () => {
  requireBuild()
  // Without `paths`, "chainwarden" is found through the exports of package.json, as it is for users.
  const { paths: _, ...shared } = ts.readConfigFile("tsconfig.json", ts.sys.readFile).config.compilerOptions
  const { options } = ts.convertCompilerOptionsFromJson({ ...shared, skipLibCheck: false }, process.cwd())
  const host = ts.createCompilerHost(options)
  host.readFile = (file) => blocks.get(file) ?? ts.sys.readFile(file)
  const files = [...filesIn("test/types", /\.ts$/), ...filesIn("dist", /^dist\/[^/]+\.d\.ts$/)]
  const program = ts.createProgram([...blocks.keys(), ...files.map(ts.sys.resolvePath)], options, host)
  const ours = program.getSourceFiles().filter(({ fileName }) => !fileName.includes("/node_modules/"))
  return [
    ...program.getOptionsDiagnostics(),
    ...ours.flatMap((file) => [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)]),
  ].map(describe)
}

const linked = `The links of ${pages.length} pages hold.`
if (process.argv.includes("--links")) conclude([...brokenLinks()], linked)
else conclude([...brokenLinks(), ...typeErrors()], `${linked} ${blocks.size} code blocks and the type tests compile.`)
