/** How a store fails. */
import * as Data from "effect/Data"
import { quote } from "../shared/options.js"

const advice = {
  unavailable: "Work goes on when it is back.",
  "cannot-open": "Check the path, the credentials and the permissions.",
  "newer-format": "It was left untouched. Upgrade chainwarden, or use another store.",
  corrupt: "Restore it from a backup, or use another store.",
  unsupported: "Use a store that supports it.",
  rejected: "Nothing of it was written. Mend what the database names, and start again.",
} as const

/** The store failed. `"unavailable"` passes and is worth retrying; no retry mends the other reasons. */
export class StoreError extends Data.TaggedError("StoreError")<{
  readonly reason: "unavailable" | "cannot-open" | "newer-format" | "corrupt" | "unsupported" | "rejected"
  /** What happened, without a full stop. It never holds a password. */
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return `Store ${this.reason}: ${this.detail}. ${advice[this.reason]}`
  }
}

/** A commit expected a version that the record no longer has: another writer took it. Nothing was written. */
export class ConflictError extends Data.TaggedError("ConflictError")<{
  /** The name of the record. */
  readonly record: string
  readonly expected: number
}> {
  override get message(): string {
    return (
      `Another writer changed ${quote(this.record)} in the store, which was at version ${this.expected}. ` +
      "Stop the other process, or give each its own name or its own store."
    )
  }
}
