/** The subscriptions on one socket: it opens and ends them, and renews them when they fall silent. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { readQuantity } from "../../shared/hex.js"
import type { ManagedEndpoint } from "../endpoint.js"
import type { RpcError } from "../error.js"
import type { Pushes } from "../heartbeat.js"
import type { Multiplexer } from "../transport/multiplexer.js"
import type { Reader } from "../types.js"

type Id = string | number

/** One subscription, shared by all who asked for the same. It is over once it has no readers. */
export interface Feed {
  readonly params: ReadonlyArray<unknown>
  readonly readers: Set<Reader>
  /** The node has accepted it before, so a refusal now is a transient fault. */
  accepted: boolean
}

/** A socket with subscriptions on it. */
export interface SubscriptionSocket extends Pushes {
  readonly feeds: ReadonlyMap<Feed, Id>
  /** Those of its feeds that are to be subscribed anew. */
  readonly stale: Set<Feed>
  /** Subscribes. If the feed is here already, its old subscription ends only once the new one stands. */
  readonly subscribe: (feed: Feed) => Effect.Effect<void, RpcError>
  readonly unsubscribe: (feed: Feed) => Effect.Effect<void>
  /** Renews the subscriptions by the clock, for ever. */
  readonly renewals: Effect.Effect<never>
}

/**
 * A head may take this many `heartbeat` intervals. By default, a block every 12 seconds then needs no heartbeat call.
 */
const MAX_BEATS_PER_HEAD = 1.25
/** How long a push may trail the height that the node reports. */
const PUSH_GRACE = 1000
/** A silent socket with no `newHeads` is renewed after this many `heartbeat` intervals, and then ever more rarely. */
const QUIET_BEATS = { first: 3, most: 30 }
const CALL_TIMEOUT = 10_000

const isId = (value: unknown): value is Id => typeof value === "string" || typeof value === "number"
const isHeads = (feed: Feed): boolean => feed.params[0] === "newHeads"

/** A socket with no subscriptions yet. It calls `onStale` when some need renewing. */
export const make = (endpoint: ManagedEndpoint, multiplexer: Multiplexer, onStale: () => void): SubscriptionSocket => {
  const { now, settings, publish } = endpoint.shared
  const timeoutMillis = Math.min(CALL_TIMEOUT, settings.attemptTimeout)
  const feeds = new Map<Feed, Id>()
  const stale = new Set<Feed>()
  /** The newest height that was pushed or asked for, and when. */
  let head: { readonly height: number | undefined; readonly at: number } = { height: undefined, at: now() }
  let [pushes, headPushes] = [0, 0]
  let renewedInVain = false
  const hasHeads = (): boolean => [...feeds.keys()].some(isHeads)

  const deliver = (feed: Feed, result: unknown): void => {
    pushes++
    const height = isHeads(feed) && isRecord(result) ? readQuantity(result.number) : undefined
    if (height !== undefined) {
      head = { height, at: now() }
      headPushes++
      renewedInVain = false
    }
    for (const reader of feed.readers) reader.push(result)
  }

  const cancel = (id: Id | undefined): Effect.Effect<void> =>
    id === undefined
      ? Effect.void
      : // One that the node keeps after all is unrouted, and ends with the socket.
        Effect.ignore(
          endpoint.callOver(multiplexer, {
            method: "eth_unsubscribe",
            params: [id],
            decode: Either.right,
            timeoutMillis,
          }),
        )

  const renew = (reason: "silent" | "timer"): void => {
    if (feeds.size === 0) return
    for (const feed of feeds.keys()) stale.add(feed)
    endpoint.meter.resubscribe()
    publish({ _tag: "Resubscribe", endpoint: endpoint.settings.name, reason })
    onStale()
  }

  const whenQuiet = Effect.gen(function* () {
    let [quiet, allowed] = [0, QUIET_BEATS.first]
    while (true) {
      const before = pushes
      yield* Effect.sleep(settings.heartbeat)
      if (pushes > before || feeds.size === 0 || hasHeads()) [quiet, allowed] = [0, QUIET_BEATS.first]
      else if (++quiet >= allowed) {
        renew("silent")
        quiet = 0
        allowed = Math.min(allowed * 2, QUIET_BEATS.most)
      }
    }
  })
  const onTimer = Effect.forever(
    Effect.delay(
      Effect.sync(() => renew("timer")),
      settings.resubscribeEvery,
    ),
  )

  return {
    feeds,
    stale,
    renewals: Effect.raceFirst(whenQuiet, onTimer),
    subscribe: (feed) =>
      Effect.suspend(() => {
        const old = feeds.get(feed)
        const subscribed = endpoint.callOver(multiplexer, {
          method: "eth_subscribe",
          params: feed.params,
          timeoutMillis,
          decode: (id) => (isId(id) ? Either.right(id) : Either.left("the result is not a subscription id")),
          onResult: (id) => {
            if (!isId(id)) return
            if (old !== undefined) multiplexer.unroute(old)
            if (isHeads(feed)) head = { ...head, at: now() }
            feed.accepted = true
            feeds.set(feed, id)
            stale.delete(feed)
            multiplexer.route(id, (result) => deliver(feed, result))
          },
        })
        return Effect.flatMap(subscribed, (id) => cancel(id === old ? undefined : old))
      }),
    unsubscribe: (feed) =>
      Effect.suspend(() => {
        const id = feeds.get(feed)
        if (id !== undefined) multiplexer.unroute(id)
        feeds.delete(feed)
        stale.delete(feed)
        return cancel(id)
      }),
    dueAt: () => (hasHeads() ? head.at + settings.heartbeat * MAX_BEATS_PER_HEAD : Infinity),
    audit: (height) =>
      Effect.gen(function* () {
        const [known, before] = [head.height, headPushes]
        head = { height: height ?? known, at: now() }
        if (height === undefined || known === undefined || height <= known) return
        yield* Effect.sleep(Math.min(PUSH_GRACE, settings.heartbeat))
        if (headPushes > before) return
        const detail = `block ${height} was never pushed`
        if (renewedInVain) return yield* endpoint.error("eth_subscribe", { reason: "connection", detail })
        renewedInVain = true
        yield* Effect.logWarning(
          `The subscriptions on ${endpoint.settings.name} fell silent: ${detail}. Subscribing again.`,
        )
        renew("silent")
      }),
  }
}
