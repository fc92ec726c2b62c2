/** Reads from SQL text whether it starts or ends a transaction, or touches a savepoint of the store's. */
import type { Dialect } from "./dialect.js"

/** What a text does to the open transaction. `"other"` is control that no savepoint can stand for. */
export type Control = "none" | "begin" | "commit" | "rollback" | "other"

const WORD = String.raw`[\w\x80-\ufefe\uff00-\uffff][\w$\x80-\uffff]*`
const QUOTED = `'[^']*'?|"[^"]*"?`

/** The next token, or the start of a comment or of Postgres's dollar quotes. An unclosed quote runs to the end. */
const TOKEN = {
  sqlite: new RegExp(String.raw`--[^\n]*|/\*|${QUOTED}|\x60[^\x60]*\x60?|\[[^\]]*\]?|${WORD}|\S`, "g"),
  postgres: new RegExp(
    String.raw`--[^\n\r]*|/\*|[eE]'(?:[^'\\]+|\\[^]|'')*'?|${QUOTED}|\$(?:[a-zA-Z_\x80-\uffff][\w\x80-\uffff]*)?\$|${WORD}|\S`,
    "g",
  ),
}

/** Where the comment ends whose body starts at `from`. Only Postgres nests them. */
const endOfComment = (text: string, from: number, nests: boolean): number => {
  const marks = nests ? /\/\*|\*\//g : /\*\//g
  marks.lastIndex = from
  for (let depth = 1; depth > 0; ) {
    const mark = marks.exec(text)
    if (mark === null) return text.length
    depth += mark[0] === "/*" ? 1 : -1
  }
  return marks.lastIndex
}

/** The parts of a text between semicolons, each as its tokens in capitals, with one space between them. */
const split = (name: Dialect["name"], text: string): ReadonlyArray<string> => {
  const tokens = new RegExp(TOKEN[name])
  const parts: Array<Array<string>> = [[]]
  for (let match = tokens.exec(text); match !== null; match = tokens.exec(text)) {
    const [token] = match
    if (token === ";") parts.push([])
    else if (token === "/*") tokens.lastIndex = endOfComment(text, tokens.lastIndex, name === "postgres")
    else if (token.length > 1 && token.startsWith("$")) {
      const end = text.indexOf(token, tokens.lastIndex)
      tokens.lastIndex = end < 0 ? text.length : end + token.length
    } else if (!token.startsWith("--")) parts.at(-1)?.push(token.toUpperCase().replace(/\s/g, "_"))
  }
  return parts.filter((part) => part.length > 0).map((part) => part.join(" "))
}

/** The start of a trigger or a function whose body holds semicolons, and is closed by an END of its own. */
const OPENS_BODY = {
  sqlite: /^(EXPLAIN (QUERY PLAN )?)?CREATE (TEMP |TEMPORARY )?TRIGGER /,
  postgres: /^CREATE (OR REPLACE )?(FUNCTION|PROCEDURE) .* BEGIN ATOMIC (?!END$)/,
}

/** The first match counts. */
const CONTROLS: ReadonlyArray<readonly [RegExp, Control]> = [
  [/^(BEGIN( DEFERRED| IMMEDIATE| EXCLUSIVE)?( WORK| TRANSACTION)?|START TRANSACTION)( READ WRITE)?$/, "begin"],
  [/^(COMMIT|END)( WORK| TRANSACTION)?( AND NO CHAIN)?$/, "commit"],
  [/^(ROLLBACK|ABORT)( WORK| TRANSACTION)?( AND NO CHAIN)?$/, "rollback"],
  // A name that is written with Unicode escapes could be one of the store's.
  [/^(SAVEPOINT|RELEASE|ROLLBACK) (.* )?(["'`[]?CHAINWARDEN_|U & ")/, "other"],
  [/^ROLLBACK( WORK| TRANSACTION)? TO /, "none"],
  [/^(BEGIN|START|COMMIT|END|ROLLBACK|ABORT|PREPARE TRANSACTION)( |$)/, "other"],
]

const PLAIN = /^\s*(?:INSERT|SELECT|UPDATE|DELETE|WITH)\s/i

/** What a text of one statement or several would do. */
export const controlOf = (name: Dialect["name"], text: string): Control => {
  if (PLAIN.test(text) && !text.includes(";")) return "none"
  const parts = split(name, text)
  let inBody = false
  for (const part of parts) {
    if (inBody && part === "END") inBody = false
    else {
      inBody ||= OPENS_BODY[name].test(part)
      const control = CONTROLS.find(([pattern]) => pattern.test(part))?.[1] ?? "none"
      if (control !== "none") return parts.length === 1 ? control : "other"
    }
  }
  return "none"
}
