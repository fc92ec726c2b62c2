/** Reads a long range in pieces: several in flight across the endpoints, handed on in order, within a bound on bytes. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type { RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import * as Retry from "../../shared/retry.js"
import * as Watch from "../../shared/watch.js"
import * as Supervision from "../../supervision/api.js"
import { reportFailures, syncedEndpoints, type Tracker } from "../tracker.js"
import { isRefusal, type LogsUnavailableError, lastRefused, STRIKES, verdict } from "./error.js"
import * as Sizing from "./rangeSizing.js"
import type { Piece, RangeReader } from "./reader.js"

/** The most reply text that may be in flight, or fetched and not yet handed on. */
const BUDGET_BYTES = 16_000_000
const MAX_WAITING_PIECES = 512

/** How one endpoint is doing in one scan. */
interface EndpointState {
  inFlight: number
  /** Whether it is being asked for a wider range than it has served so far. */
  probing: boolean
  failures: number
  /** Refusals in a row that asking for less cannot help. */
  strikes: number
  restUntil: number
  /** It will not serve ranges that start at or below this height. */
  refusesThrough: number
}

/** Runs a scan, and hands each piece to `emit` in order. While `emit` waits, no more than the budget is fetched. */
export const scan = <I, E>(
  tracker: Tracker,
  reader: RangeReader<I>,
  request: Sizing.Range,
  emit: (piece: Piece<I>) => Effect.Effect<void, E>,
): Effect.Effect<void, E | LogsUnavailableError> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const { density, endpoints = tracker.pool.endpoints, chunkSize, sleepMillis = 0 } = reader
    const states = new Map<Endpoint, EndpointState>(
      endpoints.map((endpoint) => [
        endpoint,
        { inFlight: 0, probing: false, failures: 0, strikes: 0, restUntil: 0, refusesThrough: -1 },
      ]),
    )
    const progress = Watch.make()
    const arrived = new Map<number, Piece<I>>()
    let holes: ReadonlyArray<Sizing.Range> = request.from <= request.to ? [request] : []
    let [cursor, inFlight, heldBytes] = [request.from, 0, 0]
    let failure: LogsUnavailableError | undefined

    const hasRoom = (hole: Sizing.Range): boolean => {
      if (hole.from === cursor) return true
      if (sleepMillis > 0 || inFlight >= density.estimate.width || arrived.size >= MAX_WAITING_PIECES) return false
      return heldBytes + (inFlight + 1) * density.estimate.replyBytes <= BUDGET_BYTES
    }

    const plan = (): { readonly endpoint: Endpoint; readonly range: Sizing.Range } | undefined => {
      const hole = holes[0]
      if (hole === undefined || !hasRoom(hole)) return undefined
      const now = clock.unsafeCurrentTimeMillis()
      for (const endpoint of syncedEndpoints(tracker, hole.from)) {
        const state = states.get(endpoint)
        if (state === undefined || state.restUntil > now || state.refusesThrough >= hole.from) continue
        if (state.inFlight >= endpoint.status().concurrency) continue
        const span = Sizing.nextSpan(reader.limits(endpoint).caps, density.estimate, !state.probing, chunkSize)
        const range = { from: hole.from, to: Math.min(hole.to, hole.from + span - 1) }
        if (syncedEndpoints(tracker, range.to).includes(endpoint)) return { endpoint, range }
      }
      return undefined
    }

    const onFailure = (endpoint: Endpoint, state: EndpointState, range: Sizing.Range, error: RpcError) =>
      Effect.gen(function* () {
        const [limits, span] = [reader.limits(endpoint), Sizing.spanOf(range)]
        tracker.unanswered.set(states, error)
        limits.caps = Sizing.refused(limits.caps, range, error)
        density.estimate = Sizing.slowed(density.estimate, range, error, ++state.failures)
        if (span > 1 && (error.reason === "range-too-large" || error.reason === "too-many-results")) return 0
        if (isRefusal(error, span) && ++state.strikes >= STRIKES) {
          state.refusesThrough = Math.max(state.refusesThrough, lastRefused(limits.history?.floor() ?? 0, range, error))
          const hasGivenUp = (one: Endpoint): boolean => (states.get(one)?.refusesThrough ?? -1) >= range.from
          failure ??= verdict(endpoints, hasGivenUp, Math.min(cursor, range.from), error)
        }
        // An endpoint that has given up on these blocks is not failing at the later ones.
        if (state.refusesThrough >= range.from) {
          state.failures = 0
          return 0
        }
        yield* reportFailures(state.failures, error)
        const rest = yield* Retry.delayAfter(Retry.rpc, state.failures)
        state.restUntil = (yield* Clock.currentTimeMillis) + rest
        return rest
      })

    const fetch = (endpoint: Endpoint, range: Sizing.Range): Effect.Effect<void> => {
      const [state, limits, span] = [
        states.get(endpoint) as EndpointState,
        reader.limits(endpoint),
        Sizing.spanOf(range),
      ]
      const [hole, ...rest] = holes as [Sizing.Range, ...Array<Sizing.Range>]
      const probes = span > limits.caps.widestServed
      holes = range.to < hole.to ? [{ from: range.to + 1, to: hole.to }, ...rest] : rest
      state.probing ||= probes
      state.inFlight++
      inFlight++
      return Effect.gen(function* () {
        const turn = Watch.until([progress], () => range.from === cursor)
        const answer = yield* Effect.either(reader.range(endpoint, range, turn))
        const restMillis = Either.isLeft(answer) ? yield* onFailure(endpoint, state, range, answer.left) : 0
        if (Either.isLeft(answer)) holes = Sizing.withHole(holes, range)
        else {
          const { items, bytes } = answer.right
          if (state.failures > 0) yield* Supervision.healthy
          Object.assign(state, { failures: 0, strikes: 0 })
          density.estimate = Sizing.quickened(density.estimate, limits.caps, span, items.length, bytes)
          arrived.set(range.from, { ...range, ...answer.right, endpoint })
          heldBytes += bytes
        }
        if (probes) state.probing = false
        state.inFlight--
        inFlight--
        Watch.notify(progress)
        if (restMillis === 0) return
        yield* Effect.sleep(restMillis + 2)
        Watch.notify(progress)
      })
    }

    yield* Effect.addFinalizer(() => Effect.sync(() => tracker.unanswered.delete(states)))
    const fibers = yield* FiberSet.make<void, never>()
    const launching = Effect.gen(function* () {
      while (true) {
        yield* Watch.until([progress, tracker.changes, tracker.pool.changes], () => plan() !== undefined)
        const next = plan()
        if (next !== undefined) yield* FiberSet.run(fibers, fetch(next.endpoint, next.range))
      }
    })

    const emitting = Effect.gen(function* () {
      while (cursor <= request.to) {
        yield* Watch.until([progress], () => arrived.has(cursor) || failure !== undefined)
        const piece = arrived.get(cursor)
        if (piece === undefined) return yield* failure as LogsUnavailableError
        tracker.unanswered.delete(states)
        yield* emit(piece)
        if (sleepMillis > 0 && piece.to < request.to) yield* Effect.sleep(sleepMillis)
        arrived.delete(cursor)
        heldBytes -= piece.bytes
        cursor = piece.to + 1
        Watch.notify(progress)
      }
    })

    yield* FiberSet.run(fibers, launching)
    yield* Effect.raceFirst(emitting, FiberSet.join(fibers))
  }).pipe(Effect.scoped)
