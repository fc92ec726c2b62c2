/** Keeping keys out of text that others will read. */

const URLS = /\b(?!file:)([a-z][a-z\d+.-]{0,20}:\/\/)(?:[^\s/?#]*@)?([^\s/?#"'<>]*)([/?#][^\s"]*)?/gi

/**
 * Text with every URL cut down to its origin. The pool hides the keys that it knows, but a handler's own client may
 * quote a URL with its key, or a database's with its password.
 */
export const withoutKeys = (text: string): string =>
  text.replace(URLS, (_, scheme: string, host: string, rest = "") => `${scheme}${host}${rest.length > 1 ? "/…" : rest}`)
