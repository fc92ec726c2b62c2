import { fileURLToPath } from "node:url"
import { expect, it } from "@effect/vitest"
import ts from "typescript"

it("the compiler infers function names, arguments and results from a constant ABI", () => {
  const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))
  const { config } = ts.readConfigFile(path("../../tsconfig.json"), ts.sys.readFile)
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, path("../.."))
  const program = ts.createProgram([path("inference.ts")], options)
  const file = program.getSourceFile(path("inference.ts").replaceAll("\\", "/"))
  const problems = program.getSemanticDiagnostics(file).map(({ start, messageText }) => {
    const line = file.getLineAndCharacterOfPosition(start).line + 1
    return `line ${line}: ${ts.flattenDiagnosticMessageText(messageText, " ")}`
  })
  expect(problems).toEqual([])
})
