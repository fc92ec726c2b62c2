/** Makes the text of an error fit to be shown to whoever can reach the server. */
import { describe } from "../supervision/api.js"

const URLS = /\b([a-z][a-z\d+.-]{0,20}:\/\/)(?:[^\s/?#]*@)?([^\s/?#"'<>]*)([/?#][^\s"]*)?/gi

/**
 * One line, with every URL cut down to its origin. The pool hides the keys that it knows, but a handler's own client
 * may quote a URL with its key, or a database's with its password.
 */
export const shown = (text: string): string =>
  describe(text)
    .replace(/\p{Cf}/gu, "")
    .replace(URLS, (_, scheme: string, host: string, rest = "") => `${scheme}${host}${rest.length > 1 ? "/…" : rest}`)

/** A count with its noun. */
export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`
