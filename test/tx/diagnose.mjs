/** Prints the compiler's complaints about inference.ts. It has a process of its own, as it blocks for a long time. */
import { fileURLToPath } from "node:url"
import ts from "typescript"

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))
const { config } = ts.readConfigFile(path("../../tsconfig.json"), ts.sys.readFile)
const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, path("../.."))
const program = ts.createProgram([path("inference.ts")], options)
const file = program.getSourceFile(path("inference.ts").replaceAll("\\", "/"))
const problems = program.getSemanticDiagnostics(file).map(({ start, messageText }) => {
  const line = file.getLineAndCharacterOfPosition(start).line + 1
  return `line ${line}: ${ts.flattenDiagnosticMessageText(messageText, " ")}`
})
console.log(JSON.stringify(problems))
