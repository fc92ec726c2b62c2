/** The failures of supervision itself. */
import * as Data from "effect/Data"
import { quote } from "../shared/options.js"
import { describe } from "./describe.js"

/**
 * A supervisor ended with a failure, or refused a call. `path` names the child concerned, and `cause` holds that
 * child's own error where there is one.
 */
export class SupervisionError extends Data.TaggedError("SupervisionError")<{
  readonly reason:
    | "gave-up"
    | "fatal"
    | "significant-failed"
    | "start-failed"
    | "not-found"
    | "not-a-supervisor"
    | "running"
    | "restarting"
    | "stopped"
  readonly path: string
  readonly cause?: unknown
}> {
  override get message(): string {
    const path = quote(this.path)
    const cause = this.cause === undefined ? "it ended, though it is permanent" : describe(this.cause)
    return {
      "gave-up": `Gave up on ${path}, past the restart intensity of its supervisor: ${cause}`,
      fatal: `${path} failed in a way that no restart can mend: ${cause}`,
      "significant-failed": `${path} is significant and failed, so its supervisor ended: ${cause}`,
      "start-failed": `${path} failed to start: ${cause}`,
      "not-found": `There is no child ${path}. Supervision.tree lists the paths.`,
      "not-a-supervisor": `${path} is a worker and has no children. Name a group.`,
      running: `${path} is running. Terminate it first.`,
      restarting: `${path} is being restarted. Terminate it first.`,
      stopped: `The supervisor at ${path} has stopped, so it starts no children.`,
    }[this.reason]
  }
}
