/** The verdict on a cross-check. Pure. */
import * as Either from "effect/Either"
import type { Summary } from "../internal/listener/crossChecker.js"
import { counted } from "../internal/shared/words.js"
import { CliError } from "./error.js"

/** Cross-checks pass only if every endpoint answered for every block, and none left anything out. */
export const judge = (
  summaries: ReadonlyArray<Pick<Summary, "omissions" | "unanswered">>,
): Either.Either<void, CliError> => {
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
