/**
 * The subscriptions that readers want of one endpoint, which outlive its connections, and the loop that keeps them on
 * the sockets of the present connection.
 */

import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Retry from "../../shared/retry.js"
import * as Watch from "../../shared/watch.js"
import { isSubscriptionLimit } from "../classify.js"
import type { ManagedEndpoint } from "../endpoint.js"
import type { RpcError } from "../error.js"
import { weightOf } from "../health.js"
import * as Heartbeat from "../heartbeat.js"
import { toJson } from "../transport/jsonRpc.js"
import type { Multiplexer } from "../transport/multiplexer.js"
import type { Reader } from "../types.js"
import type { Feed } from "./socket.js"
import * as Socket from "./socket.js"

/** The wanted subscriptions. */
export interface Feeds {
  /** Notified when a feed begins or ends. */
  readonly changes: Watch.Watch
  readonly all: () => Iterable<Feed>
  readonly listen: (params: ReadonlyArray<unknown>, reader: Reader) => Effect.Effect<void, never, Scope.Scope>
  /** Ends a feed that the node will not serve. */
  readonly refuse: (feed: Feed, error: RpcError) => void
}

/** No subscriptions yet. */
export const makeFeeds = (): Feeds => {
  const feeds = new Map<string, Feed>()
  const changes = Watch.make()
  const join = (params: ReadonlyArray<unknown>, reader: Reader): Feed => {
    const key = toJson(params)
    const feed = feeds.get(key) ?? { params, readers: new Set(), accepted: false }
    feeds.set(key, feed)
    feed.readers.add(reader)
    Watch.notify(changes)
    return feed
  }
  const leave = (feed: Feed, reader: Reader): void => {
    if (!feed.readers.delete(reader) || feed.readers.size > 0) return
    feeds.delete(toJson(feed.params))
    Watch.notify(changes)
  }
  return {
    changes,
    all: () => feeds.values(),
    listen: (params, reader) =>
      Effect.acquireRelease(
        Effect.sync(() => join(params, reader)),
        (feed) => Effect.sync(() => leave(feed, reader)),
      ),
    refuse: (feed, error) => {
      for (const reader of [...feed.readers]) {
        leave(feed, reader)
        reader.refuse(error)
      }
    },
  }
}

/** An error of unknown meaning must come this often to count as a refusal. */
const UNCLEAR_REFUSALS = 3
const INVALID_PARAMS = -32602

/** Whether an error means that the node will never serve a feed. */
const isRefusal = (feed: Feed, error: RpcError, failures: number): boolean => {
  if (feed.accepted || isSubscriptionLimit(error.detail)) return false
  if (error.reason === "rate-limited" || (error.reason !== "unauthorized" && weightOf(error.method, error) > 0))
    return false
  return error.reason !== "unknown" || error.code === INVALID_PARAMS || failures >= UNCLEAR_REFUSALS
}

/** A socket that is opened because the others hold as many subscriptions as the node allows. */
interface ExtraSocket {
  readonly multiplexer: Multiplexer
  readonly lost: Effect.Effect<never, RpcError>
}

/** Subscribes, renews, unsubscribes and watches each socket, opening more with `connect`. It fails when any is lost. */
export const run = (
  endpoint: ManagedEndpoint,
  feeds: Feeds,
  multiplexer: Multiplexer,
  connect: Effect.Effect<ExtraSocket, RpcError, Scope.Scope>,
): Effect.Effect<never, RpcError> =>
  Effect.gen(function* () {
    const { now } = endpoint.shared
    const scope = yield* Effect.scope
    const lost = yield* Deferred.make<never, RpcError>()
    /** Each socket, with the scope of those that were opened for subscriptions alone. */
    const sockets = new Map<Socket.SubscriptionSocket, Scope.CloseableScope | undefined>()
    const retries = new WeakMap<Feed, { readonly failures: number; readonly retryAt: number }>()
    let capacity = endpoint.settings.maxSubscriptions

    const addSocket = (
      multiplexer: Multiplexer,
      closed: Effect.Effect<never, RpcError>,
      own?: Scope.CloseableScope,
    ) => {
      const socket = Socket.make(endpoint, multiplexer, () => Watch.notify(feeds.changes))
      sockets.set(socket, own)
      return Heartbeat.watch(endpoint, multiplexer, socket).pipe(
        Effect.raceFirst(socket.renewals),
        Effect.raceFirst(closed),
        Effect.catchAll((error) => Deferred.fail(lost, error)),
        Effect.catchAllDefect((defect) => Deferred.die(lost, defect)),
        Effect.forkIn(own ?? scope),
        Effect.as(socket),
      )
    }

    const openAnother = Effect.flatMap(Scope.fork(scope, ExecutionStrategy.sequential), (own) =>
      Scope.extend(connect, own).pipe(
        Effect.flatMap((extra) => addSocket(extra.multiplexer, extra.lost, own)),
        Effect.tapError(() => Scope.close(own, Exit.void)),
      ),
    )

    const socketOf = (feed: Feed) => [...sockets.keys()].find((socket) => socket.feeds.has(feed))

    const subscribe = (feed: Feed): Effect.Effect<void, RpcError> =>
      Effect.gen(function* () {
        const present = socketOf(feed)
        if (present && present.feeds.size >= capacity) yield* present.unsubscribe(feed)
        const socket = present ?? [...sockets.keys()].find(({ feeds }) => feeds.size < capacity) ?? (yield* openAnother)
        yield* Effect.catchIf(
          socket.subscribe(feed),
          (error) => isSubscriptionLimit(error.detail) && socket.feeds.size > 0 && socket.feeds.size < capacity,
          () => {
            capacity = socket.feeds.size
            return subscribe(feed)
          },
        )
        retries.delete(feed)
      })

    const retryLater = (feed: Feed, error: RpcError): Effect.Effect<void> =>
      Effect.gen(function* () {
        const failures = (retries.get(feed)?.failures ?? 0) + 1
        retries.set(feed, { failures, retryAt: now() + (yield* Retry.delayAfter(Retry.resubscribe, failures)) })
        if (error.method === "eth_subscribe" && isRefusal(feed, error, failures)) feeds.refuse(feed, error)
        else if (failures === UNCLEAR_REFUSALS) yield* Effect.logWarning(`${error.message}. Trying again.`)
      })

    const unserved = (): Array<Feed> => [...feeds.all()].filter((feed) => socketOf(feed)?.stale.has(feed) ?? true)
    const retryAt = (feed: Feed): number => retries.get(feed)?.retryAt ?? -Infinity

    /** The next thing to do, if there is one. */
    const nextAction = (): Effect.Effect<void> | undefined => {
      for (const socket of sockets.keys()) {
        for (const feed of socket.feeds.keys()) if (feed.readers.size === 0) return socket.unsubscribe(feed)
      }
      const wanted = unserved()
      const feed = wanted.find((feed) => retryAt(feed) <= now())
      if (feed) return Effect.catchAll(subscribe(feed), (error) => retryLater(feed, error))
      for (const [socket, own] of sockets) {
        if (own === undefined || socket.feeds.size > 0 || wanted.length > 0) continue
        return Effect.zipRight(
          Effect.sync(() => sockets.delete(socket)),
          Scope.close(own, Exit.void),
        )
      }
      return undefined
    }

    const step = Effect.suspend(() => {
      const wait = Math.ceil(Math.min(...unserved().map(retryAt)) - now())
      const changed = Watch.until([feeds.changes], () => nextAction() !== undefined)
      return nextAction() ?? Effect.asVoid(Effect.timeoutOption(changed, wait))
    })

    yield* addSocket(multiplexer, Effect.never)
    return yield* Effect.raceFirst(Effect.forever(step), Deferred.await(lost))
  }).pipe(Effect.scoped)
