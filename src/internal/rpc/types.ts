/** What the layers above see of the pool and its endpoints. */
import type * as Effect from "effect/Effect"
import type * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Watch } from "../shared/watch.js"
import type { NoUsableEndpointError, RpcError } from "./error.js"

/** One JSON-RPC call. */
export interface Call<A> {
  readonly method: string
  readonly params: ReadonlyArray<unknown>
  /** Checks the result. A Left is a "malformed-reply" failure, and counts against the endpoint. */
  readonly decode: (result: unknown) => Either.Either<A, string>
  /** The limit on one attempt, in place of the pool's. */
  readonly timeoutMillis?: number | undefined
  /** The limit on the whole call. One attempt may take all of it, while the pool asks other endpoints too. */
  readonly totalTimeoutMillis?: number | undefined
  /**
   * The call probes a limit of the node, so a refusal that is only worded like a rate limit does not slow other calls.
   */
  readonly isTrial?: boolean | undefined
  /** Lowers the limit on the reply's size. Past it, the call fails as "too-many-results". */
  readonly maxReplyBytes?: number | undefined
  /**
   * Waited for before a large HTTP reply is parsed. Until then it stays bytes outside the heap, which the garbage
   * collector does not have to copy.
   */
  readonly beforeParsing?: Effect.Effect<unknown> | undefined
  /** Which endpoints, by name, have the blocks to answer it. The pool waits for one, and looks again at `changes`. */
  readonly needs?: { readonly isSynced: (endpoint: string) => boolean; readonly changes: Watch } | undefined
}

/** A checked result, and the size of the reply that held it. */
export interface Reply<A> {
  readonly value: A
  readonly bytes: number
}

/** An endpoint's condition. */
export interface EndpointStatus {
  /** Unique in its pool, and free of secrets. */
  readonly name: string
  readonly transport: "ws" | "http" | "ipc" | "custom"
  /** "up" means connected, and known to be on the pool's chain. "set-aside" is on another chain or refuses the key. */
  readonly state: "connecting" | "up" | "down" | "set-aside"
  /** A moving average over light calls. */
  readonly latencyMillis: number | undefined
  /** Calls under way or waiting for their turn. */
  readonly inFlight: number
  /** How many calls may be under way at present. */
  readonly concurrency: number
  readonly calls: number
  readonly failures: number
  /** Logs that this endpoint left out and a cross-check found. */
  readonly missedLogs: number
  readonly lastError: string | undefined
}

/** Limits on eth_getLogs that the user stated. The rest is learned. */
export interface LogLimits {
  readonly maxBlockRange: number | undefined
  readonly maxResults: number | undefined
  readonly maxAddresses: number | undefined
}

/** Something that happened to an endpoint's connection. */
export type ConnectionEvent =
  /** It is connected, and on the pool's chain. */
  | { readonly _tag: "Open"; readonly endpoint: string }
  /** An open connection ended. `code` is the WebSocket close code, where there is one. */
  | { readonly _tag: "Close"; readonly endpoint: string; readonly code: number | undefined; readonly detail: string }
  /** An attempt to connect failed. */
  | { readonly _tag: "Error"; readonly endpoint: string; readonly error: RpcError }
  /** It is on another chain, or refuses the key. */
  | { readonly _tag: "SetAside"; readonly endpoint: string; readonly detail: string }
  /** A socket's subscriptions are being renewed. */
  | { readonly _tag: "Resubscribe"; readonly endpoint: string; readonly reason: "silent" | "timer" }

/** Takes a subscription's notifications as they are read from the socket. Neither function may throw. */
export interface Reader {
  readonly push: (result: unknown) => void
  /** The node will not serve this subscription. */
  readonly refuse: (error: RpcError) => void
}

/** One node. */
export interface Endpoint {
  readonly name: string
  readonly logLimits: LogLimits
  readonly canSubscribe: boolean
  readonly status: () => EndpointStatus
  /** One attempt, within the endpoint's rate and concurrency limits. It fails at once unless the endpoint is up. */
  readonly call: <A>(call: Call<A>) => Effect.Effect<Reply<A>, RpcError>
  /**
   * Hands over the raw notifications of `eth_subscribe(params)` until the scope closes. It waits for a connection,
   * subscribes again after each reconnect, shares equal subscriptions and unsubscribes when the last reader leaves.
   */
  readonly listen: (params: ReadonlyArray<unknown>, reader: Reader) => Effect.Effect<void, never, Scope.Scope>
  /** Counts a wrongly shaped notification against this endpoint. */
  readonly noteMalformed: (detail: string) => void
  /** Has the connection closed and opened again. */
  readonly reconnect: () => void
  /** Counts logs that this endpoint left out. */
  readonly noteMissed: (count: number) => void
}

/** The endpoints of one chain. */
export interface Pool {
  /** The stated chain id, or else the one that the endpoints report. It waits for the first of them to be up. */
  readonly chainId: Effect.Effect<number, NoUsableEndpointError>
  readonly endpoints: ReadonlyArray<Endpoint>
  /** The endpoints that are up, best first by health, load and latency. */
  readonly ranked: () => ReadonlyArray<Endpoint>
  /** Notified when an endpoint's state changes. */
  readonly changes: Watch
  /** What happens to the connections from now on. */
  readonly events: Stream.Stream<ConnectionEvent>
  /** Calls the best endpoint, and others or the same again after a transient fault, for a bounded time. */
  readonly call: <A>(call: Call<A>) => Effect.Effect<A, RpcError>
}
