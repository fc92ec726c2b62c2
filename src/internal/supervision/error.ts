/** The failures of supervision itself, and how the failure of a child is classified. */

import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Either from "effect/Either"
import { quote } from "../shared/options.js"
import { withoutKeys } from "../shared/urls.js"
import { describe } from "./describe.js"
import type { Severity } from "./restartPolicy.js"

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

/** A child's failure, classified. */
export interface Fault {
  readonly severity: Severity
  readonly cause: Cause.Cause<unknown>
  /** The error that decided the severity, or the defect. */
  readonly error: unknown
  readonly text: string
}

/** Takes off a stack that holds only the library's frames, so that a program ends with the message alone. */
export const withoutFrames = <E extends Error>(error: E): E =>
  Object.assign(error, { stack: `${error.name}: ${error.message}` })

/** A fault for the log: the message of a typed error, the stack of a defect. */
export const explain = (fault: Fault): string =>
  Cause.isDie(fault.cause) ? withoutKeys(Cause.pretty(fault.cause)).replace(/[^\P{Cc}\n]/gu, " ") : fault.text

/** Classifies a cause by its worst part. Defects and interruptions are crashes, and so is a `classify` that throws. */
export const classifyCause = (cause: Cause.Cause<unknown>, classify: (error: unknown) => Severity): Fault => {
  const errors = [...Cause.failures(cause)]
  const severities = errors.map((error) => Either.getOrUndefined(Either.try(() => classify(error))))
  const fatal = severities.indexOf("fatal")
  if (fatal >= 0) return { severity: "fatal", cause, error: errors[fatal], text: describe(errors[fatal]) }
  const isOutage = errors.length > 0 && !Cause.isDie(cause) && severities.every((severity) => severity === "outage")
  return { severity: isOutage ? "outage" : "crash", cause, error: Cause.squash(cause), text: describe(cause) }
}
