/** The connection of one endpoint: open it, check its chain id, serve calls, and fail when it is lost. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import { type Fault, ofStatus } from "./classify.js"
import type { ManagedEndpoint } from "./endpoint.js"
import { isBlocked, type NoUsableEndpointError, type RpcError } from "./error.js"
import * as Heartbeat from "./heartbeat.js"
import * as Subscriptions from "./subscriptions/manager.js"
import * as Http from "./transport/http.js"
import * as Ipc from "./transport/ipc.js"
import type { Client } from "./transport/jsonRpc.js"
import * as Multiplexer from "./transport/multiplexer.js"
import { type Closed, TOO_LARGE, type Transport } from "./transport/socket.js"
import * as WebSocket from "./transport/websocket.js"

/** An open connection. It ends with the scope that opened it. */
interface Connection {
  readonly client: Client
  /** Absent over HTTP. */
  readonly multiplexer: Multiplexer.Multiplexer | undefined
  readonly chainId: number
  /** Fails when the other side has ended it. The error's `code` is the close code. */
  readonly lost: Effect.Effect<never, RpcError>
}

const CONNECT_TIMEOUT = 10_000

const faultOf = ({ code, detail, httpStatus, retryAfterMillis }: Closed): Fault => {
  const reason = ofStatus(httpStatus)
  const refused = reason === "unauthorized" || reason === "rate-limited"
  return { reason: refused ? reason : "connection", detail, code, httpStatus, retryAfterMillis }
}

const overLink = (endpoint: ManagedEndpoint, transport: Transport, timeout: number) =>
  Effect.gen(function* () {
    const { now } = endpoint.shared
    // A reconnect is a call too: it keeps to the rate, and waits out a Retry-After.
    if (endpoint.limiter.delay() > 0) yield* Effect.sleep(endpoint.limiter.delay())
    const multiplexer = yield* Multiplexer.open(transport, now, (detail) => endpoint.noteMalformed(detail)).pipe(
      Effect.timeoutFail({
        duration: timeout,
        onTimeout: (): Closed => ({ detail: `no connection within ${timeout} ms` }),
      }),
      Effect.mapError((closed) => {
        const fault = faultOf(closed)
        if (fault.reason === "rate-limited") endpoint.limiter.slowDown(now(), fault.retryAfterMillis)
        return endpoint.error("connect", fault)
      }),
    )
    const lost = Effect.flatMap(multiplexer.closed, (closed) => {
      const { code, detail } = closed
      multiplexer.abort((method) => ({
        reason: code === TOO_LARGE && method === "eth_getLogs" ? "too-many-results" : "connection",
        detail,
      }))
      return Effect.fail(endpoint.error("connect", faultOf(closed)))
    })
    return { client: multiplexer, multiplexer, lost }
  })

const dial = (
  endpoint: ManagedEndpoint,
  timeout: number,
): Effect.Effect<Omit<Connection, "chainId">, RpcError, Scope.Scope> => {
  const { now, settings } = endpoint.shared
  const target = Redacted.value(endpoint.settings.target)
  switch (target.kind) {
    case "http":
      return Effect.map(Http.open(target, now), (client) => ({ client, multiplexer: undefined, lost: Effect.never }))
    case "ws":
      return overLink(endpoint, WebSocket.make(target, settings.maxReplyBytes, now), timeout)
    case "ipc":
      return overLink(endpoint, Ipc.make(target.path, settings.maxReplyBytes), timeout)
    case "custom":
      return overLink(endpoint, target.transport, timeout)
  }
}

/** Connects. Calls that are under way when the scope closes fail. */
const open = (endpoint: ManagedEndpoint): Effect.Effect<Connection, RpcError, Scope.Scope> =>
  Effect.gen(function* () {
    const timeout = Math.min(CONNECT_TIMEOUT, endpoint.shared.settings.attemptTimeout)
    const { client, multiplexer, lost } = yield* dial(endpoint, timeout)
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => client.abort(() => ({ reason: "connection", detail: "the connection ended" }))),
    )
    const chainId = yield* Effect.raceFirst(Heartbeat.askNumber(endpoint, client, "eth_chainId", timeout), lost)
    return { client, multiplexer, lost, chainId }
  })

/** Opens a further socket for subscriptions. A load balancer may send it to a node of another chain. */
const openExtra = (endpoint: ManagedEndpoint, expected: number) =>
  Effect.flatMap(open(endpoint), ({ multiplexer, lost, chainId }) =>
    multiplexer && chainId === expected
      ? Effect.succeed({ multiplexer, lost })
      : endpoint.error("connect", { reason: "connection", detail: "a further socket is on another chain" }),
  )

/** The choice of a chain id, which is made once. */
export interface ChainVote {
  readonly current: () => number | undefined
  /** Takes the id that the endpoint at `index` reports, and gives the pool's. */
  readonly propose: (index: number, chainId: number) => Effect.Effect<number>
  /** Notes that the endpoint at `index` failed to answer, so that nobody waits for it. */
  readonly abstain: (index: number) => void
}

/** How long an answer waits for those of endpoints that are listed before it. */
const VOTE_GRACE = 2000

/** With no stated id, the first listed endpoint that answers in time decides, however quick the others are. */
export const makeChainVote = (stated: number | undefined, size: number, changes: Watch.Watch): ChainVote => {
  const answers: Array<number | "awaited" | "none"> = Array.from({ length: size }, () => "awaited")
  let chosen = stated
  const settled = (): boolean => chosen !== undefined || typeof answers.find((answer) => answer !== "none") === "number"
  return {
    current: () => chosen,
    abstain: (index) => {
      if (answers[index] !== "awaited") return
      answers[index] = "none"
      Watch.notify(changes)
    },
    propose: (index, chainId) =>
      Effect.gen(function* () {
        answers[index] = chainId
        if (!settled()) yield* Effect.timeoutOption(Watch.until([changes], settled), VOTE_GRACE)
        chosen ??= answers.find((answer) => typeof answer === "number") ?? chainId
        Watch.notify(changes)
        return chosen
      }),
  }
}

/** What the connection loop needs of its pool. */
interface Membership {
  /** Takes the endpoint's chain id, and gives the pool's. */
  readonly propose: (chainId: number) => Effect.Effect<number>
  readonly abstain: () => void
  /** The failure, if every endpoint is set aside. */
  readonly noneUsable: () => NoUsableEndpointError | undefined
}

/** How often an endpoint that was set aside is tried again. */
const RECHECK_EVERY = 60_000
/** A connection that lasts this long has worked, even if nobody called. */
const WORKED_AFTER = 500
const STOPPED = "the endpoint was stopped"

/** How long a refusal that may be a transient one has to last before the key is blamed. */
const DOUBT_MILLIS = 10_000

/**
 * How long a refusal counts as an outage, before the endpoint is set aside for its key. Firewalls answer 403 to a high
 * rate and gateways 401 while they reload, so a key that has worked is blamed only on the node's own JSON-RPC error.
 */
const outageMillis = (refusal: RpcError, hasWorked: boolean): number => {
  if (hasWorked) return isBlocked(refusal) ? Number.POSITIVE_INFINITY : DOUBT_MILLIS
  return isBlocked(refusal) && refusal.httpStatus === 403 ? DOUBT_MILLIS : 0
}

/** Keeps an endpoint connected. An RpcError is an outage, which a restart may mend. */
export const run = (
  endpoint: ManagedEndpoint,
  feeds: Subscriptions.Feeds,
  pool: Membership,
): Effect.Effect<never, RpcError | NoUsableEndpointError> => {
  const { now, publish } = endpoint.shared
  const { name } = endpoint.settings
  const reconnectAfter = (seen: number) => Watch.until([endpoint.alarms], () => endpoint.reconnects > seen)

  // Both outlive the restarts of the Effect that is returned.
  let hasWorked = false
  let refusedSince: number | undefined

  const close = (state: "connecting" | "down", detail: string, code?: number): void => {
    if (endpoint.state !== "up") return
    endpoint.detach(state, state === "down" ? detail : undefined)
    publish({ _tag: "Close", endpoint: name, code, detail })
  }

  const serve = ({ client, multiplexer, lost, chainId }: Connection): Effect.Effect<void, RpcError> =>
    Effect.gen(function* () {
      const asked = reconnectAfter(endpoint.reconnects)
      const [openedAt, served] = [now(), endpoint.served]
      if (endpoint.state === "set-aside") yield* Supervision.healthy
      endpoint.attach(client)
      hasWorked = true
      refusedSince = undefined
      publish({ _tag: "Open", endpoint: name })
      // Only a connection that has worked resets the backoff: some nodes take each one and drop it at once.
      const credit = Effect.when(
        Supervision.healthy,
        () => endpoint.served > served || now() - openedAt >= WORKED_AFTER,
      )
      const watch = multiplexer
        ? Subscriptions.run(endpoint, feeds, multiplexer, openExtra(endpoint, chainId))
        : Heartbeat.watch(endpoint, client)
      yield* Effect.ensuring(Effect.raceFirst(Effect.raceFirst(lost, watch), asked), credit)
      close("connecting", "a reconnect was asked for")
    }).pipe(
      Effect.tapError((error) =>
        Effect.sync(() => {
          endpoint.meter.disconnect()
          close("down", error.detail, error.method === "connect" ? error.code : undefined)
        }),
      ),
      Effect.ensuring(Effect.sync(() => close("down", STOPPED))),
    )

  /** One connection, from start to end. It gives the reason if the endpoint must be set aside. */
  const connection: Effect.Effect<string | undefined, RpcError> = Effect.scoped(
    Effect.matchEffect(open(endpoint), {
      onFailure: (error) => {
        pool.abstain()
        publish({ _tag: "Error", endpoint: name, error })
        refusedSince = error.reason === "unauthorized" ? (refusedSince ?? now()) : undefined
        if (refusedSince !== undefined && now() - refusedSince >= outageMillis(error, hasWorked)) {
          return Effect.succeed(`it refuses the key (${error.detail})`)
        }
        endpoint.detach("down", error.detail)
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
      const asked = reconnectAfter(endpoint.reconnects)
      const isNews = endpoint.state !== "set-aside"
      endpoint.detach("set-aside", problem)
      if (isNews) publish({ _tag: "SetAside", endpoint: name, detail: problem })
      const noneUsable = pool.noneUsable()
      if (noneUsable) return yield* noneUsable
      const message = `Endpoint ${name} is set aside: ${problem}. Correct its URL, its key or the chain id.`
      if (isNews) yield* Effect.logError(message)
      yield* Supervision.degraded(message)
      yield* Effect.timeoutOption(asked, RECHECK_EVERY)
    })

  return Effect.forever(
    Effect.flatMap(connection, (problem) => (problem === undefined ? Effect.void : setAside(problem))),
  ).pipe(
    // Calls wait for an endpoint that is connecting.
    Effect.ensuring(Effect.sync(() => endpoint.state === "connecting" && endpoint.detach("down", STOPPED))),
  )
}
