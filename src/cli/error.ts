/** How a command fails, and what the user is told. */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Summary } from "../CrossChecker.js"
import { counted } from "../internal/shared/words.js"

/** A command cannot go on. The message names the cause and the fix. */
export class CliError extends Data.TaggedError("CliError")<{
  readonly message: string
  /** 1 for a failure while running, 2 for input that is wrong, and 3 for a cross-check that is incomplete. */
  readonly exitCode: 1 | 2 | 3
}> {}

/** Input is wrong. */
export const badInput = (message: string): CliError => new CliError({ message, exitCode: 2 })

const INTERRUPTED = 130

/** For work that has an end: a script must be able to tell that a signal stopped it before that. */
export const finite = <A, E, R>(work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.onInterrupt(work, () =>
    Effect.sync(() => {
      process.exitCode = INTERRUPTED
    }),
  )

/** What to print, and how to exit. */
export interface Verdict {
  readonly text: string | undefined
  readonly exitCode: number
}

/** The flag for each option whose name is not simply that flag's in camel case. */
const FLAGS: Readonly<Record<string, string>> = { endpoints: "rpc", events: "event", filename: "db", url: "db" }

const flagOf = (option: string): string => {
  const name = /^\w+/.exec(option)?.[0] ?? option
  return `--${FLAGS[name] ?? name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
}

type Known = Partial<Record<"_tag" | "reason" | "option" | "problem" | "message", string>> & {
  readonly exitCode?: number
  readonly cause?: unknown
}

const explain = (failure: unknown): Verdict => {
  const error = (failure ?? {}) as Known
  const isWrapper = error._tag === "SupervisionError" && error.reason === "fatal"
  if (isWrapper || (error._tag === "HandlerError" && error.cause instanceof CliError)) return explain(error.cause)
  if (error._tag === "OptionError") return { text: `${flagOf(error.option ?? "")}: ${error.problem}`, exitCode: 2 }
  return { text: error.message ?? String(failure), exitCode: error.exitCode ?? (error._tag === "AbiError" ? 2 : 1) }
}

/** The verdict on a command that did not succeed. A stop by a signal is no failure. */
export const verdictOf = (cause: Cause.Cause<unknown>): Verdict => {
  // A finalizer can fail only with a defect.
  const [failure] = [...Cause.failures(cause), ...[...Cause.defects(cause)].filter((one) => one instanceof CliError)]
  if (failure !== undefined) return explain(failure)
  return Cause.isInterruptedOnly(cause) ? { text: undefined, exitCode: 0 } : { text: Cause.pretty(cause), exitCode: 1 }
}

/** What a job that has ended says of its endpoints. */
export type Outcome = Pick<Summary, "omissions" | "unanswered">

/** Cross-checks pass only if every endpoint answered for every block, and none left anything out. */
export const judge = (summaries: ReadonlyArray<Outcome>): Either.Either<void, CliError> => {
  const omissions = summaries
    .flatMap((summary) => Object.entries(summary.omissions))
    .map(([name, logs]) => `${name} left out ${counted(logs, "log")}.`)
  const gaps = [...new Set(summaries.flatMap((summary) => summary.unanswered))].map(
    (name) => `${name} did not answer for some blocks, so the cross-check is incomplete. Mend it or leave it out.`,
  )
  return omissions.length + gaps.length === 0
    ? Either.void
    : Either.left(new CliError({ message: [...omissions, ...gaps].join(" "), exitCode: omissions.length > 0 ? 1 : 3 }))
}
