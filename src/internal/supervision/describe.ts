/** Errors as text for logs, pages and dead letters. */

import * as Cause from "effect/Cause"
import * as Either from "effect/Either"
import * as Inspectable from "effect/Inspectable"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import { withoutKeys } from "../shared/urls.js"

const MAX_TEXT = 2000
const MAX_CAUSES = 8

/** A frame's file, line and column. */
const FRAME = /^ {4}at (?:async )?(?:.* \()?(.+:\d+:\d+)\)?$/
const NOT_THE_USERS = /^node:|[\\/](node_modules|dist[\\/](internal|cli))[\\/]/

const oneLine = (text: string): string =>
  withoutKeys(text.slice(0, MAX_TEXT))
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim() + (text.length > MAX_TEXT ? "…" : "")

/** A cause that is no Error may be a whole request with its headers, so only these fields of it are told. */
const TOLD = ["status", "statusCode", "code", "message", "reason", "error", "body"]

const isPlain = (value: unknown): boolean => typeof value === "string" || typeof value === "number"

const messageOf = (error: unknown): string => {
  if (error instanceof Error) return String(error.message || error.name)
  const parts = Predicate.isRecord(error) ? TOLD.map((field) => error[field]) : [error]
  return parts.filter(isPlain).join(" ")
}

const squashed = (error: unknown): unknown => {
  if (!Cause.isCause(error)) return error
  return Cause.isInterruptedOnly(error) ? "interrupted" : squashed(Cause.squash(error))
}

/** An error and its causes, outermost first. `Effect.tryPromise` wraps a rejection in one that says nothing. */
const chainOf = (error: unknown): ReadonlyArray<unknown> => {
  const chain = [error]
  for (let last = error; last instanceof Error && chain.length <= MAX_CAUSES; last = last.cause) chain.push(last.cause)
  return chain.filter((one, at) => !Cause.isUnknownException(one) || messageOf(chain[at + 1]) === "")
}

const textOf = (error: unknown): string => {
  if (!(error instanceof Error)) return oneLine(Inspectable.toStringUnknown(error, 0))
  const [first, ...causes] = chainOf(error)
  let text = oneLine(messageOf(first))
  // viem's errors sum up their causes, in words of their own.
  for (const cause of Predicate.hasProperty(first, "shortMessage") ? [] : causes) {
    const next = oneLine(messageOf(cause))
    if (text.includes(next) || text.length > MAX_TEXT) break
    text = `${text.replace(/\.$/, "")}: ${next}`
  }
  return text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text
}

/** Any error or Cause, with its causes, as one line of bounded length, with no control characters and no keys in URLs. */
export const describe = (error: unknown): string =>
  Either.getOrElse(
    Either.try(() => textOf(squashed(error))),
    () => "an error whose message cannot be read",
  )

const placeOf = (error: unknown): string | undefined =>
  chainOf(error)
    .map((one) => (one instanceof Error ? String(one.stack).split("\n").slice(-50) : []))
    .reverse()
    .flat()
    .map((line) => FRAME.exec(line.slice(0, 500))?.[1])
    .find((place) => place !== undefined && !NOT_THE_USERS.test(place))

/** `describe` for an error of the user's code, with the line of theirs that it came from, if its stack has one. */
export const locate = (error: unknown): string => {
  const place = Either.getOrUndefined(Either.try(() => placeOf(squashed(error))))
  return place === undefined ? describe(error) : `${describe(error)} (at ${oneLine(place)})`
}

/** What a Schema objects to, on one line, with the path of each field at fault. */
export const describeIssue = (issue: ParseResult.ParseIssue): string =>
  ParseResult.ArrayFormatter.formatIssueSync(issue)
    .map(({ path, message }) => (path.length > 0 ? `${path.map(String).join(".")}: ${message}` : message))
    .join("; ")
