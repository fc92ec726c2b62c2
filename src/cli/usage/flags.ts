/** The flags that several commands share. */
import * as Parse from "../parse.js"
import { type Flag, many, one, text, toggle } from "./spec.js"

/** A block, with the words that describe one. */
export const block = [Parse.block, "a block number, earliest, latest, safe, finalized or latest-N"] as const

/** A whole number, with the words that describe one. */
export const whole = [Parse.whole, "a whole number"] as const

/** A duration, with the words that describe one. */
export const duration = [Parse.millis, "a duration such as 500ms, 30s or 5m"] as const

/** A finality margin, with the words that describe one. */
export const margin = [Parse.margin, "a number of blocks, safe or finalized"] as const

/** A port, with the words that describe one. */
export const port = [Parse.port, "a port from 0 to 65535"] as const

/** A web address, with the words that describe one. */
export const httpUrl = [Parse.httpUrl, "a URL that starts with http:// or https://"] as const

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
