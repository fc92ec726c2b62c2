/** What WebSocket, IPC and in-memory endpoints have in common: a two-way channel of text, and why it fails. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** Why a link ended or could not be opened. */
export interface Closed {
  /** The WebSocket close code, where there is one. */
  readonly code?: number | undefined
  readonly detail: string
  /** The HTTP status with which a handshake was refused. */
  readonly httpStatus?: number | undefined
  /** The wait that such a refusal asked for. */
  readonly retryAfterMillis?: number | undefined
}

/** The close code of a link that ended because a message was too large. */
export const TOO_LARGE = 1009

/** One open connection. It ends with the scope that opened it. */
export interface Link {
  /** Sends one message. On a dead link it does nothing. */
  readonly send: (text: string) => void
  /** Completes when the link has ended. */
  readonly closed: Effect.Effect<Closed>
  /** How much has arrived so far. It tells a large message on a slow line from a dead link. */
  readonly bytesRead?: (() => number) | undefined
}

/** A way to open links to one node. */
export interface Transport {
  /** Connects. `receive` gets each whole message, in order. */
  readonly open: (receive: (text: string) => void) => Effect.Effect<Link, Closed, Scope.Scope>
}

const UNTRUSTED = /SELF_SIGNED_CERT|^UNABLE_TO_(VERIFY_LEAF_SIGNATURE|GET_ISSUER_CERT)|^CERT_UNTRUSTED$/
const NOT_TLS = /wrong.version.number|packet.length.too.long|unknown.protocol/i
/** OpenSSL's text is `thread:error:code:library:function:reason:file:line`. */
const OPENSSL_REASON = /:SSL routines:[^:]*:([^:]+)/

/** No host is quoted for a failed look-up or a wrong certificate, as a host may hold a key. */
const BY_CODE: Readonly<Record<string, string>> = {
  CERT_HAS_EXPIRED: "the node's TLS certificate has expired. Renew it, or correct this machine's clock",
  CERT_NOT_YET_VALID: "the node's TLS certificate is not valid yet. Check this machine's clock",
  ERR_TLS_CERT_ALTNAME_INVALID: "the node's TLS certificate is for another host. Put the host that it names in the URL",
  ENOTFOUND: "the host is not in DNS (ENOTFOUND). Check the URL",
  EAI_AGAIN: "DNS did not answer (EAI_AGAIN). Check the network",
}

/** Describes an error of a socket. One that stands for several addresses has only a code. */
export const describeSocketError = ({ message, code = "" }: NodeJS.ErrnoException): string => {
  if (UNTRUSTED.test(code)) {
    return `the node's TLS certificate is not trusted (${code}). If its issuer is your own, start Node with NODE_EXTRA_CA_CERTS set to the issuer's PEM file`
  }
  if (NOT_TLS.test(message))
    return "the port does not speak TLS. Start the URL with http:// or ws://, or correct the port"
  const reason = OPENSSL_REASON.exec(message)?.[1]
  if (reason !== undefined)
    return `TLS failed (${reason}). Check the TLS settings of the node and of any proxy before it`
  return BY_CODE[code] ?? (message || code || "the connection failed")
}
