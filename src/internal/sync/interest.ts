/** Which logs a listener wants, given the addresses that it has come to follow. Pure. */
import type * as Filter from "../chain/logs/filter.js"
import type { Hex } from "../shared/hex.js"
import type { Log } from "../shared/log.js"
import type { Followed } from "./journal.js"
import type { Announcer, Settings } from "./settings.js"

/** What to ask a node for. */
export interface Query {
  readonly filters: ReadonlyArray<Filter.Filter>
  /** How many followed addresses it names, or Infinity if it asks for any address. */
  readonly asked: number
}

/** Past this many followed addresses, logs are asked for by topic alone and sorted out here. */
const MAX_NAMED = 4000

const announcements = ({ factory }: Settings): ReadonlyArray<Filter.Filter> =>
  factory ? [{ addresses: factory.addresses, topics: factory.selection.topics }] : []

/** The query for blocks before the listener's own first block, where only a factory's announcements matter. */
export const beforeStart = (settings: Settings): Query => ({ filters: announcements(settings), asked: 0 })

/** The query for everything that is wanted. `mayWiden` allows one without addresses. */
export const query = (settings: Settings, followed: ReadonlyMap<Hex, Followed>, mayWiden: boolean): Query => {
  const { topics } = settings.selection
  if (settings.addresses === undefined || (mayWiden && followed.size > MAX_NAMED && topics[0])) {
    return { filters: [{ addresses: undefined, topics }, ...announcements(settings)], asked: Number.POSITIVE_INFINITY }
  }
  const addresses = followed.size === 0 ? settings.addresses : new Set([...settings.addresses, ...followed.keys()])
  const own = addresses.size === 0 ? [] : [{ addresses, topics }]
  return { filters: [...own, ...announcements(settings)], asked: followed.size }
}

/** The query for the addresses that were added since one that named `asked` of them. */
export const topUp = (settings: Settings, followed: ReadonlyMap<Hex, Followed>, asked: number): Query => {
  const added = { addresses: new Set([...followed.keys()].slice(asked)), topics: settings.selection.topics }
  return { filters: [added], asked: followed.size }
}

/**
 * Whether an address is followed in a block. One that an eager event added from a later block is not: that block may be
 * an orphan, and the same creation may turn up earlier on the true branch.
 */
export const isFollowedAt = (followed: ReadonlyMap<Hex, Followed>, address: Hex, block: number): boolean =>
  (followed.get(address)?.blockNumber ?? Number.POSITIVE_INFINITY) <= block

/** Whether a log is one for the handler. */
export const wants = (settings: Settings, followed: ReadonlyMap<Hex, Followed>, log: Log): boolean =>
  (settings.addresses === undefined ||
    settings.addresses.has(log.address) ||
    isFollowedAt(followed, log.address, log.blockNumber)) &&
  settings.selection.matches(log)

const addressesIn = (factory: Announcer, log: Log): ReadonlyArray<Hex> => {
  if (!factory.addresses.has(log.address) || !factory.selection.matches(log)) return []
  const decoded = factory.selection.decode(log)
  if ("problem" in decoded) return []
  const inputs = factory.selection.events.find((event) => event.name === decoded.eventName)?.inputs ?? []
  const { argument } = factory
  const at = typeof argument === "number" ? argument : inputs.findIndex((input) => input.name === argument)
  const key = Array.isArray(decoded.args) ? at : (inputs[at]?.name ?? "")
  return [(decoded.args as Record<string | number, Hex | ReadonlyArray<Hex>>)[key] ?? []].flat(4)
}

/** The addresses that these logs announce and that are not followed yet. */
export const announced = (
  { factory }: Settings,
  followed: ReadonlyMap<Hex, Followed>,
  logs: ReadonlyArray<Log>,
): ReadonlyArray<Followed> => {
  if (factory === undefined) return []
  const found = new Map<Hex, Followed>()
  for (const log of logs) {
    for (const address of addressesIn(factory, log)) {
      if (isFollowedAt(followed, address, log.blockNumber) || found.has(address)) continue
      found.set(address, { address, blockNumber: log.blockNumber, blockHash: log.blockHash, announced: true })
    }
  }
  return [...found.values()]
}
