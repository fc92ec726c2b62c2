/** Keeping keys out of text that others will read. */

/** A password may hold spaces and quotes, so userinfo with a colon runs to the last @ before the next URL. */
const URL_PARTS =
  /\b(?!file:)([a-z][a-z0-9+]{0,15}:\/\/)(?:[^\s:/]*:(?:(?!:\/\/).)*@|\S*@)?((?:\[[\da-f:]+\]|[\w.-]*)(?::\d+\b)?)([^\s"]*)/gi

/**
 * Text with each URL cut down to its host. The pool hides the keys that it knows, but a handler's own client may quote
 * a URL with its key, or a database's with its password.
 */
export const withoutKeys = (text: string): string =>
  text.replace(URL_PARTS, (_, scheme, host, rest) => `${scheme}${host}${/^\/?[.,:;)']*$/.test(rest) ? rest : "/…"}`)

/** Undoes percent-encoding, where it is well formed. */
export const percentDecoded = (text: string): string => {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}
