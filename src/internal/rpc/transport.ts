/** A two-way channel of JSON-RPC text: what WebSocket, IPC and in-memory endpoints have in common. */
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
