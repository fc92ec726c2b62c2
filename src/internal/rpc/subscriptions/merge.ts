/** Merges one subscription on every endpoint into one stream, without repeats and with a bounded buffer. */
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Watch from "../../shared/watch.js"
import type { RpcError } from "../error.js"
import { dropped as droppedTotal } from "../metrics.js"
import type { Endpoint } from "../types.js"

/** What identifies a notification. */
export type Sighting =
  /** It happens once, so every later one with this key is a copy. */
  | { readonly _tag: "Once"; readonly key: string }
  /** It can be withdrawn and come back, as a log does. Each turn is delivered once. */
  | { readonly _tag: "Toggle"; readonly key: string; readonly present: boolean }
  /** Equal ones may recur. An endpoint's nth is a copy if another endpoint's nth came shortly before. */
  | { readonly _tag: "Recurring"; readonly key: string }

interface Entry {
  /** How many turns each endpoint has reported, by its index. */
  readonly turns: Array<number>
  delivered: number
  deliveredAt: number
}

/** At least this many of the newest keys are remembered, and at most twice as many. */
const REMEMBERED = 50_000
/** An equal notification that comes this much later is a new one. */
const RECURS_AFTER = 30_000

const nextTurn = (sighting: Sighting, turn: number): number => {
  if (sighting._tag === "Once") return 1
  if (sighting._tag === "Recurring") return turn + 1
  // Odd turns are arrivals and even ones are withdrawals.
  if (sighting.present) return turn % 2 === 1 ? turn : turn + 1
  return turn % 2 === 1 ? turn + 1 : Math.max(turn, 2)
}

/** A memory of sightings. It answers whether one from the endpoint at `index` is to be delivered. */
export const makeDeduplicator = (
  remembered = REMEMBERED,
): ((sighting: Sighting, index: number, now: number) => boolean) => {
  let young = new Map<string, Entry>()
  let old = new Map<string, Entry>()
  return (sighting, index, now) => {
    const known = young.get(sighting.key) ?? old.get(sighting.key)
    const current = known && !(sighting._tag === "Recurring" && now - known.deliveredAt >= RECURS_AFTER)
    const entry = current ? known : { turns: [], delivered: 0, deliveredAt: now }
    if (young.size >= remembered) [old, young] = [young, new Map()]
    young.set(sighting.key, entry)
    const turn = nextTurn(sighting, entry.turns[index] ?? 0)
    entry.turns[index] = turn
    if (turn <= entry.delivered) return false
    entry.delivered = turn
    entry.deliveredAt = now
    return true
  }
}

/** How many notifications wait for a reader, unless it says otherwise. */
export const CAPACITY = 10_000
const WARNING_EVERY = 60_000

/** The writing side. */
export interface Inbox<A, E> {
  /** Adds a value. When the buffer is full, its oldest value is dropped. */
  readonly push: (value: A) => void
  /** Fails the stream, after the values that are waiting. */
  readonly fail: (error: E) => void
}

/** A stream of what `register` pushes. The reader hears of dropped values in a warning and a metric. */
export const buffered = <A, E>(
  kind: string,
  capacity: number,
  register: (inbox: Inbox<A, E>) => Effect.Effect<void, never, Scope.Scope>,
): Stream.Stream<A, E> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const clock = yield* Effect.clock
      const arrivals = Watch.make()
      /** A ring once it is full: the value after `dropped` overwrites is the oldest. */
      let values: Array<A> = []
      let [dropped, warnedAt] = [0, -Infinity]
      let failure: Option.Option<E> = Option.none()

      yield* register({
        push: (value) => {
          if (values.length < capacity) values.push(value)
          else values[dropped++ % capacity] = value
          Watch.notify(arrivals)
        },
        fail: (error) => {
          failure = Option.some(error)
          Watch.notify(arrivals)
        },
      })

      const report = (count: number): Effect.Effect<void> => {
        const counted = Metric.incrementBy(droppedTotal, count)
        if (clock.unsafeCurrentTimeMillis() - warnedAt < WARNING_EVERY) return counted
        warnedAt = clock.unsafeCurrentTimeMillis()
        const advice = "Read faster, or use a Listener, which loses nothing."
        return Effect.zipRight(
          counted,
          Effect.logWarning(`A slow reader lost ${count} ${kind} notifications. ${advice}`),
        )
      }

      const take = (): Effect.Effect<Chunk.Chunk<A>, Option.Option<E>> => {
        if (values.length === 0) return Effect.fail(failure)
        const [taken, lost] = [values, dropped]
        values = []
        dropped = 0
        if (lost === 0) return Effect.succeed(Chunk.unsafeFromArray(taken))
        const oldest = lost % capacity
        return Effect.as(report(lost), Chunk.unsafeFromArray(taken.slice(oldest).concat(taken.slice(0, oldest))))
      }

      const ready = Watch.until([arrivals], () => values.length > 0 || Option.isSome(failure))
      return Stream.repeatEffectChunkOption(Effect.flatMap(ready, take))
    }),
  )

/** A kind of subscription. */
export interface Kind<A> {
  /** The parameters of eth_subscribe. */
  readonly params: readonly [kind: string, ...rest: ReadonlyArray<unknown>]
  readonly decode: (result: unknown) => Either.Either<A, string>
  readonly identify: (value: A, result: unknown) => Sighting
}

/** Decodes and identifies. Both may run a user's code on a node's data, so a throw is only a bad notification. */
const read = <A>(kind: Kind<A>, result: unknown): Either.Either<readonly [A, Sighting], string> => {
  try {
    return Either.map(kind.decode(result), (value) => [value, kind.identify(value, result)])
  } catch (error) {
    return Either.left(String(error))
  }
}

/** The merged stream. It fails only once every endpoint has refused the kind. */
export const stream = <A>(
  endpoints: ReadonlyArray<Endpoint>,
  kind: Kind<A>,
  capacity: number,
): Stream.Stream<A, RpcError> =>
  buffered<A, RpcError>(kind.params[0], capacity, (inbox) =>
    Effect.gen(function* () {
      const clock = yield* Effect.clock
      const isNew = makeDeduplicator()
      const able = endpoints.filter((endpoint) => endpoint.canSubscribe)
      const asked = able.length > 0 ? able : endpoints
      let refusals = 0
      for (const [index, endpoint] of asked.entries()) {
        // Only an endpoint's first trouble is logged.
        const trouble = yield* Deferred.make<string>()
        const warn = (message: string): void => Deferred.unsafeDone(trouble, Effect.succeed(message))
        yield* Effect.forkScoped(Effect.interruptible(Effect.flatMap(trouble, Effect.logWarning)))
        yield* endpoint.listen(kind.params, {
          push: (result) => {
            const checked = read(kind, result)
            if (Either.isLeft(checked)) {
              endpoint.noteMalformed(`a ${kind.params[0]} notification is wrong: ${checked.left}`)
              warn(`Ignoring bad notifications from ${endpoint.name} (${endpoint.status().lastError}).`)
            } else if (isNew(checked.right[1], index, clock.unsafeCurrentTimeMillis())) inbox.push(checked.right[0])
          },
          refuse: (error) => {
            if (++refusals === asked.length) inbox.fail(error)
            else warn(`${error.message}. The other endpoints are left to serve ${kind.params[0]}.`)
          },
        })
      }
    }),
  )
