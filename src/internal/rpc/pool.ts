/** Puts a pool together from its options. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberRef from "effect/FiberRef"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import { NoUsableEndpointError } from "./error.js"
import * as Failover from "./failover.js"
import * as Feeds from "./feeds.js"
import * as Identity from "./identity.js"
import * as Inbox from "./inbox.js"
import * as Keeper from "./keeper.js"
import * as Metrics from "./metrics.js"
import { Node, type Shared } from "./node.js"
import { check, type PoolOptions } from "./options.js"
import type { ConnectionEvent, Endpoint, Pool } from "./types.js"

/** The supervised worker that keeps one endpoint connected. */
export type Child = Layer.Layer<
  never,
  NoUsableEndpointError | Supervision.SupervisionError | OptionError,
  Supervision.Supervision
>

const endpointOf = (node: Node, feeds: Feeds.Feeds): Endpoint => {
  const { name, logLimits, kind } = node.settings
  const canSubscribe = kind !== "http"
  const detail = "subscriptions need a WebSocket or IPC endpoint"
  const listen: Endpoint["listen"] = canSubscribe
    ? feeds.listen
    : (_params, reader) =>
        Effect.sync(() => reader.refuse(node.error("eth_subscribe", { reason: "method-unsupported", detail })))
  return {
    name,
    logLimits,
    canSubscribe,
    status: () => node.status(),
    call: (call) => node.call(call),
    listen,
    noteMalformed: (detail) => node.noteMalformed(detail),
    noteMissed: (count) => node.noteMissed(count),
    reconnect: () => node.requestReconnect(),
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
    const identity = Identity.make(settings.chainId, settings.endpoints.length, changes)
    const members = settings.endpoints.map((own) => {
      const node = new Node(own, shared, Metrics.make(own.name, labels))
      const feeds = Feeds.make()
      return { node, feeds, endpoint: endpointOf(node, feeds) }
    })
    const nodes = members.map(({ node }) => node)
    const endpoints = members.map(({ endpoint }) => endpoint)

    const hopeless = (): NoUsableEndpointError | undefined =>
      nodes.every((node) => node.state === "set-aside")
        ? Supervision.withoutFrames(
            new NoUsableEndpointError({
              endpoints: nodes
                .map((node) => node.status())
                .map(({ name, lastError = "" }) => ({ name, problem: lastError })),
            }),
          )
        : undefined

    const pool: Pool = {
      endpoints,
      changes,
      events: Inbox.stream<ConnectionEvent, never>("connection", Inbox.CAPACITY, ({ push }) =>
        Effect.acquireRelease(
          Effect.sync(() => observers.add(push)),
          () => Effect.sync(() => observers.delete(push)),
        ),
      ),
      ranked: () => Failover.rank(nodes).flatMap((node) => endpoints[nodes.indexOf(node)] ?? []),
      call: (call) => Failover.call(nodes, shared, call),
      chainId: Effect.flatMap(
        Watch.until([changes], () => hopeless() ?? identity.current()),
        (known) => (typeof known === "number" ? Either.right(known) : Either.left(known)),
      ),
    }

    const children = members.map(({ node, feeds }, index) =>
      Supervision.worker({
        name: `endpoint:${node.settings.name}`,
        run: Keeper.run(node, feeds, {
          propose: (chainId) => identity.propose(index, chainId),
          abstain: () => identity.abstain(index),
          hopeless,
        }),
        backoff: { min: "100 millis", max: "4 seconds" },
        classify: (error) => (error._tag === "RpcError" ? "outage" : "fatal"),
        inspect: Effect.sync(() => node.status()),
      }),
    )
    // An outage is restarted for ever, so an RpcError never leaves its child.
    return { pool, children: children as ReadonlyArray<Child> }
  })
