/** Keeps an endpoint's keys, and a node's control characters, out of everything that is shown. */
import { percentDecoded } from "../shared/urls.js"

/** Makes what a node or the network said safe to show. */
export interface Scrubber {
  /** One short line without secrets. */
  readonly text: (text: string) => string
  /** A copy of JSON data without secrets, cut off below 16 levels. */
  readonly data: (value: unknown) => unknown
}

const MAX_DEPTH = 16
const MAX_LINE = 400
/** A shorter secret, such as the "eth" of a path, is hidden only where it stands as a word of its own. */
const UNMISTAKABLE = 8

/** Every part of a URL that may be a key. */
export const ofUrl = (url: URL): ReadonlyArray<string> => [
  url.username,
  url.password,
  ...url.pathname.split("/"),
  ...url.search.split(/[?&]/).map((pair) => pair.slice(pair.indexOf("=") + 1)),
  ...url.searchParams.values(),
]

/** Every part of a header's value that may be a key. */
export const ofHeader = (value: string): ReadonlyArray<string> => {
  const basic = /^basic\s+(\S+)$/i.exec(value)?.[1]
  const login = basic === undefined ? [] : Buffer.from(basic, "base64").toString().split(":")
  return [value, ...value.split(/[\s;,=]+/), ...login]
}

const spellings = (secret: string): ReadonlyArray<string> => {
  const plain = percentDecoded(secret)
  const encoded = new URLSearchParams({ _: plain }).toString().slice(2)
  return [secret, plain, encoded, JSON.stringify(plain).slice(1, -1), plain.replaceAll("/", "\\/")]
}

const patternOf = (secret: string): string => {
  const literal = secret.replace(/[.*+?^${}()|[\]\\]/g, "\\$&")
  return secret.length >= UNMISTAKABLE ? literal : `(?<![a-z0-9_])${literal}(?![a-z0-9_])`
}

/** A scrubber for these secrets, in any letter case and however they are escaped. */
export const scrubber = (secrets: ReadonlyArray<string>): Scrubber => {
  const known = [...new Set(secrets.flatMap(spellings))].filter((secret) => secret.length > 2)
  const pattern = new RegExp(
    known
      .sort((a, b) => b.length - a.length)
      .map(patternOf)
      .join("|") || "(?!)",
    "gi",
  )
  const hide = (text: string): string => text.replace(pattern, "<redacted>")
  const data = (value: unknown, depth: number): unknown => {
    if (typeof value === "string") return hide(value)
    if (typeof value !== "object" || value === null) return value
    if (depth >= MAX_DEPTH) return null
    if (Array.isArray(value)) return value.map((item) => data(item, depth + 1))
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [hide(key), data(item, depth + 1)]))
  }
  return {
    text: (text) => {
      const line = hide(text)
        .replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]+/gu, " ")
        .trim()
      return line.length > MAX_LINE ? `${line.slice(0, MAX_LINE - 1)}…` : line
    },
    data: (value) => data(value, 0),
  }
}
