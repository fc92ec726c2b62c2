/** One socket's share of an endpoint's subscriptions, and the watch on their silence. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { readQuantity } from "../shared/hex.js"
import type { RpcError } from "./error.js"
import type { Feed } from "./feeds.js"
import type { Pushes } from "./heartbeat.js"
import type { Node } from "./node.js"
import type { Session } from "./session.js"
import { isMessage } from "./wire.js"

type Id = string | number

/** A socket with subscriptions on it. */
export interface Carrier extends Pushes {
  readonly feeds: ReadonlyMap<Feed, Id>
  /** Those of its feeds that are to be subscribed anew. */
  readonly stale: Set<Feed>
  /** Subscribes. If the feed is here already, its old subscription ends only once the new one stands. */
  readonly subscribe: (feed: Feed) => Effect.Effect<void, RpcError>
  readonly unsubscribe: (feed: Feed) => Effect.Effect<void>
  /** Renews the subscriptions by the clock, for ever. */
  readonly renewals: Effect.Effect<never>
}

/** A head may be this many beats late. With the default beat, a block every 12 seconds needs no heartbeat at all. */
const HEAD_PATIENCE = 1.25
/** How long a push may trail the height that the node reports. */
const PUSH_GRACE = 1000
/** Without heads to go by, a silent socket is renewed after this many beats, and then ever more rarely. */
const QUIET_BEATS = { first: 3, most: 30 }
const CALL_TIMEOUT = 10_000

const isId = (value: unknown): value is Id => typeof value === "string" || typeof value === "number"
const isHeads = (feed: Feed): boolean => feed.params[0] === "newHeads"

/** A carrier with no feeds. It calls `onStale` when some need renewing. */
export const make = (node: Node, session: Session, onStale: () => void): Carrier => {
  const { now, settings, publish } = node.shared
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
    const height = isHeads(feed) && isMessage(result) ? readQuantity(result.number) : undefined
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
          node.callOver(session, { method: "eth_unsubscribe", params: [id], decode: Either.right, timeoutMillis }),
        )

  const renew = (reason: "silent" | "timer"): void => {
    if (feeds.size === 0) return
    for (const feed of feeds.keys()) stale.add(feed)
    node.meter.resubscribe()
    publish({ _tag: "Resubscribe", endpoint: node.settings.name, reason })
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
        const subscribed = node.callOver(session, {
          method: "eth_subscribe",
          params: feed.params,
          timeoutMillis,
          decode: (id) => (isId(id) ? Either.right(id) : Either.left("the result is not a subscription id")),
          onResult: (id) => {
            if (!isId(id)) return
            if (old !== undefined) session.unroute(old)
            if (isHeads(feed)) head = { ...head, at: now() }
            feed.accepted = true
            feeds.set(feed, id)
            stale.delete(feed)
            session.route(id, (result) => deliver(feed, result))
          },
        })
        return Effect.flatMap(subscribed, (id) => cancel(id === old ? undefined : old))
      }),
    unsubscribe: (feed) =>
      Effect.suspend(() => {
        const id = feeds.get(feed)
        if (id !== undefined) session.unroute(id)
        feeds.delete(feed)
        stale.delete(feed)
        return cancel(id)
      }),
    dueAt: () => (hasHeads() ? head.at + settings.heartbeat * HEAD_PATIENCE : Infinity),
    audit: (height) =>
      Effect.gen(function* () {
        const [known, before] = [head.height, headPushes]
        head = { height: height ?? known, at: now() }
        if (height === undefined || known === undefined || height <= known) return
        yield* Effect.sleep(Math.min(PUSH_GRACE, settings.heartbeat))
        if (headPushes > before) return
        const detail = `block ${height} was never pushed`
        if (renewedInVain) return yield* node.error("eth_subscribe", { reason: "connection", detail })
        renewedInVain = true
        yield* Effect.logWarning(
          `The subscriptions on ${node.settings.name} fell silent: ${detail}. Subscribing again.`,
        )
        renew("silent")
      }),
  }
}
