/** What the stores on servers have in common when they are opened. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import * as Check from "../shared/options.js"
import * as Retry from "../shared/retry.js"
import { StoreError } from "./error.js"

/** Whether opening a database that holds no store makes one. Commands that only look after a store say no. */
export class MayCreate extends Context.Reference<MayCreate>()("chainwarden/MayCreate", {
  defaultValue: (): boolean => true,
}) {}

/** The failure where there is no store, and none may be made. */
export const absent = (): StoreError =>
  new StoreError({ reason: "cannot-open", detail: "it holds no chainwarden store, and was left untouched" })

/** Repeats a step of opening, with a warning each time, for as long as the database is locked or unreachable. */
export const whileUnavailable = <A, R>(step: Effect.Effect<A, StoreError, R>): Effect.Effect<A, StoreError, R> =>
  step.pipe(
    Effect.tapError((error) => (error.reason === "unavailable" ? Effect.logWarning(error.message) : Effect.void)),
    Effect.retry({ while: (error) => error.reason === "unavailable", schedule: Retry.store }),
  )

/** Acquires a resource. If that fails, what it had acquired is released at once, so that it can be tried again. */
export const releasedOnFailure = <A, E, R>(acquire: Effect.Effect<A, E, R>): Effect.Effect<A, E, R | Scope.Scope> =>
  Effect.flatMap(
    Effect.scopeWith((scope) => Scope.fork(scope, ExecutionStrategy.sequential)),
    (attempt) => Effect.onError(Scope.extend(acquire, attempt), (cause) => Scope.close(attempt, Exit.failCause(cause))),
  )

/** The failure where a store was written by a later version. */
export const newerFormat = (found: number | string, known: number): StoreError =>
  new StoreError({
    reason: "newer-format",
    detail: `it has format ${found}, and this version reads formats up to ${known}`,
  })

/** Says in an error which server it is about. */
export const at =
  (server: string) =>
  ({ reason, detail }: StoreError): StoreError =>
    new StoreError({ reason, detail: `${server}: ${detail}` })

/** A time limit in whole milliseconds, which timers and servers can hold. */
export const checkTimeout = (value: Duration.DurationInput): Check.Checked<number> =>
  Either.map(Check.millis("timeout", value, 100), (millis) => Math.min(Math.ceil(millis), 2 ** 31 - 1))

/** Whether an error code of Node says that the server's certificate is not trusted. */
export const isTlsRefusal = (code: unknown): boolean => /CERT|^UNABLE_TO_VERIFY|^ERR_SSL_WRONG/.test(String(code))

/** The checked URL of a database server. It may hold a password, so no refusal quotes it. */
export interface Address {
  readonly url: Redacted.Redacted
  /** The host and port, which are safe to show. */
  readonly label: string
}

const ESCAPING = "In a password, write @ as %40, / as %2F, ? as %3F, # as %23 and % as %25."

const parse = (text: string): URL => {
  // A URL that names a Unix socket in its query may have a user and no host.
  const url = new URL(text.replace(/^(\w+:\/\/[^/]*@)\//, "$1localhost/"))
  decodeURIComponent(url.username + url.password)
  return url
}

/** Whether a mark in a password has ended the host early, so that the password would be taken for a host or a path. */
const isTorn = (url: URL): boolean =>
  url.hash !== "" || url.pathname.includes("@") || [...url.searchParams.keys()].some((key) => key.includes("@"))

/** Checks a URL of one of `schemes`. Spaces are escaped, since at one Postgres's driver escapes the escapes too. */
export const checkAddress = (
  input: string | Redacted.Redacted,
  schemes: ReadonlyArray<string>,
): Check.Checked<Address> => {
  const value = Redacted.isRedacted(input) ? Redacted.value(input) : input
  const text = typeof value === "string" ? value.trim().replace(/^\w+:/, (scheme) => scheme.toLowerCase()) : ""
  const example = `Write it like ${schemes[0]}://user:password@host:port/database.`
  if (!schemes.some((scheme) => text.startsWith(`${scheme}://`))) {
    return Check.refuse("url", `it does not start with ${schemes.map((one) => `${one}://`).join(" or ")}. ${example}`)
  }
  const url = Either.getOrUndefined(Either.try(() => parse(text)))
  return url === undefined || isTorn(url)
    ? Check.refuse("url", `it is not a well-formed URL. ${example} ${ESCAPING}`)
    : Either.right({ url: Redacted.make(text.replaceAll(" ", "%20")), label: url.host || "localhost" })
}
