/**
 * The keys of a Redis store, in format 1. They share one hash tag, since a commit spans a record and any queues, and
 * Redis Cluster runs a script only within one slot.
 */
import * as Either from "effect/Either"
import * as Check from "../../shared/options.js"
import { toColumn } from "../text.js"

/** The format that this build reads and writes. */
export const format = 1

/**
 * The keys of each queue. A job's `order` is 16 digits, and `|` stands for NUL, which no escaped text holds.
 *
 * - `jobs` and `payloads`: hashes from a job's key to its JSON, and to its payload.
 * - `waiting`, `running`, `done`: `<order><key>` scored by due time. Of a group, only the head is in them.
 * - `dead`: `<order><key>` scored by order.
 * - `groups`: `<group>|<order><key>` for each job that waits or runs.
 * - `sources`: `<source>|<key>` for each job's own source and its extra ones.
 * - `spares`: the extra sources, as a hash from `<key>|<source>` to `<order><payload>`.
 * - `heirs`: the extra sources in order of arrival, as `<key>|<order><source>`.
 */
export const queueParts = [
  "jobs",
  "payloads",
  "waiting",
  "running",
  "done",
  "dead",
  "groups",
  "sources",
  "spares",
  "heirs",
] as const

/**
 * The keys that every script gets: the format, the last `order`, the set of queues that hold jobs, a hash from each
 * record's name to `<version>:<value>`, and those names in order.
 */
export const storeParts = ["format", "serial", "queues", "records", "names"] as const

/** The key names of one store. */
export interface Layout {
  readonly store: ReadonlyArray<string>
  readonly queue: (name: string) => ReadonlyArray<string>
  /** A hash of one record's entries. */
  readonly entries: (name: string) => string
  /** Where changes to queues are published. */
  readonly channel: string
}

/** The layout under a prefix. */
export const make = (prefix: string): Check.Checked<Layout> =>
  Either.map(Check.name("prefix", prefix), () => ({
    store: storeParts.map((part) => `{${prefix}}:${part}`),
    queue: (name) => queueParts.map((part) => `{${prefix}}:queue:${part}:${toColumn(name)}`),
    entries: (name) => `{${prefix}}:entries:${toColumn(name)}`,
    channel: `{${prefix}}:jobs`,
  }))
