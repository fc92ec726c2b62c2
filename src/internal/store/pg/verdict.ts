/** What Postgres's failures say about a connection. */
import { StoreError } from "../error.js"
import { isTlsRefusal } from "../opening.js"
import * as Dialect from "../sql/dialect.js"

/** The driver's own refusals, which have no SQLSTATE: of TLS, of a login, and of a certificate's file. */
const MISCONFIGURED = /does not support SSL|^SASL:|^(ENOENT|EACCES|EISDIR):/

/** An error of connecting as a StoreError. */
export const classify = (error: unknown): StoreError => {
  const found = Dialect.classify(error)
  return MISCONFIGURED.test(found.detail) || isTlsRefusal(/\((\w+)\)$/.exec(found.detail)?.[1])
    ? new StoreError({ reason: "cannot-open", detail: found.detail })
    : found
}

/** Whether such an error shows that the server is there: it turned the client away, or has no room for it. */
export const isRefusal = ({ reason, detail }: StoreError): boolean =>
  reason !== "unavailable" || detail.endsWith("(53300)")

/** Whether an error comes from a server that takes no writes. */
export const isReadOnly = ({ detail }: StoreError): boolean => detail.endsWith("(25006)")
