/** Reads where an endpoint is. No refusal quotes the URL or a header's value, as either may hold a key. */

import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { type Checked, refuse } from "../shared/options.js"
import { percentDecoded } from "../shared/urls.js"
import * as Secrets from "./secrets.js"
import type { Transport } from "./transport/socket.js"

/** Text that may hold a key. */
export type Secret = string | Redacted.Redacted<string>

/** A URL without its userinfo, and the headers to send there. */
export interface Remote {
  readonly url: URL
  readonly headers: Readonly<Record<string, string>>
}

/** How to reach a node. */
export type Target =
  | ({ readonly kind: "http" | "ws" } & Remote)
  | { readonly kind: "ipc"; readonly path: string }
  | { readonly kind: "custom"; readonly transport: Transport }

/** A target, a name for it that holds no key, and the keys that it does hold. */
export interface Address {
  readonly target: Target
  readonly label: string
  readonly secrets: ReadonlyArray<string>
}

const IPC_PATH = /^(\.{0,2}\/|\\\\[.?]\\pipe\\)|^[^:]*\.(ipc|sock)$/i
const FORMS = "Write a URL that starts with ws://, wss://, http:// or https://, or the path of an IPC socket."

const reveal = (secret: Secret): string | undefined => {
  const value: unknown = Redacted.isRedacted(secret) ? Redacted.value(secret) : secret
  return typeof value === "string" ? value.trim() : undefined
}

const readHeaders = (option: string, input: Readonly<Record<string, Secret>>): Checked<Record<string, string>> => {
  // A Headers or a Map has no entries of its own, and would leave every header out in silence.
  if (typeof input !== "object" || Symbol.iterator in input) {
    return refuse(option, 'it must be a plain object, like { "x-api-key": key }.')
  }
  const headers: Record<string, string> = {}
  for (const [name, secret] of Object.entries(input)) {
    const value = reveal(secret)
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name))
      return refuse(option, "a header's name has a space or a mark like : in it.")
    if (value === undefined || /[^\t\x20-\x7e]/.test(value)) {
      return refuse(`${option}.${name}`, "the value is not one line of ASCII text.")
    }
    headers[name.toLowerCase()] = value
  }
  return Either.right(headers)
}

/** The address of a user's own transport. */
export const custom = (option: string, transport: Transport): Checked<Address> =>
  typeof transport?.open === "function"
    ? Either.right({ target: { kind: "custom", transport }, label: "custom", secrets: [] })
    : refuse(option, "it is no RpcPool.Transport, as it has no `open`. In place of a transport of viem, give its URL.")

/** Reads a URL or an IPC path. Userinfo becomes a basic Authorization header. */
export const read = (option: string, input: Secret, extra: Readonly<Record<string, Secret>>): Checked<Address> => {
  const text = reveal(input)
  if (!text) return refuse(option, `it has no URL as text. ${FORMS}`)
  if (/^ipc:\/\/./i.test(text) || IPC_PATH.test(text)) {
    return Either.right({ target: { kind: "ipc", path: text.replace(/^ipc:\/\//i, "") }, label: "ipc", secrets: [] })
  }
  if (!/^(ws|http)s?:\/\/\S+$/i.test(text) || !URL.canParse(text)) {
    return refuse(option, `the URL is not valid (it is not shown, as it may hold a key). ${FORMS}`)
  }
  return Either.map(readHeaders(`${option}.headers`, extra), (headers): Address => {
    const url = new URL(text)
    const inUrl = Secrets.ofUrl(url)
    if (url.username || url.password) {
      const login = [url.username, url.password].map(percentDecoded).join(":")
      headers.authorization ??= `Basic ${Buffer.from(login).toString("base64")}`
    }
    Object.assign(url, { username: "", password: "", hash: "" })
    return {
      target: { kind: url.protocol.startsWith("ws") ? "ws" : "http", url, headers },
      label:
        url.host
          .replace(/[^\w.:-]/g, "")
          .replace(/^\W+/, "")
          .slice(0, 90) || "node",
      secrets: [...inUrl, ...Object.values(headers).flatMap(Secrets.ofHeader)],
    }
  })
}
