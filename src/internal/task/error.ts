/** How a job fails, apart from its handler's own errors. */
import * as Data from "effect/Data"
import { quote } from "../shared/options.js"

const advice = {
  "bad-payload": "Mend the payload, or the task's `payload`, `key` or `group`.",
  timeout: "Make the handler faster, or raise `timeout`.",
  defect: "Mend the code that threw.",
  expired: "Add workers, or raise `keepWaiting`.",
  crashed: "See whether the job kills or blocks its process, or raise `maxCrashes` or `lease`.",
} as const

/** A job could not be stored or run. */
export class TaskError extends Data.TaggedError("TaskError")<{
  readonly task: string
  readonly reason: "bad-payload" | "timeout" | "defect" | "expired" | "crashed"
  /** What happened, without a full stop. */
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return `Task ${quote(this.task)}: ${this.detail}. ${advice[this.reason]}`
  }
}
