/** Contract events as a data source. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import { type ChainEvent, toEvent } from "../../abi/event.js"
import type { Extra } from "../../chain/extras.js"
import { initialEstimate } from "../../chain/fetch/rangeSizing.js"
import type { RangeReader } from "../../chain/fetch/reader.js"
import { mayWiden } from "../../chain/logs/filter.js"
import * as LogReader from "../../chain/logs/rangeReader.js"
import { identify } from "../../chain/logs/twins.js"
import type { Runtime } from "../../chain/runtime.js"
import { type DataSource, type Snapshot, Undecodable, type Via } from "../../pipeline/types.js"
import { type Hex, LowerHex } from "../../shared/hex.js"
import { compare, idOf, type Log, ordered } from "../../shared/log.js"
import type { Checked } from "../../shared/options.js"
import * as CrossCheck from "./crossCheck.js"
import { eager } from "./eager.js"
import * as Routes from "./routes.js"

/** The checked options of a source of logs. */
export interface Settings {
  readonly name: string
  readonly route: Routes.Route
  readonly include: ReadonlyArray<Extra>
  readonly eager: boolean
  readonly crosscheck: CrossCheck.Settings | undefined
  /** Whether every block is read from every cross-check endpoint before it is delivered, also near the head. */
  readonly checksFirst: boolean
  readonly chunkSize: number | undefined
  readonly chunkSleepMillis: number
}

/** Is told what an endpoint left out in a cross-check, or with undefined that it did not answer. */
export type OnOmission = (endpoint: string, omitted: ReadonlyArray<ChainEvent> | undefined) => Effect.Effect<unknown>

const StoredLog = Schema.Struct({
  address: LowerHex,
  topics: Schema.Array(LowerHex),
  data: LowerHex,
  blockNumber: Schema.Int,
  blockHash: LowerHex,
  transactionHash: LowerHex,
  transactionIndex: Schema.Int,
  logIndex: Schema.Int,
  blockTimestamp: Schema.UndefinedOr(Schema.Int),
  twin: Schema.optional(Schema.String),
})

const UNDECODED = { eventName: undefined, args: undefined }

/** A source of the logs that the settings select. */
export const make = (
  chain: Runtime,
  settings: Settings,
  onOmission?: OnOmission,
): Checked<DataSource<Log, ChainEvent>> =>
  Either.gen(function* () {
    const { route, include, checksFirst } = settings
    const { addresses, selection, factory } = route
    const { tracker } = chain
    const density = { estimate: initialEstimate }

    const decode = (log: Log, chainId: number, via: Via): ChainEvent | Undecodable<ChainEvent> => {
      const decoded = selection.decode(log)
      return "problem" in decoded
        ? new Undecodable(toEvent(log, UNDECODED, chainId, via), decoded.problem)
        : toEvent(log, decoded, chainId, via)
    }

    const check: CrossCheck.CrossCheck | undefined = settings.crosscheck && {
      ...settings.crosscheck,
      tracker,
      endpoints: yield* settings.crosscheck.choose(tracker.pool.endpoints),
      asksTwice: !checksFirst,
      wants: (log, { start, end, followed }) =>
        log.blockNumber >= start && log.blockNumber <= end && Routes.wants(route, log, followed),
      onOmission: (endpoint, omitted, chainId) => {
        const decoded = omitted?.map((log) => decode(log, chainId, "crosscheck"))
        return (
          onOmission?.(
            endpoint,
            decoded?.map((one) => (one instanceof Undecodable ? one.event : one)),
          ) ?? Effect.void
        )
      },
      silent: new Map(),
      oldest: new Map(),
      densities: new Map(),
    }

    /** Reads from one endpoint at a time. Its query is made anew only when an address has been added. */
    const plainReader = (
      { start, followed }: Snapshot<Log>,
      only?: "announcements" | ReadonlyArray<Hex>,
    ): RangeReader<Log> => {
      const announcements = { filters: Routes.announcements(route), followedCount: 0 }
      const added = Array.isArray(only) && { filters: [{ addresses: new Set<Hex>(only), topics: selection.topics }] }
      let last: { readonly size: number; readonly query: LogReader.Query } | undefined
      const queryUpTo = (to: number): LogReader.Query => {
        if (added) return added
        if (only === "announcements" || to < start) return announcements
        if (last?.size !== followed.size) {
          last = { size: followed.size, query: Routes.query(route, followed, mayWiden(tracker.pool.endpoints)) }
        }
        return last.query
      }
      return LogReader.make(chain, queryUpTo, density)
    }

    const reader: DataSource<Log, ChainEvent>["reader"] = (snapshot, only) => {
      const plain = plainReader(snapshot, only)
      const paced = { ...plain, chunkSize: settings.chunkSize, sleepMillis: settings.chunkSleepMillis }
      if (check === undefined) return paced
      const crossCheck: RangeReader<Log>["crossCheck"] = (piece) =>
        Effect.map(CrossCheck.missingFrom(check, snapshot, plain, { ...piece, suffices: true }), (missing = []) => ({
          ...piece,
          items: missing.length === 0 ? piece.items : ordered([...piece.items, ...missing]),
          recovered: new Set(missing),
        }))
      if (!checksFirst) return { ...paced, crossCheck }
      const { endpoints, batchBlocks: chunkSize, sleepMillis } = check
      return { ...plain, crossCheck, block: undefined, endpoints, chunkSize, sleepMillis }
    }

    const enrich = (log: Log) =>
      Effect.map(chain.extras(log, include), (extras) => ({
        item: { ...log, blockTimestamp: Number(extras.blockTimestamp ?? 0) || log.blockTimestamp },
        extras,
      }))

    return {
      noun: "event",
      fingerprint: route.fingerprint,
      id: idOf,
      compare,
      ordered,
      disambiguate: identify,
      storage: { prefix: "event:", field: "log", schema: Schema.typeSchema(StoredLog) },
      reader,
      wants: (log, followed) => Routes.wants(route, log, followed),
      decode,
      enrich: include.length > 0 ? enrich : undefined,
      canFollow: (address) => addresses !== undefined && !addresses.has(address),
      factory: factory && { ...factory, announced: (log) => Routes.announced(factory, log) },
      isCrossChecked: check !== undefined,
      via: checksFirst ? "crosscheck" : "sync",
      batching: check && checksFirst ? { blocks: check.batchBlocks, millis: check.intervalMillis } : undefined,
      sideInputs: [
        ...(check && !checksFirst ? [CrossCheck.trailing(check, plainReader)] : []),
        ...(settings.eager ? [eager(settings.name, route, tracker.pool.endpoints)] : []),
      ],
    }
  })
