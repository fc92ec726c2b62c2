/** Text for people at a terminal. Pure, and it loads no library. */
import { withoutKeys } from "../internal/shared/urls.js"

/** Text that a terminal shows and does not act on. Line breaks are kept. */
export const plain = (text: string): string =>
  text.replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`)

/** `plain`, on one line. */
export const oneLine = (text: string): string => plain(text.replace(/\s*\n\s*/g, " "))

/** A word of the command line as an error may quote it. One that could be a key, or hold one, is not shown. */
export const shown = (word: string): string => {
  if (/^[\w .,+-]{0,24}$/.test(word) || /^0x[\da-f]{40}$/i.test(word)) return `"${word}"`
  return /^[a-z+]+:\/\/\S*$/i.test(word) ? `"${withoutKeys(word)}"` : "a word (not shown, as it may hold a key)"
}

/** Rows as lines, with their cells lined up. Each cell stays text on one line. */
export const table = (rows: ReadonlyArray<ReadonlyArray<string>>): string => {
  const cells = rows.map((row) => row.map(oneLine))
  const widths: Array<number> = []
  for (const row of cells) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length)
  const line = (row: ReadonlyArray<string>): string => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join("  ")
  return cells.map((row) => line(row).trimEnd()).join("\n")
}
