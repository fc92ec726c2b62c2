/** Cuts a stream of bytes into JSON values. Some nodes end each with a newline and some do not. */

const [NEWLINE, QUOTE, BACKSLASH] = [0x0a, 0x22, 0x5c]
const [OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]

/**
 * A function to feed with chunks. It calls `emit` with each object or list, skips what lies between them, and returns
 * false once a value is larger than `maxBytes`.
 */
export const splitter = (maxBytes: number, emit: (value: Buffer) => void): ((chunk: Buffer) => boolean) => {
  const held: Array<Buffer> = []
  let [size, depth, inString, escaped] = [0, 0, false, false]
  return (chunk) => {
    let start = 0
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at]
      let whole = false
      if (inString) {
        // No JSON string holds a raw newline: the value was cut short, and the next one starts here.
        if (byte === NEWLINE) whole = true
        else if (escaped) escaped = false
        else if (byte === BACKSLASH) escaped = true
        else if (byte === QUOTE) inString = false
      } else if (byte === OPEN_OBJECT || byte === OPEN_LIST) {
        if (depth++ === 0) start = at
      } else if (depth > 0) {
        if (byte === QUOTE) inString = true
        else if (byte === CLOSE_OBJECT || byte === CLOSE_LIST) whole = --depth === 0
      }
      if (!whole) continue
      if (size + at + 1 - start > maxBytes) return false
      const value = Buffer.concat([...held.splice(0), chunk.subarray(start, at + 1)])
      size = depth = 0
      inString = escaped = false
      emit(value)
    }
    if (depth > 0) {
      held.push(chunk.subarray(start))
      size += chunk.length - start
    }
    return size <= maxBytes
  }
}
