/** Every Nth block as a data source. */
import * as Effect from "effect/Effect"
import { type Caps, initialCaps, initialEstimate, type Range } from "../chain/fetch/rangeSizing.js"
import type { Fetched, Item } from "../chain/fetch/reader.js"
import * as Header from "../chain/header.js"
import type { Head } from "../chain/service.js"
import { type Tracker, timed } from "../chain/tracker.js"
import type { DataSource } from "../pipeline/types.js"
import type { Endpoint } from "../rpc/types.js"

/** What a block signal gives its tasks. The default key of the job is the hash. */
export interface Block extends Head {
  readonly chainId: number
}

type BlockItem = Item & Pick<Header.Header, "parentHash" | "timestamp">

/** The most headers that one range asks for. */
const BLOCKS_PER_RANGE = 32
const HEADER_BYTES = 1000
/** What an endpoint states of its limits is about queries for logs. */
const NO_LIMITS = { maxBlockRange: undefined, maxResults: undefined, maxAddresses: undefined }

/** The multiples of `every` in a range. */
export const multiplesIn = ({ from, to }: Range, every: number): ReadonlyArray<number> => {
  const first = Math.ceil(from / every)
  return Array.from({ length: Math.max(0, Math.floor(to / every) - first + 1) }, (_, at) => (first + at) * every)
}

/** The blocks whose number is a multiple of `every`. A height that the chain skipped gives none. */
export const make = (tracker: Tracker, every: number): DataSource<BlockItem, Block> => {
  const fetched = (headers: ReadonlyArray<Header.Header>): Effect.Effect<Fetched<BlockItem>> =>
    Effect.map(
      Effect.forEach(headers, (header) => timed(tracker, header)),
      (all) => ({
        items: all.map(({ number, hash, ...rest }) => ({ ...rest, blockNumber: number, blockHash: hash })),
        bytes: all.length * HEADER_BYTES,
      }),
    )
  const limits = new Map<Endpoint, { caps: Caps }>(
    tracker.pool.endpoints.map((one) => [one, { caps: initialCaps(NO_LIMITS) }]),
  )
  const density = { estimate: initialEstimate }
  return {
    noun: "block",
    fingerprint: `blocks/${every}`,
    id: ({ blockHash }) => blockHash,
    compare: (a, b) => a.blockNumber - b.blockNumber,
    ordered: (items) => items,
    // A retraction needs only the hash.
    storage: { ofBlock: (block) => ({ ...block, parentHash: "0x", timestamp: 0 }) },
    reader: () => ({
      density,
      limits: (endpoint) => limits.get(endpoint) as { caps: Caps },
      chunkSize: every * BLOCKS_PER_RANGE,
      block: (header) => fetched(header.number % every === 0 ? [header] : []),
      range: (endpoint, range) => {
        const heights = multiplesIn(range, every)
        const headers = Effect.forEach(heights, (height) => Header.atOrBelow(endpoint, height), { concurrency: 8 })
        return Effect.flatMap(headers, (all) => fetched(all.filter(({ number }, at) => number === heights[at])))
      },
    }),
    wants: () => true,
    decode: ({ blockNumber, blockHash: hash, parentHash, timestamp }, chainId) => ({
      number: BigInt(blockNumber),
      hash,
      parentHash,
      timestamp: BigInt(timestamp),
      chainId,
    }),
  }
}
