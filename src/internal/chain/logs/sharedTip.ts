/** The logs of recent blocks, fetched by hash, once for all the listeners that follow the tip. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type { Endpoint } from "../../rpc/types.js"
import type { Hex } from "../../shared/hex.js"
import { isRefusal, type LogsUnavailableError, STRIKES, verdict } from "../fetch/error.js"
import type { Header } from "../header.js"
import { retryAcrossEndpoints, type Tracker } from "../tracker.js"
import * as Filter from "./filter.js"
import * as Reader from "./getLogs.js"
import { needsDiagnosis } from "./remedies.js"

/** A block's logs. They may be more than was asked for. */
export interface BlockLogs extends Reader.Logs {
  readonly endpoint: Endpoint
}

/** Shared fetching for one chain. */
export interface Tip {
  /** Has every query include these filters while the scope is open, so that one reply serves all. */
  readonly share: (filters: () => ReadonlyArray<Filter.Filter>) => Effect.Effect<void, never, Scope.Scope>
  readonly logsOf: (
    header: Header,
    filters: ReadonlyArray<Filter.Filter>,
  ) => Effect.Effect<BlockLogs, LogsUnavailableError>
}

interface Fetch {
  readonly filter: Filter.Filter
  /** Undefined if the fiber that was fetching gave up. */
  readonly result: Deferred.Deferred<BlockLogs | undefined>
  bytes: number
}

/** The most reply text that is kept while several readers share, and while there is only one. */
const [KEPT_BYTES, KEPT_BYTES_ALONE] = [32_000_000, 2_000_000]
const MAX_SHARED_ADDRESSES = 1000

/** Replies are kept by block hash, so none can go stale, for listeners that trail by a margin or wait for others. */
export const make = (tracker: Tracker, readerOf: (endpoint: Endpoint) => Reader.Reader): Tip => {
  const sharers = new Set<() => ReadonlyArray<Filter.Filter>>()
  const fetches = new Map<Hex, Fetch>()

  const mayWiden = Filter.mayWiden(tracker.pool.endpoints)

  const evict = (): void => {
    let bytes = [...fetches.values()].reduce((sum, fetch) => sum + fetch.bytes, 0)
    const most = sharers.size > 1 ? KEPT_BYTES : KEPT_BYTES_ALONE
    for (const [hash, fetch] of fetches) {
      if (bytes <= most && fetches.size <= tracker.reorgWindow + tracker.tipDepth) return
      fetches.delete(hash)
      bytes -= fetch.bytes
    }
  }

  /** Asks for the `shared` filter. An endpoint that refuses so wide a query gets only the asker's `own` for a while. */
  const download = (
    header: Header,
    shared: Filter.Filter,
    own: Filter.Filter,
    stopSharing: () => void,
  ): Effect.Effect<BlockLogs & { readonly filter: Filter.Filter }, LogsUnavailableError> => {
    const [strikes, puzzles] = [new Map<Endpoint, number>(), new Map<Endpoint, number>()]
    const count = (counts: Map<Endpoint, number>, endpoint: Endpoint): number => counts.get(endpoint) ?? 0
    const isMerged = !Filter.covers(own, shared)
    let isAlone = false
    const ask = (endpoint: Endpoint) =>
      Effect.gen(function* () {
        const [reader, now] = [readerOf(endpoint), yield* Clock.currentTimeMillis]
        const filter = isMerged && (isAlone || reader.until.unmerged > now) ? own : shared
        const isOwn = !isMerged || filter === own
        if (filter !== shared) stopSharing()
        const lastResort = isOwn && (count(puzzles, endpoint) >= 2 * STRIKES || reader.until.lastResort > now)
        const answer = yield* Effect.either(Reader.block(reader, filter, header, lastResort))
        if (Either.isRight(answer)) return { ...answer.right, endpoint, filter }
        const error = answer.left
        // A malformed log must hold up only the listeners that select it, so each goes on with a query of its own.
        if (error.reason === "malformed-reply") {
          isAlone = true
          stopSharing()
        }
        const refuses = isRefusal(error, 1)
        if (refuses || needsDiagnosis(error, { from: header.number, to: header.number }, true))
          puzzles.set(endpoint, count(puzzles, endpoint) + 1)
        if (isOwn && refuses) strikes.set(endpoint, count(strikes, endpoint) + 1)
        if (!isOwn && (refuses || count(puzzles, endpoint) > 1)) reader.until.unmerged = now + Reader.REMEDY_MILLIS
        const hasGivenUp = (one: Endpoint): boolean => count(strikes, one) > 2 * STRIKES
        return yield* (strikes.size > 0 && verdict(tracker.pool.endpoints, hasGivenUp, header.number, error)) || error
      })
    return retryAcrossEndpoints<BlockLogs & { readonly filter: Filter.Filter }, LogsUnavailableError>(
      tracker,
      header.number,
      ask,
    )
  }

  const logsOf: Tip["logsOf"] = (header, filters) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.fiberIdWith((fiberId) => {
        const known = fetches.get(header.hash)
        if (known !== undefined && filters.every((filter) => Filter.covers(known.filter, filter))) {
          return restore(
            Effect.flatMap(Deferred.await(known.result), (logs) =>
              logs ? Effect.succeed(logs) : logsOf(header, filters),
            ),
          )
        }
        const all = Filter.union([...filters, ...[...sharers].flatMap((sharer) => sharer())])
        const fetch: Fetch = {
          filter: mayWiden ? Filter.widened(all, MAX_SHARED_ADDRESSES) : all,
          result: Deferred.unsafeMake(fiberId),
          bytes: 0,
        }
        fetches.set(header.hash, fetch)
        const stopSharing = (): void => {
          if (fetches.get(header.hash) === fetch) fetches.delete(header.hash)
          Deferred.unsafeDone(fetch.result, Effect.succeed(undefined))
        }
        return Effect.onExit(restore(download(header, fetch.filter, Filter.union(filters), stopSharing)), (exit) => {
          const logs = exit._tag === "Success" && exit.value.filter === fetch.filter ? exit.value : undefined
          if (logs === undefined && fetches.get(header.hash) === fetch) fetches.delete(header.hash)
          fetch.bytes = logs?.bytes ?? 0
          evict()
          return Deferred.succeed(fetch.result, logs)
        })
      }),
    )

  return {
    logsOf,
    share: (filters) =>
      Effect.asVoid(
        Effect.acquireRelease(
          Effect.sync(() => sharers.add(filters)),
          () => Effect.sync(() => sharers.delete(filters)),
        ),
      ),
  }
}
