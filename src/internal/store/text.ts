/** Any string as stored text. Postgres refuses NUL, Redis's indexes use it as a separator, and no UTF-8 holds a lone surrogate. */

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are the characters to escape
const UNSAFE = /[\u0000\u0001\p{Surrogate}]/gu
// biome-ignore lint/suspicious/noControlCharactersInRegex: U+0001 is the escape character
const ESCAPED = /\u0001([0-9a-f]{4})/g

const escaped = (unit: string): string => `\u0001${unit.charCodeAt(0).toString(16).padStart(4, "0")}`

/** Writes each unsafe character as U+0001 and four hex digits. */
export const toColumn = (text: string): string => (text.search(UNSAFE) < 0 ? text : text.replace(UNSAFE, escaped))

/** The string that `toColumn` was given. */
export const fromColumn = (text: string): string =>
  text.includes("\u0001") ? text.replace(ESCAPED, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16))) : text

/** A prefix less a last half of a surrogate pair, which is escaped in another way than the pair is. */
export const wholePrefix = (prefix: string): string => prefix.replace(/[\ud800-\udbff]$/, "")

/**
 * A string that sorts, as stored text, after all that start with `prefix`: the prefix up to its last printable ASCII
 * character, which is raised by one. Raising any other could give one that is escaped. Undefined if there is none.
 */
export const afterPrefix = (prefix: string): string | undefined => {
  const [, head, last] = /^(.*)([ -~])/s.exec(prefix) ?? []
  return last === undefined ? undefined : head + String.fromCharCode(last.charCodeAt(0) + 1)
}
