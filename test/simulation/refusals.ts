/** The words in which a node says no: those of well-known nodes, or random ones that no table of errors can hold. */

const WORDS = "sorry backend shard policy quota plan query heavy denied upstream cannot serve this wide 17 later".split(
  " ",
)

const KNOWN = {
  range: { code: -32602, message: "block range is too wide" },
  results: { code: -32005, message: "query returned more than 12 results" },
  addresses: { code: -32602, message: "exceed max addresses or topics per search position" },
}

const PASSING = [
  { code: -32603, message: "internal error" },
  { code: 429, message: "Too Many Requests" },
  { code: -32002, message: "request timed out" },
]

/** One node's refusals. It words each cap the same every time, and each passing error anew. */
export const refusalsOf = (node, { int, pick }) => {
  const random = () => ({
    code: pick(-32000, -32603, -32099, 1),
    message: Array.from({ length: int(2, 6) }, () => pick(...WORDS)).join(" "),
  })
  const caps = node.randomWords ? { range: random(), results: random(), addresses: random() } : KNOWN
  return {
    cap: (kind) => ({ error: caps[kind] }),
    passing: () => ({ error: node.randomWords ? random() : pick(...PASSING) }),
  }
}
