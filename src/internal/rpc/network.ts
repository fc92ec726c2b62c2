/** What a socket's error means, in words that name the cause and the fix. */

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
export const describe = ({ message, code = "" }: NodeJS.ErrnoException): string => {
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
