/** Logs as a kind of item that `chain/fetch` can read. */
import * as Effect from "effect/Effect"
import type { Log } from "../../shared/log.js"
import type { RangeReader } from "../fetch/reader.js"
import type { Runtime } from "../runtime.js"
import * as Filter from "./filter.js"
import * as GetLogs from "./getLogs.js"

/** What to ask a node for. */
export interface Query {
  readonly filters: ReadonlyArray<Filter.Filter>
  /** How many of the followed addresses it names. Undefined if it asks for any address. */
  readonly followedCount?: number | undefined
}

/** A reader of the logs that a query matches. The query is asked for anew for each fetch, with its last block. */
export const make = (
  { tip, readerOf }: Runtime,
  queryUpTo: (to: number) => Query,
  density: RangeReader<Log>["density"],
): RangeReader<Log> => ({
  density,
  limits: readerOf,
  share: tip.share(() => queryUpTo(Number.POSITIVE_INFINITY).filters),
  range: (endpoint, range, turn) => {
    const { filters, followedCount } = queryUpTo(range.to)
    return Effect.map(GetLogs.range(readerOf(endpoint), filters, range, turn), ({ logs, bytes }) => ({
      items: logs,
      bytes,
      followedCount,
    }))
  },
  block: (header) => {
    const { filters, followedCount } = queryUpTo(header.number)
    return Effect.map(tip.logsOf(header, filters), ({ logs, bytes }) => {
      // The reply may have served other readers too.
      const items = logs.filter((log) => filters.some((filter) => Filter.matches(filter, log)))
      return { items, bytes: (bytes * items.length) / Math.max(1, logs.length), followedCount }
    })
  },
})
