/**
 * A config file's text as plain data, with variables filled in. Pure. Numbers stay text, so that an unquoted address or
 * a large amount loses nothing. JSON is read as the YAML that it is. No problem quotes the text, which may hold keys.
 */
import * as Either from "effect/Either"
import { isScalar, Lexer, LineCounter, Parser, parseDocument, Scalar, visit } from "yaml"

/** The limits of a config file. */
export const limits = { bytes: 1024 * 1024, depth: 32, aliases: 1000 } as const

/** The keys that lead to a value. */
export type Path = ReadonlyArray<PropertyKey>

/** A path as errors give it: `listeners.deposits.address[1]`. */
export const pathOf = (path: Path): string =>
  path
    .map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key).replace(/^(.{64}).+/s, "$1…")}`))
    .join("")
    .replace(/^\./, "") || "the top level"

const HINTS: Readonly<Record<string, string>> = {
  TAB_AS_INDENT: "Indent with spaces, not tabs.",
  MULTIPLE_DOCS: "Keep one document in the file.",
  BAD_DQ_ESCAPE: "In double quotes, write each backslash twice.",
  TAG_RESOLVE_FAILED: "Put quotes around a value that starts with an exclamation mark.",
}

/** Looks while parsing, as building a document recurses as deep as the text nests. */
const nestsTooDeep = (text: string): boolean => {
  const parser = new Parser()
  for (const lexeme of new Lexer().lex(text)) {
    Array.from(parser.next(lexeme))
    // The stack also holds the document and the scalar in hand.
    if (parser.stack.length > limits.depth + 2) return true
  }
  return false
}

const parse = (text: string): Either.Either<unknown, string> => {
  if (nestsTooDeep(text)) return Either.left(`it nests more than ${limits.depth} deep.`)
  const lineCounter = new LineCounter()
  const line = (offset = 0): string => `line ${lineCounter.linePos(offset).line}`
  const options = { schema: "failsafe", merge: true, stringKeys: true, prettyErrors: false, lineCounter } as const
  // The library's own search for repeated keys takes quadratic time.
  const document = parseDocument(text, { ...options, customTags: ["null", "bool"], uniqueKeys: false })
  const [error] = [...document.errors, ...document.warnings]
  if (error !== undefined) {
    const usual = text.includes("\u00a0")
      ? "The file has non-breaking spaces, as text from a web page does. Make them plain ones."
      : "Check the indentation, the quotes and the brackets there."
    const hint = HINTS[error.code] ?? usual
    return Either.left(`${line(error.pos[0])} is not valid YAML or JSON. ${hint}`)
  }
  let repeated: string | undefined
  visit(document, {
    // YAML reads a value that was left blank as null. As undefined, it can be told from a null that was written.
    Pair: (_, pair) => {
      pair.value ??= new Scalar(undefined)
    },
    Scalar: (_, node) => {
      if (node.value === null && !node.source) node.value = undefined
    },
    Map: (_, { items }) => {
      const keys = new Set<unknown>()
      for (const { key } of items) {
        if (!isScalar(key)) continue
        if (keys.has(key.value)) repeated ??= `${line(key.range?.[0])} repeats the key ${pathOf([`${key.value}`])}.`
        keys.add(key.value)
      }
    },
  })
  if (repeated !== undefined) return Either.left(`${repeated} Keep one.`)
  return Either.try({
    try: (): unknown => document.toJS({ maxAliasCount: limits.aliases }),
    catch: () => `an alias has no anchor before it, or aliases expand more than ${limits.aliases} times.`,
  })
}

const VARIABLE = /\$?\$\{[^{}\n]*\}/g
/** Stands for a variable while the text is parsed: YAML would take its braces for a mapping. */
const MARK = /\ue000(\d+)\ue001/g

/** Reads the text. A variable's value is never parsed, so it cannot change the structure. A Left lists the problems. */
export const read = (
  text: string,
  env: Readonly<Record<string, string | undefined>>,
): Either.Either<unknown, ReadonlyArray<string>> => {
  const [variables, problems] = [[] as Array<string>, [] as Array<string>]
  let isCyclic = false
  const complain = (path: Path, problem: string): string => {
    problems.push(`${pathOf(path)}: ${problem}`)
    return ""
  }

  const lookUp = (variable: string, path: Path): string => {
    if (variable.startsWith("$$")) return variable.slice(1)
    const [, name, fallback] = /^\$\{\s*([a-z_]\w*)\s*(?::-(.*))?\}$/i.exec(variable) ?? []
    if (name === undefined) return complain(path, `write a variable as $\{NAME} or $\{NAME:-default}.`)
    const value = Object.hasOwn(env, name) ? env[name]?.trim() : undefined
    return value || (fallback ?? complain(path, `the variable ${name} is ${value === "" ? "empty" : "not set"}.`))
  }
  const expand = (value: string, path: Path): string =>
    value.replace(MARK, (mark, at) => lookUp(variables[Number(at)] ?? `$${mark}`, path)).trim()

  const fill = (value: unknown, path: Path): unknown => {
    isCyclic ||= path.length > limits.depth
    if (typeof value === "string") return expand(value, path)
    if (typeof value !== "object" || value === null || isCyclic) return value
    if (Array.isArray(value)) return value.map((item, at) => fill(item, [...path, at]))
    return Object.fromEntries(
      Object.entries(value)
        // Keys that start with "x-" hold anchors and notes.
        .filter(([key]) => path.length > 0 || !key.startsWith("x-"))
        .map(([key, item]) => [expand(key, path), item] as const)
        .map(([key, item]) => [key, fill(item, [...path, key])]),
    )
  }

  const parsed = parse(text.replace(VARIABLE, (variable) => `\ue000${variables.push(variable) - 1}\ue001`))
  if (Either.isLeft(parsed)) return Either.left([parsed.left])
  const filled = fill(parsed.right, [])
  if (isCyclic) return Either.left([`it nests more than ${limits.depth} deep.`])
  return problems.length > 0 ? Either.left(problems) : Either.right(filled)
}
