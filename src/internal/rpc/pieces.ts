/**
 * Parses a long list in pieces. One string of several megabytes gets memory pages of its own, and mapping them costs
 * more than parsing the JSON; strings of 64 kB fit into pages that the heap has already.
 */
import { isAscii } from "node:buffer"

const PIECE_BYTES = 64_000
const [OPEN, CLOSE] = [0x5b, 0x5d]
const ENVELOPE = /^\{(?:"jsonrpc":"2\.0",|"id":\d+,)*"result":\[/

/** Parses the bytes from one position to another as a list, with brackets put over those two for the while. */
const listAt = (bytes: Buffer, from: number, to: number): Array<unknown> => {
  const [first, last] = [bytes[from] as number, bytes[to] as number]
  bytes[from] = OPEN
  bytes[to] = CLOSE
  const text = bytes.toString("latin1", from, to + 1)
  bytes[from] = first
  bytes[to] = last
  return JSON.parse(text)
}

/**
 * A reply whose result is a list of objects, or undefined if it must be parsed whole. A cut that falls inside a string
 * or a nested value leaves a piece that is not JSON, so a wrong cut can never give a wrong result.
 */
export const parseList = (bytes: Buffer): Record<string, unknown> | undefined => {
  const head = ENVELOPE.exec(bytes.toString("latin1", 0, 100))?.[0]
  const end = bytes.lastIndexOf(CLOSE)
  if (head === undefined || end < head.length || !isAscii(bytes)) return undefined
  try {
    const message = JSON.parse(head + bytes.toString("latin1", end))
    for (let from = head.length - 1; from < end; ) {
      const cut = bytes.indexOf("},{", from + PIECE_BYTES) + 1
      const to = cut > 0 && cut < end ? cut : end
      for (const item of listAt(bytes, from, to)) message.result.push(item)
      from = to
    }
    return message
  } catch {
    return undefined
  }
}
