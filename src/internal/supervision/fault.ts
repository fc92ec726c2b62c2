/** Reading the cause of a child's failure. */
import * as Cause from "effect/Cause"
import * as Either from "effect/Either"
import { withoutKeys } from "../shared/urls.js"
import type { Severity } from "./core.js"
import { describe } from "./describe.js"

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
export const make = (cause: Cause.Cause<unknown>, classify: (error: unknown) => Severity): Fault => {
  const errors = [...Cause.failures(cause)]
  const severities = errors.map((error) => Either.getOrUndefined(Either.try(() => classify(error))))
  const fatal = severities.indexOf("fatal")
  if (fatal >= 0) return { severity: "fatal", cause, error: errors[fatal], text: describe(errors[fatal]) }
  const isOutage = errors.length > 0 && !Cause.isDie(cause) && severities.every((severity) => severity === "outage")
  return { severity: isOutage ? "outage" : "crash", cause, error: Cause.squash(cause), text: describe(cause) }
}
