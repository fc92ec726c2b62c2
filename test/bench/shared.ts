/** What the benchmarks and their node have in common. */
export const TOKEN = `0x${"70".repeat(20)}`
export const FACTORY = `0x${"fa".repeat(20)}`
export const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
export const CREATED = "0x1449abf21e49fd025f33495e77f7b1461caefdd3d4bb646424a3f445c4576a5b"
export const abi = [
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "event Created(address indexed child)",
] as const

export const word = (value) => `0x${value.toString(16).padStart(64, "0")}`
export const childAt = (index) => `0x${(0xc0000000 + index).toString(16).padStart(40, "0")}`
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]
export const grouped = (value) => Math.round(value).toLocaleString("en")

/** The seconds that a function takes. */
export const timed = async (run) => {
  const start = performance.now()
  await run()
  return (performance.now() - start) / 1000
}
