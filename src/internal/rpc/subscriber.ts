/** Keeps an endpoint's wanted subscriptions on its sockets, for the life of one connection. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import * as Carrier from "./carrier.js"
import { isSubscriptionLimit } from "./classify.js"
import * as Connect from "./connect.js"
import type { RpcError } from "./error.js"
import type { Feed, Feeds } from "./feeds.js"
import { weightOf } from "./health.js"
import * as Heartbeat from "./heartbeat.js"
import type { Node } from "./node.js"
import type { Session } from "./session.js"

const RETRY = { min: 250, max: 10_000 }
/** An error that says nothing plain must come this often to count as a refusal. */
const UNCLEAR_REFUSALS = 3
const INVALID_PARAMS = -32602

/** Whether an error means that the node will never serve a feed. */
const isRefusal = (feed: Feed, error: RpcError, failures: number): boolean => {
  if (feed.accepted || isSubscriptionLimit(error.detail)) return false
  if (error.reason === "rate-limited" || (error.reason !== "unauthorized" && weightOf(error.method, error) > 0))
    return false
  return error.reason !== "unknown" || error.code === INVALID_PARAMS || failures >= UNCLEAR_REFUSALS
}

/** Subscribes, renews, unsubscribes and watches each socket. It fails when any socket is lost. */
export const run = (node: Node, feeds: Feeds, session: Session, chainId: number): Effect.Effect<never, RpcError> =>
  Effect.gen(function* () {
    const { now } = node.shared
    const scope = yield* Effect.scope
    const lost = yield* Deferred.make<never, RpcError>()
    /** Each socket, with the scope of those that were opened for subscriptions alone. */
    const carriers = new Map<Carrier.Carrier, Scope.CloseableScope | undefined>()
    const setbacks = new WeakMap<Feed, { readonly failures: number; readonly retryAt: number }>()
    let capacity = node.settings.maxSubscriptions

    const carry = (session: Session, closed: Effect.Effect<never, RpcError>, own?: Scope.CloseableScope) => {
      const carrier = Carrier.make(node, session, () => Watch.notify(feeds.changes))
      carriers.set(carrier, own)
      return Heartbeat.watch(node, session, carrier).pipe(
        Effect.raceFirst(carrier.renewals),
        Effect.raceFirst(closed),
        Effect.catchAll((error) => Deferred.fail(lost, error)),
        Effect.catchAllDefect((defect) => Deferred.die(lost, defect)),
        Effect.forkIn(own ?? scope),
        Effect.as(carrier),
      )
    }

    const openAnother = Effect.flatMap(Scope.fork(scope, ExecutionStrategy.sequential), (own) =>
      Scope.extend(Connect.open(node), own).pipe(
        Effect.flatMap((extra) =>
          extra.session && extra.chainId === chainId
            ? carry(extra.session, extra.lost, own)
            : Effect.fail(
                node.error("connect", { reason: "connection", detail: "a further socket is on another chain" }),
              ),
        ),
        Effect.tapError(() => Scope.close(own, Exit.void)),
      ),
    )

    const carrierOf = (feed: Feed) => [...carriers.keys()].find((carrier) => carrier.feeds.has(feed))

    const subscribe = (feed: Feed): Effect.Effect<void, RpcError> =>
      Effect.gen(function* () {
        const present = carrierOf(feed)
        if (present && present.feeds.size >= capacity) yield* present.unsubscribe(feed)
        const carrier =
          present ?? [...carriers.keys()].find(({ feeds }) => feeds.size < capacity) ?? (yield* openAnother)
        yield* Effect.catchIf(
          carrier.subscribe(feed),
          (error) => isSubscriptionLimit(error.detail) && carrier.feeds.size > 0 && carrier.feeds.size < capacity,
          () => {
            capacity = carrier.feeds.size
            return subscribe(feed)
          },
        )
        setbacks.delete(feed)
      })

    const setBack = (feed: Feed, error: RpcError): Effect.Effect<void> => {
      const failures = (setbacks.get(feed)?.failures ?? 0) + 1
      setbacks.set(feed, { failures, retryAt: now() + Math.min(RETRY.max, RETRY.min * 2 ** (failures - 1)) })
      if (error.method === "eth_subscribe" && isRefusal(feed, error, failures))
        return Effect.sync(() => feeds.refuse(feed, error))
      return failures === UNCLEAR_REFUSALS ? Effect.logWarning(`${error.message}. Trying again.`) : Effect.void
    }

    const unserved = (): Array<Feed> => [...feeds.all()].filter((feed) => carrierOf(feed)?.stale.has(feed) ?? true)
    const retryAt = (feed: Feed): number => setbacks.get(feed)?.retryAt ?? -Infinity

    /** The next thing to do, if there is one. */
    const chore = (): Effect.Effect<void> | undefined => {
      for (const carrier of carriers.keys()) {
        for (const feed of carrier.feeds.keys()) if (feed.readers.size === 0) return carrier.unsubscribe(feed)
      }
      const wanted = unserved()
      const feed = wanted.find((feed) => retryAt(feed) <= now())
      if (feed) return Effect.catchAll(subscribe(feed), (error) => setBack(feed, error))
      for (const [carrier, own] of carriers) {
        if (own === undefined || carrier.feeds.size > 0 || wanted.length > 0) continue
        return Effect.zipRight(
          Effect.sync(() => carriers.delete(carrier)),
          Scope.close(own, Exit.void),
        )
      }
      return undefined
    }

    const step = Effect.suspend(() => {
      const wait = Math.ceil(Math.min(...unserved().map(retryAt)) - now())
      const changed = Watch.until([feeds.changes], () => chore() !== undefined)
      return chore() ?? Effect.asVoid(Effect.timeoutOption(changed, wait))
    })

    yield* carry(session, Effect.never)
    return yield* Effect.raceFirst(Effect.forever(step), Deferred.await(lost))
  }).pipe(Effect.scoped)
