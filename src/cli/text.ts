/** Text for people at a terminal. Pure, and it loads no library. */
import { withoutKeys } from "../internal/urls.js"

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

const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min((row[j] ?? 0) + (a[i] === b[j] ? 0 : 1), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1))
    }
    row = next
  }
  return row[b.length] ?? 0
}

/** " Did you mean …?" with the choice nearest to a mistyped word, or nothing if none is near. */
export const advice = (word: string, choices: Iterable<string>): string => {
  const bare = (text: string): string => text.toLowerCase().replace(/[-_]/g, "").slice(0, 40)
  const apart = (a: string, b: string): number => (a.startsWith(b) || b.startsWith(a) ? +(a !== b) : distance(a, b))
  const [best] = [...choices]
    .map((choice) => ({ choice, by: apart(bare(word), bare(choice)) }))
    .sort((a, b) => a.by - b.by)
  return best !== undefined && best.by <= 2 && bare(word).length > 1 ? ` Did you mean ${best.choice}?` : ""
}

/** A whole number with thousands separators. */
export const grouped = (value: number | bigint): string =>
  (typeof value === "number" ? Math.round(value) : value).toString().replace(/\B(?=(\d{3})+$)/g, ",")

/** A count with its noun: "1 event", "2,000 events". */
export const counted = (count: number, noun: string, plural = `${noun}s`): string =>
  `${grouped(count)} ${count === 1 ? noun : plural}`

/** Rows as lines, with their cells lined up. Each cell stays text on one line. */
export const table = (rows: ReadonlyArray<ReadonlyArray<string>>): string => {
  const cells = rows.map((row) => row.map(oneLine))
  const widths: Array<number> = []
  for (const row of cells) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length)
  const line = (row: ReadonlyArray<string>): string => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join("  ")
  return cells.map((row) => line(row).trimEnd()).join("\n")
}
