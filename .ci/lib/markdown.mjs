// Reads a page's code blocks, links and anchors.
import { readFileSync } from "node:fs"

const FENCE = /^( *)(`{3,})(\w*).*\n([\s\S]*?)^ *\2 *$/gm

const lineAt = (text, index) => text.slice(0, index).split("\n").length
const blank = (text) => text.replace(/[^\n]/g, " ")

/** The text of a file, with Unix line ends. */
export const textOf = (file) => readFileSync(file, "utf8").replaceAll("\r\n", "\n")

/** The TypeScript blocks of a text, each with the number of its opening line. */
export const blocksIn = (text) =>
  [...text.matchAll(FENCE)]
    .filter((match) => ["ts", "typescript"].includes(match[3]))
    .map((match) => ({ line: lineAt(text, match.index), code: match[4] }))

/** The targets of links and images, outside code. */
export const linksIn = (text) => {
  const prose = text.replace(FENCE, blank).replace(/`[^`\n]*`/g, blank)
  return [...prose.matchAll(/\]\(<?([^\s)>]+)|^\[[^\]^]+\]: +(\S+)|\b(?:src|href)="([^"]+)"/gm)].map((match) => ({
    line: lineAt(prose, match.index),
    target: match[1] ?? match[2] ?? match[3],
  }))
}

/** The anchors that GitHub gives a text's headings. */
export const anchorsIn = (text) => {
  const anchors = new Set()
  for (const [, heading] of text.replace(FENCE, blank).matchAll(/^#{1,6} +(.*?) *$/gm)) {
    const words = heading.replace(/\]\([^)]*\)/g, "").toLowerCase()
    const slug = words.replace(/[^\p{L}\p{N}_ -]/gu, "").replaceAll(" ", "-")
    let anchor = slug
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`
    anchors.add(anchor)
  }
  return anchors
}
