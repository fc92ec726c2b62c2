/** The kinds of value that flags and config keys take, as people type them, and the flags that several commands share. */
import type { BlockRef } from "../../Listener.js"
import { type Flag, many, one, type Reader, text, toggle } from "./spec.js"

const toWhole = (text: string): number | undefined => {
  const value = /^(\d+(_\d+)*(\.0)?|0x[0-9a-f]+)$/i.test(text) ? Number(text.replaceAll("_", "")) : undefined
  return Number.isSafeInteger(value) ? value : undefined
}

/** A whole number: 21000000, 21_000_000, 0x1406f40, or 21000000.0 as programs write it. 21.000 is ambiguous. */
export const whole: Reader<number> = [toWhole, "a whole number"]

/** A block: a number, a tag, or "latest-N" for N blocks before the head. */
export const block: Reader<BlockRef> = [
  (text) => {
    const word = text.toLowerCase()
    if (word === "earliest" || word === "latest" || word === "safe" || word === "finalized") return word
    const distance = /^latest\s*-\s*(.+)$/.exec(word)?.[1]
    if (distance === undefined) return toWhole(word)
    const beforeHead = toWhole(distance)
    return beforeHead === undefined ? undefined : { beforeHead }
  },
  "a block number, earliest, latest, safe, finalized or latest-N",
]

/** A finality margin. */
export const margin: Reader<number | "safe" | "finalized"> = [
  (text) => (["safe", "finalized"] as const).find((tag) => tag === text.toLowerCase()) ?? toWhole(text),
  "a number of blocks, safe or finalized",
]

const UNITS: ReadonlyArray<readonly [RegExp, number]> = [
  [/^(ms|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
]

/** A duration in milliseconds: "500ms", "30s", "5 minutes". A bare number is refused, as its unit would be a guess. */
export const duration: Reader<number> = [
  (text) => {
    const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)\s*([a-z]+)$/.exec(text.toLowerCase()) ?? []
    const factor = UNITS.find(([names]) => names.test(unit))?.[1]
    return factor === undefined ? undefined : Number(amount) * factor
  },
  "a duration such as 500ms, 30s or 5m",
]

/** A TCP port. With 0, the system picks a free one. */
export const port: Reader<number> = [
  (text) => ((toWhole(text) ?? 0) <= 65_535 ? toWhole(text) : undefined),
  "a port from 0 to 65535",
]

/** An http or https URL. */
export const httpUrl: Reader<URL> = [
  (text) => (/^https?:\/\/\S+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined),
  "a URL that starts with http:// or https://",
]

/** Which network to read. */
export const network = {
  rpc: many("rpc", "URL", "An endpoint: ws, wss, http, https, or the path of an IPC socket."),
  chainId: one("chain-id", "N", "Set aside endpoints on any other chain.", whole),
}

/** Which logs to read. */
export const filter = {
  address: many("address", "ADDRESS", "A contract to follow. Default: any."),
  abi: many("abi", "FILE|SIGNATURE", "An ABI file or an event signature. Without one, logs are not decoded."),
  event: many("event", "NAME", "An event of the ABI, by name or signature. Default: all."),
}

/** A store that exists already. */
export const db: Flag<string | undefined> = text("db", "FILE|URL", "The store: a SQLite file, postgres:// or redis://.")

/** Output for programs. */
export const json: Flag<boolean> = toggle("json", "Write JSON.")

/** How long to wait for endpoints that do not serve. */
export const giveUpAfter: Flag<number | undefined> = one(
  "give-up-after",
  "TIME",
  "Fail once no endpoint has served for this long. Default: 30s.",
  duration,
)

/** Where the status page is served. */
export const serving = {
  statusPort: one("status-port", "PORT", "Serve the status page, health checks and metrics on this port.", port),
  statusHost: text("status-host", "HOST", "The address to serve them on. Default: 127.0.0.1."),
}

/** The flags of `tail` and `replay`, with what the first block is by default. */
export const reading = (start: string) => ({
  ...network,
  ...filter,
  fromBlock: one("from-block", "BLOCK", `The first block, unless there is a checkpoint. Default: ${start}.`, block),
  db: text("db", "FILE|URL", "Keep a checkpoint here and go on from it: a SQLite file, postgres:// or redis://."),
  name: text("name", "NAME", 'The name of the checkpoint, so that several can share a store. Default: "default".'),
  out: text("out", "FILE", "Append to this file, not to stdout. With --db, each line is written exactly once."),
  finalityMargin: one("finality-margin", "N|safe|finalized", "How far to stay behind the head. Default: 0.", margin),
  reorgWindow: one("reorg-window", "N", "The deepest reorg that can be retracted. Default: 256.", whole),
  crosscheck: toggle("crosscheck", "Read every block from every endpoint, and add the logs that one left out."),
  eager: toggle("eager", "Write pushed logs at once, possibly out of order."),
  checksum: toggle("checksum", "Give addresses in args their EIP-55 letter case."),
  include: many("include", "FIELD", "Also fetch blockTimestamp, transaction or receipt."),
})
