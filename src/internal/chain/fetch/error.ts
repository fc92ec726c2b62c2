/** When no endpoint will serve some logs. */
import * as Data from "effect/Data"
import type { RpcError } from "../../rpc/error.js"
import type { Endpoint, Pool } from "../../rpc/types.js"
import type { Range } from "./rangeSizing.js"

/** Every endpoint refuses the logs of a block, and asking again or for less cannot help. */
export class LogsUnavailableError extends Data.TaggedError("LogsUnavailableError")<{
  readonly reason: "history-pruned" | "refused"
  readonly blockNumber: bigint
  readonly cause: RpcError
}> {
  override get message(): string {
    const fix =
      this.reason === "history-pruned"
        ? "Add an archive endpoint, or start from a later block."
        : "Add an endpoint with higher limits, or narrow the filter."
    return `No endpoint serves the logs of block ${this.blockNumber}. ${fix} ${this.cause.message}`
  }
}

const FINAL: ReadonlyArray<RpcError["reason"]> = [
  "history-pruned",
  "method-unsupported",
  "too-many-addresses-or-topics",
]

/** Whether asking this endpoint again, or for fewer blocks, is useless. */
export const isRefusal = ({ reason }: RpcError, span: number): boolean =>
  FINAL.includes(reason) || (span === 1 && (reason === "too-many-results" || reason === "range-too-large"))

/** The last block that a refusal rules out: the one below the endpoint's oldest, where that is known. */
export const lastRefused = (oldest: number, range: Range, { reason }: RpcError): number =>
  reason === "history-pruned" && oldest > range.from ? oldest - 1 : range.to

/** A refusal is believed the third time, as a load balancer may reach a better backend. */
export const STRIKES = 3

/** The failure to raise once every endpoint that could ever serve has given up. */
export const verdict = (
  endpoints: Pool["endpoints"],
  hasGivenUp: (endpoint: Endpoint) => boolean,
  block: number,
  cause: RpcError,
): LogsUnavailableError | undefined =>
  endpoints.every((endpoint) => hasGivenUp(endpoint) || endpoint.status().state === "set-aside")
    ? new LogsUnavailableError({
        reason: cause.reason === "history-pruned" ? "history-pruned" : "refused",
        blockNumber: BigInt(block),
        cause,
      })
    : undefined
