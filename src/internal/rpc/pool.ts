/** Puts a pool together from its options. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberRef from "effect/FiberRef"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as Connection from "./connection.js"
import { ManagedEndpoint, type Shared } from "./endpoint.js"
import { NoUsableEndpointError } from "./error.js"
import * as Failover from "./failover.js"
import * as Metrics from "./metrics.js"
import { check, type PoolOptions } from "./options.js"
import { type Feeds, makeFeeds } from "./subscriptions/manager.js"
import { buffered, CAPACITY } from "./subscriptions/merge.js"
import type { ConnectionEvent, Endpoint, Pool } from "./types.js"

/** The supervised worker that keeps one endpoint connected. */
export type Child = Layer.Layer<
  never,
  NoUsableEndpointError | Supervision.SupervisionError | OptionError,
  Supervision.Supervision
>

/** The part of an endpoint that the layers above the pool may use. */
const facadeOf = (endpoint: ManagedEndpoint, feeds: Feeds): Endpoint => {
  const { name, logLimits, kind } = endpoint.settings
  const canSubscribe = kind !== "http"
  const detail = "subscriptions need a WebSocket or IPC endpoint"
  const listen: Endpoint["listen"] = canSubscribe
    ? feeds.listen
    : (_params, reader) =>
        Effect.sync(() => reader.refuse(endpoint.error("eth_subscribe", { reason: "method-unsupported", detail })))
  return {
    name,
    logLimits,
    canSubscribe,
    status: () => endpoint.status(),
    call: (call) => endpoint.call(call),
    listen,
    noteMalformed: (detail) => endpoint.noteMalformed(detail),
    noteMissed: (count) => endpoint.noteMissed(count),
    reconnect: () => endpoint.requestReconnect(),
  }
}

/** A pool, and the children that connect it. It never waits for a node. */
export const make = (
  options: PoolOptions,
): Effect.Effect<{ readonly pool: Pool; readonly children: ReadonlyArray<Child> }, OptionError, Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* check(options)
    const clock = yield* Effect.clock
    const labels = yield* FiberRef.get(FiberRef.currentMetricLabels)
    const observers = new Set<(event: ConnectionEvent) => void>()
    const changes = Watch.make()
    const shared: Shared = {
      settings,
      changes,
      now: () => clock.unsafeCurrentTimeMillis(),
      publish: (event) => {
        for (const observe of observers) observe(event)
      },
    }
    const vote = Connection.makeChainVote(settings.chainId, settings.endpoints.length, changes)
    const members = settings.endpoints.map((own) => {
      const endpoint = new ManagedEndpoint(own, shared, Metrics.make(own.name, labels))
      const feeds = makeFeeds()
      return { endpoint, feeds, facade: facadeOf(endpoint, feeds) }
    })
    const endpoints = members.map(({ endpoint }) => endpoint)
    const facades = members.map(({ facade }) => facade)

    const noneUsable = (): NoUsableEndpointError | undefined =>
      endpoints.every((endpoint) => endpoint.state === "set-aside")
        ? Supervision.withoutFrames(
            new NoUsableEndpointError({
              endpoints: endpoints
                .map((endpoint) => endpoint.status())
                .map(({ name, lastError = "" }) => ({ name, problem: lastError })),
            }),
          )
        : undefined

    const pool: Pool = {
      endpoints: facades,
      changes,
      events: buffered<ConnectionEvent, never>("connection", CAPACITY, ({ push }) =>
        Effect.acquireRelease(
          Effect.sync(() => observers.add(push)),
          () => Effect.sync(() => observers.delete(push)),
        ),
      ),
      ranked: () => Failover.rank(endpoints).flatMap((endpoint) => facades[endpoints.indexOf(endpoint)] ?? []),
      call: (call) => Failover.call(endpoints, shared, call),
      chainId: Effect.flatMap(
        Watch.until([changes], () => noneUsable() ?? vote.current()),
        (known) => (typeof known === "number" ? Either.right(known) : Either.left(known)),
      ),
    }

    const children = members.map(({ endpoint, feeds }, index) =>
      Supervision.worker({
        name: `endpoint:${endpoint.settings.name}`,
        run: Connection.run(endpoint, feeds, {
          propose: (chainId) => vote.propose(index, chainId),
          abstain: () => vote.abstain(index),
          noneUsable,
        }),
        backoff: { min: "100 millis", max: "4 seconds" },
        classify: (error) => (error._tag === "RpcError" ? "outage" : "fatal"),
        inspect: Effect.sync(() => endpoint.status()),
      }),
    )
    // An outage is restarted for ever, so an RpcError never leaves its child.
    return { pool, children: children as ReadonlyArray<Child> }
  })
