/** How a call to a node fails. */
import * as Data from "effect/Data"

/** What a failure means, whatever the provider's wording. */
export type Reason =
  | "connection"
  | "timeout"
  | "malformed-reply"
  | "rate-limited"
  | "unauthorized"
  | "method-unsupported"
  | "range-too-large"
  | "too-many-results"
  | "too-many-addresses-or-topics"
  | "batch-too-large"
  | "block-not-available-yet"
  | "history-pruned"
  | "filter-not-found"
  | "nonce-too-low"
  | "already-known"
  | "replacement-underpriced"
  | "insufficient-funds"
  | "execution-reverted"
  | "unknown"

/** A call failed. It never holds an endpoint's URL or key. */
export class RpcError extends Data.TaggedError("RpcError")<{
  readonly reason: Reason
  readonly method: string
  /** The endpoint's name. */
  readonly endpoint: string
  /** What the node or the network said, without secrets or control characters. */
  readonly detail: string
  /** The JSON-RPC error code. */
  readonly code?: number | undefined
  /** The JSON-RPC error data, such as the bytes of a revert. */
  readonly data?: unknown
  /** The widest range that the node says it accepts, in blocks. */
  readonly maxRange?: number | undefined
  /** The inclusive range that the node suggests. It may be useless. */
  readonly suggestedRange?: { readonly fromBlock: number; readonly toBlock: number } | undefined
  /** The HTTP status of the reply. */
  readonly httpStatus?: number | undefined
  /** The wait that the node asked for. The pool keeps to it by itself. */
  readonly retryAfterMillis?: number | undefined
  /** True when no node has acted on the call, in any attempt. After any other fault of the connection, it may have. */
  readonly unprocessed?: boolean | undefined
}> {
  override get message(): string {
    return `${this.method} failed on ${this.endpoint} (${this.reason}): ${this.detail}`
  }
}

/** Whether a 401 or 403 came without a JSON-RPC error code, and so from a firewall or gateway in front of the node. */
export const isBlocked = ({ reason, code, httpStatus = 0 }: RpcError): boolean =>
  reason === "unauthorized" && code === undefined && httpStatus >= 400

const TRANSIENT: ReadonlyArray<Reason> = ["connection", "timeout", "rate-limited", "malformed-reply"]

/** Whether a failure says nothing about the call itself, so that the same call may work later. */
export const isTransient = (error: RpcError): boolean => TRANSIENT.includes(error.reason) || isBlocked(error)

/** No endpoint can ever serve this chain, as each is on another chain or refuses the key. */
export class NoUsableEndpointError extends Data.TaggedError("NoUsableEndpointError")<{
  readonly endpoints: ReadonlyArray<{ readonly name: string; readonly problem: string }>
}> {
  override get message(): string {
    const problems = this.endpoints.map(({ name, problem }) => `${name}: ${problem}`).join("; ")
    return `No endpoint is usable (${problems}). Correct the endpoints, their keys or the chain id.`
  }
}
