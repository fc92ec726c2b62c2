/** Log filters: combining them into one query, and fitting them to a provider. Pure. */

import type { LogLimits } from "../../rpc/types.js"
import type { Hex } from "../../shared/hex.js"
import { type Log, type Topics, topicsMatch, topicUnion } from "../../shared/log.js"

/** What to ask a node for. `addresses` is undefined for any address, and never empty. */
export interface Filter {
  readonly addresses: ReadonlySet<Hex> | undefined
  readonly topics: Topics
}

/** Whether a log passes a filter. */
export const matches = (filter: Filter, log: Log): boolean =>
  (filter.addresses?.has(log.address) ?? true) && topicsMatch(filter.topics, log.topics)

const trimmed = (topics: Topics): Topics => topics.slice(0, topics.findLastIndex((allowed) => allowed !== null) + 1)

/** One filter that passes every log that any of the given ones does. */
export const union = (filters: ReadonlyArray<Filter>): Filter => {
  if (filters.length === 1) return filters[0] as Filter
  const addresses = filters.every((filter) => filter.addresses !== undefined)
    ? new Set(filters.flatMap((filter) => [...(filter.addresses ?? [])]))
    : undefined
  return { addresses, topics: topicUnion(filters.map((filter) => filter.topics)) }
}

/** Whether `wide` passes every log that `narrow` does. */
export const covers = (wide: Filter, narrow: Filter): boolean => {
  if (wide === narrow) return true
  const { addresses } = wide
  if (addresses !== undefined && !(narrow.addresses && [...narrow.addresses].every((one) => addresses.has(one)))) {
    return false
  }
  return wide.topics.every((allowed, at) => !allowed || narrow.topics[at]?.every((topic) => allowed.includes(topic)))
}

/** Whether a query may leave its addresses out. An endpoint with a stated limit on them is taken to need them. */
export const mayWiden = (endpoints: ReadonlyArray<{ readonly logLimits: LogLimits }>): boolean =>
  endpoints.every(({ logLimits }) => logLimits.maxAddresses === undefined)

/** Past `limit` addresses, a query by topic alone is cheaper than many queries by address. */
export const widened = (filter: Filter, limit: number): Filter =>
  (filter.addresses?.size ?? 0) > limit && filter.topics[0] ? { addresses: undefined, topics: filter.topics } : filter

/** What a provider accepts in one query. */
export interface Shape {
  readonly maxAddresses: number
  readonly maxTopics: number
}

/** The `address` and `topics` of each query that is needed. A list of topics that is too long is matched locally. */
export const queries = (filter: Filter, shape: Shape): ReadonlyArray<Record<string, unknown>> => {
  const kept = trimmed(filter.topics.map((allowed) => (allowed && allowed.length <= shape.maxTopics ? allowed : null)))
  const topics =
    kept.length === 0 ? {} : { topics: kept.map((allowed) => (allowed?.length === 1 ? allowed[0] : allowed)) }
  if (filter.addresses === undefined) return [topics]
  const all = [...filter.addresses]
  return Array.from({ length: Math.ceil(all.length / shape.maxAddresses) }, (_, at) => {
    const part = all.slice(at * shape.maxAddresses, (at + 1) * shape.maxAddresses)
    return { address: part.length === 1 ? part[0] : part, ...topics }
  })
}

/** The longest lists in the queries for these filters. */
export const longest = (filters: ReadonlyArray<Filter>, shape: Shape): Shape => {
  const addresses = Math.max(0, ...filters.map((filter) => filter.addresses?.size ?? 0))
  const topics = filters.flatMap((filter) => filter.topics.map((allowed) => allowed?.length ?? 0))
  return {
    maxAddresses: Math.min(shape.maxAddresses, addresses),
    maxTopics: Math.max(0, ...topics.filter((length) => length <= shape.maxTopics)),
  }
}
