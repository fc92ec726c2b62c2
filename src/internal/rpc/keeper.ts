/** The life of one endpoint's child: connect, check the chain, serve, and fail when the connection does. */
import * as Effect from "effect/Effect"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as Connect from "./connect.js"
import { isBlocked, type NoUsableEndpointError, type RpcError } from "./error.js"
import type { Feeds } from "./feeds.js"
import * as Heartbeat from "./heartbeat.js"
import type { Node } from "./node.js"
import * as Subscriber from "./subscriber.js"

/** What a keeper needs of its pool. */
interface Membership {
  /** Takes the endpoint's chain id, and gives the pool's. */
  readonly propose: (chainId: number) => Effect.Effect<number>
  readonly abstain: () => void
  /** The failure, if every endpoint is set aside. */
  readonly hopeless: () => NoUsableEndpointError | undefined
}

/** How often an endpoint that was set aside is tried again. */
const RECHECK_EVERY = 60_000
/** A connection that lasts this long has worked, even if nobody called. */
const WORKED_AFTER = 500
const STOPPED = "the endpoint was stopped"

/** How long a refusal that may be a passing one has to last before the key is blamed. */
const DOUBT_MILLIS = 10_000

/**
 * How long a refusal counts as an outage, before the endpoint is set aside for its key. Firewalls answer 403 to a high
 * rate and gateways 401 while they reload, so only the node's own word counts against a key that has worked.
 */
const outageMillis = (refusal: RpcError, hasWorked: boolean): number => {
  if (hasWorked) return isBlocked(refusal) ? Number.POSITIVE_INFINITY : DOUBT_MILLIS
  return isBlocked(refusal) && refusal.httpStatus === 403 ? DOUBT_MILLIS : 0
}

/** Keeps an endpoint connected. An RpcError is an outage, which a restart may mend. */
export const run = (
  node: Node,
  feeds: Feeds,
  pool: Membership,
): Effect.Effect<never, RpcError | NoUsableEndpointError> => {
  const { now, publish } = node.shared
  const endpoint = node.settings.name
  const reconnectAfter = (seen: number) => Watch.until([node.alarms], () => node.reconnects > seen)

  // Both outlive the restarts of the Effect that is returned.
  let hasWorked = false
  let refusedSince: number | undefined

  const close = (state: "connecting" | "down", detail: string, code?: number): void => {
    if (node.state !== "up") return
    node.detach(state, state === "down" ? detail : undefined)
    publish({ _tag: "Close", endpoint, code, detail })
  }

  const serve = ({ wire, session, lost, chainId }: Connect.Connection): Effect.Effect<void, RpcError> =>
    Effect.gen(function* () {
      const asked = reconnectAfter(node.reconnects)
      const [openedAt, served] = [now(), node.served]
      if (node.state === "set-aside") yield* Supervision.healthy
      node.attach(wire)
      hasWorked = true
      refusedSince = undefined
      publish({ _tag: "Open", endpoint })
      // Only a connection that has worked resets the backoff: some nodes take each one and drop it at once.
      const credit = Effect.when(Supervision.healthy, () => node.served > served || now() - openedAt >= WORKED_AFTER)
      const watch = session ? Subscriber.run(node, feeds, session, chainId) : Heartbeat.watch(node, wire)
      yield* Effect.ensuring(Effect.raceFirst(Effect.raceFirst(lost, watch), asked), credit)
      close("connecting", "a reconnect was asked for")
    }).pipe(
      Effect.tapError((error) =>
        Effect.sync(() => {
          node.meter.disconnect()
          close("down", error.detail, error.method === "connect" ? error.code : undefined)
        }),
      ),
      Effect.ensuring(Effect.sync(() => close("down", STOPPED))),
    )

  /** One connection, from start to end. It gives the reason if the endpoint must be set aside. */
  const connection: Effect.Effect<string | undefined, RpcError> = Effect.scoped(
    Effect.matchEffect(Connect.open(node), {
      onFailure: (error) => {
        pool.abstain()
        publish({ _tag: "Error", endpoint, error })
        refusedSince = error.reason === "unauthorized" ? (refusedSince ?? now()) : undefined
        if (refusedSince !== undefined && now() - refusedSince >= outageMillis(error, hasWorked)) {
          return Effect.succeed(`it refuses the key (${error.detail})`)
        }
        node.detach("down", error.detail)
        return Effect.fail(error)
      },
      onSuccess: (opened) =>
        Effect.flatMap(pool.propose(opened.chainId), (chainId) =>
          chainId === opened.chainId
            ? Effect.as(serve(opened), undefined)
            : Effect.succeed(`it is on chain ${opened.chainId}, not ${chainId}`),
        ),
    }),
  )

  const setAside = (problem: string): Effect.Effect<void, NoUsableEndpointError> =>
    Effect.gen(function* () {
      const asked = reconnectAfter(node.reconnects)
      const isNews = node.state !== "set-aside"
      node.detach("set-aside", problem)
      if (isNews) publish({ _tag: "SetAside", endpoint, detail: problem })
      const hopeless = pool.hopeless()
      if (hopeless) return yield* hopeless
      const message = `Endpoint ${endpoint} is set aside: ${problem}. Correct its URL, its key or the chain id.`
      if (isNews) yield* Effect.logError(message)
      yield* Supervision.degraded(message)
      yield* Effect.timeoutOption(asked, RECHECK_EVERY)
    })

  return Effect.forever(
    Effect.flatMap(connection, (problem) => (problem === undefined ? Effect.void : setAside(problem))),
  ).pipe(
    // Calls wait for an endpoint that is connecting.
    Effect.ensuring(Effect.sync(() => node.state === "connecting" && node.detach("down", STOPPED))),
  )
}
