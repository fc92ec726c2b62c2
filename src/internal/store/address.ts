/** The URL of a database server. It may hold a password, so no refusal quotes it. */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Check from "../shared/options.js"

/** A checked URL. */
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
export const check = (input: string | Redacted.Redacted, schemes: ReadonlyArray<string>): Check.Checked<Address> => {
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
