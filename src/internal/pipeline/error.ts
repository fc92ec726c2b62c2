/** How a pipeline fails. */
import * as Data from "effect/Data"
import type { LogsUnavailableError } from "../chain/fetch/error.js"
import type { NoUsableEndpointError } from "../rpc/error.js"
import type { OptionError } from "../shared/options.js"
import type { ConflictError, StoreError } from "../store/service.js"
import { locate, type SupervisionError } from "../supervision/api.js"

/** Syncing cannot go on, and no restart would help. The checkpoint is left as it was. */
export class SyncError extends Data.TaggedError("SyncError")<{
  readonly reason: "wrong-chain" | "reorg-too-deep" | "corrupt-checkpoint" | "gave-up"
  /** The name of the listener, replayer or cross-checker. */
  readonly listener: string
  readonly detail: string
}> {
  override get message(): string {
    return `"${this.listener}" stopped: ${this.detail}`
  }
}

/** A handler failed or threw. It ends the program only with `onError: "fail"`. */
export class HandlerError extends Data.TaggedError("HandlerError")<{
  readonly listener: string
  readonly during: "delivery" | "retraction"
  /** The event, or the first of the batch. */
  readonly eventId: string
  readonly blockNumber: bigint
  readonly cause: unknown
}> {
  override get message(): string {
    const what = this.during === "delivery" ? "The handler" : "onRetract"
    return `${what} of "${this.listener}" failed on an event of block ${this.blockNumber}: ${locate(this.cause)}`
  }
}

/** Every way in which a listener, replayer or cross-checker can stop for good. */
export type Failure =
  | OptionError
  | SyncError
  | HandlerError
  | LogsUnavailableError
  | NoUsableEndpointError
  | StoreError
  | ConflictError
  | SupervisionError
