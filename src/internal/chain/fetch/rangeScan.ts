/** Reads a long range in pieces: several in flight across the endpoints, handed on in order, within a bound on bytes. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type { RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import * as Watch from "../../shared/watch.js"
import * as Supervision from "../../supervision/api.js"
import type { Filter } from "../logs/filter.js"
import * as Reader from "../logs/getLogs.js"
import { pause, reportFailures, syncedEndpoints, type Tracker } from "../tracker.js"
import { isRefusal, type LogsUnavailableError, lastRefused, STRIKES, verdict } from "./error.js"
import * as Sizing from "./rangeSizing.js"

/** The logs of some blocks. */
export interface Piece<T> extends Sizing.Range, Reader.Logs {
  readonly endpoint: Endpoint
  /** What the query was made from. */
  readonly query: T
}

/** One scan. */
export interface Request<T extends { readonly filters: ReadonlyArray<Filter> }> extends Sizing.Range {
  /** What to ask for. It is read anew for each piece. */
  readonly query: (range: Sizing.Range) => T
  /** Carries what was learned from one scan to the next. */
  readonly memory: { estimate: Sizing.Estimate }
  readonly endpoints: ReadonlyArray<Endpoint>
  /** A fixed span, which only a refusal makes smaller. */
  readonly chunkSize?: number | undefined
  /** A rest after each piece. With one, pieces are fetched one at a time. */
  readonly sleepMillis?: number | undefined
}

/** The most reply text that may be in flight, or fetched and not yet handed on. */
const BUDGET_BYTES = 16_000_000
const MAX_WAITING_PIECES = 512

interface Standing {
  flights: number
  probing: boolean
  failures: number
  strikes: number
  restUntil: number
  /** It will not serve ranges that start at or below this height. */
  refusesThrough: number
}

/** Runs a scan, and hands each piece to `emit` in order. While `emit` waits, no more than the budget is fetched. */
export const scan = <T extends { readonly filters: ReadonlyArray<Filter> }, E>(
  tracker: Tracker,
  readerOf: (endpoint: Endpoint) => Reader.Reader,
  request: Request<T>,
  emit: (piece: Piece<T>) => Effect.Effect<void, E>,
): Effect.Effect<void, E | LogsUnavailableError> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const { memory, chunkSize, sleepMillis = 0 } = request
    const standings = new Map<Endpoint, Standing>(
      request.endpoints.map((endpoint) => [
        endpoint,
        { flights: 0, probing: false, failures: 0, strikes: 0, restUntil: 0, refusesThrough: -1 },
      ]),
    )
    const progress = Watch.make()
    const landed = new Map<number, Piece<T>>()
    let holes: ReadonlyArray<Sizing.Range> = request.from <= request.to ? [request] : []
    let [cursor, flights, heldBytes] = [request.from, 0, 0]
    let failure: LogsUnavailableError | undefined

    const hasRoom = (hole: Sizing.Range): boolean => {
      if (hole.from === cursor) return true
      if (sleepMillis > 0 || flights >= memory.estimate.width || landed.size >= MAX_WAITING_PIECES) return false
      return heldBytes + (flights + 1) * memory.estimate.replyBytes <= BUDGET_BYTES
    }

    const plan = (): { readonly endpoint: Endpoint; readonly range: Sizing.Range } | undefined => {
      const hole = holes[0]
      if (hole === undefined || !hasRoom(hole)) return undefined
      const now = clock.unsafeCurrentTimeMillis()
      for (const endpoint of syncedEndpoints(tracker, hole.from)) {
        const standing = standings.get(endpoint)
        if (standing === undefined || standing.restUntil > now || standing.refusesThrough >= hole.from) continue
        if (standing.flights >= endpoint.status().concurrency) continue
        const span = Sizing.nextSpan(readerOf(endpoint).caps, memory.estimate, !standing.probing, chunkSize)
        const range = { from: hole.from, to: Math.min(hole.to, hole.from + span - 1) }
        if (syncedEndpoints(tracker, range.to).includes(endpoint)) return { endpoint, range }
      }
      return undefined
    }

    const onFailure = (endpoint: Endpoint, standing: Standing, range: Sizing.Range, error: RpcError) =>
      Effect.gen(function* () {
        const [reader, span] = [readerOf(endpoint), Sizing.spanOf(range)]
        tracker.unanswered.set(standings, error)
        reader.caps = Sizing.refused(reader.caps, range, error)
        memory.estimate = Sizing.slowed(memory.estimate, range, error, ++standing.failures)
        if (span > 1 && (error.reason === "range-too-large" || error.reason === "too-many-results")) return 0
        if (isRefusal(error, span) && ++standing.strikes >= STRIKES) {
          standing.refusesThrough = Math.max(standing.refusesThrough, lastRefused(reader.history.floor(), range, error))
          const hasGivenUp = (one: Endpoint): boolean => (standings.get(one)?.refusesThrough ?? -1) >= range.from
          failure ??= verdict(request.endpoints, hasGivenUp, Math.min(cursor, range.from), error)
        }
        // An endpoint that has given up on these blocks is not failing at the later ones.
        if (standing.refusesThrough >= range.from) {
          standing.failures = 0
          return 0
        }
        yield* reportFailures(standing.failures, error)
        const rest = yield* pause(standing.failures)
        standing.restUntil = (yield* Clock.currentTimeMillis) + rest
        return rest
      })

    const fly = (endpoint: Endpoint, range: Sizing.Range): Effect.Effect<void> => {
      const [standing, reader, span] = [standings.get(endpoint) as Standing, readerOf(endpoint), Sizing.spanOf(range)]
      const [hole, ...rest] = holes as [Sizing.Range, ...Array<Sizing.Range>]
      const probes = span > reader.caps.widestServed
      holes = range.to < hole.to ? [{ from: range.to + 1, to: hole.to }, ...rest] : rest
      standing.probing ||= probes
      standing.flights++
      flights++
      const query = request.query(range)
      return Effect.gen(function* () {
        const turn = Watch.until([progress], () => range.from === cursor)
        const answer = yield* Effect.either(Reader.range(reader, query.filters, range, turn))
        const restMillis = Either.isLeft(answer) ? yield* onFailure(endpoint, standing, range, answer.left) : 0
        if (Either.isLeft(answer)) holes = Sizing.withHole(holes, range)
        else {
          const { logs, bytes } = answer.right
          if (standing.failures > 0) yield* Supervision.healthy
          Object.assign(standing, { failures: 0, strikes: 0 })
          memory.estimate = Sizing.quickened(memory.estimate, reader.caps, span, logs.length, bytes)
          landed.set(range.from, { ...range, logs, bytes, endpoint, query })
          heldBytes += bytes
        }
        if (probes) standing.probing = false
        standing.flights--
        flights--
        Watch.notify(progress)
        if (restMillis === 0) return
        yield* Effect.sleep(restMillis + 2)
        Watch.notify(progress)
      })
    }

    yield* Effect.addFinalizer(() => Effect.sync(() => tracker.unanswered.delete(standings)))
    const fibers = yield* FiberSet.make<void, never>()
    const launching = Effect.gen(function* () {
      while (true) {
        yield* Watch.until([progress, tracker.changes, tracker.pool.changes], () => plan() !== undefined)
        const next = plan()
        if (next !== undefined) yield* FiberSet.run(fibers, fly(next.endpoint, next.range))
      }
    })

    const emitting = Effect.gen(function* () {
      while (cursor <= request.to) {
        yield* Watch.until([progress], () => landed.has(cursor) || failure !== undefined)
        const piece = landed.get(cursor)
        if (piece === undefined) return yield* failure as LogsUnavailableError
        tracker.unanswered.delete(standings)
        yield* emit(piece)
        if (sleepMillis > 0 && piece.to < request.to) yield* Effect.sleep(sleepMillis)
        landed.delete(cursor)
        heldBytes -= piece.bytes
        cursor = piece.to + 1
        Watch.notify(progress)
      }
    })

    yield* FiberSet.run(fibers, launching)
    yield* Effect.raceFirst(emitting, FiberSet.join(fibers))
  }).pipe(Effect.scoped)
