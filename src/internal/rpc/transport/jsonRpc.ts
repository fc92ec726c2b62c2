/** JSON-RPC messages: how calls are written and replies are read, whatever transport carries them. */
import { isAscii } from "node:buffer"
import type * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { classify, type Fault } from "../classify.js"
import type { Reply } from "../types.js"

/** What is sent. */
export interface Request {
  readonly method: string
  readonly params: ReadonlyArray<unknown>
  readonly maxBytes: number
  /** Whether a large reply may be handed back unread. */
  readonly lazy?: boolean | undefined
  /** Runs as the result is read, before any message that follows it. */
  readonly onResult?: ((result: unknown) => void) | undefined
}

/** A reply that has arrived and is not parsed yet. */
type Unread = () => Either.Either<Reply<unknown>, Fault>

/** An open connection to a node. */
export interface Client {
  readonly exchange: (request: Request) => Effect.Effect<Reply<unknown> | Unread, Fault>
  /** When the node last sent a well-formed message. */
  readonly heardAt: () => number
  /** Grows while a message is arriving. */
  readonly bytesRead: () => number
  /** Ends the connection, and fails the calls under way. */
  readonly abort: (fault: (method: string) => Fault) => void
}

/** A JSON object, not yet checked. */
export type Message = Readonly<Record<string, unknown>>

/** Whether sending a call twice does no more than sending it once. The node picks the nonce of those that are not. */
export const isRepeatable = (method: string): boolean => !/_send(Transaction|Calls|UnsignedTransaction)/.test(method)

/** JSON in which a bigint is a quantity. */
export const toJson = (value: unknown): string =>
  JSON.stringify(value, (_key, item) => (typeof item === "bigint" ? `0x${item.toString(16)}` : item))

/** The text of a call. */
export const encode = (id: number, { method, params }: Request): string =>
  toJson({ jsonrpc: "2.0", id, method, params })

/** The text of a message. Replies are nearly always ASCII, which is far quicker to copy than to decode. */
export const textOf = (bytes: Buffer): string => bytes.toString(isAscii(bytes) ? "latin1" : "utf8")

/** The objects in a message, or undefined if it is not JSON. The parser's own error is dropped: it quotes the text. */
export const parse = (text: string): ReadonlyArray<Message> | undefined => {
  try {
    const value: unknown = JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text)
    return (Array.isArray(value) ? value : [value]).filter(isRecord)
  } catch {
    return undefined
  }
}

/** A reply's id as a number. Some gateways send it back as a string. */
export const idOf = ({ id }: Message): number | undefined =>
  typeof id === "number" ? id : typeof id === "string" && id !== "" ? Number(id) : undefined

/** Whether a reply holds an error. */
export const hasError = (message: Message): boolean => message.error !== undefined && message.error !== null

/** A reply that breaks the protocol. */
export const malformed = (detail: string): Fault => ({ reason: "malformed-reply", detail })

/** A reply past the limit on size. */
export const oversized = (maxBytes: number): Fault => ({
  reason: "too-many-results",
  detail: `the reply is larger than ${maxBytes} bytes. Ask for less, or raise maxReplyBytes.`,
})

/**
 * Nethermind can stream a result. When it stops part-way it still closes the JSON, and only `_streamStatus` tells that
 * the result is not whole.
 */
const partial = ({ _streamStatus: status }: Message): Fault | undefined =>
  status === undefined || status === null || /^complete$/i.test(typeof status === "string" ? status : "")
    ? undefined
    : {
        reason: status === "truncated" ? "too-many-results" : "timeout",
        detail: `the node sent only part of the result (_streamStatus ${JSON.stringify(status).slice(0, 40)})`,
      }

/** What a reply says. An error wins over a result. */
export const outcome = (
  method: string,
  message: Message,
  bytes: number,
  httpStatus?: number,
): Either.Either<Reply<unknown>, Fault> => {
  if (hasError(message)) return Either.left(classify(method, message.error, httpStatus))
  const cutShort = partial(message)
  if (cutShort) return Either.left(cutShort)
  return "result" in message
    ? Either.right({ value: message.result, bytes })
    : Either.left(malformed("the reply has neither a result nor an error"))
}

/**
 * A long list is parsed in pieces of this size. One string of several megabytes gets memory pages of its own, and
 * mapping them costs more than parsing the JSON, while a piece fits into pages that the heap has already.
 */
const PIECE_BYTES = 64_000
const [OPEN, CLOSE] = [0x5b, 0x5d]
const ENVELOPE = /^\{(?:"jsonrpc":"2\.0",|"id":\d+,)*"result":\[/

/** Parses the bytes from one position to another as a list, with brackets put over those two for the while. */
const listAt = (bytes: Buffer, from: number, to: number): Array<unknown> => {
  const [first, last] = [bytes[from] as number, bytes[to] as number]
  bytes[from] = OPEN
  bytes[to] = CLOSE
  const text = bytes.toString("latin1", from, to + 1)
  bytes[from] = first
  bytes[to] = last
  return JSON.parse(text)
}

/**
 * A reply whose result is a list of objects, or undefined if it must be parsed whole. A cut that falls inside a string
 * or a nested value leaves a piece that is not JSON, so a wrong cut can never give a wrong result.
 */
export const parseList = (bytes: Buffer): Record<string, unknown> | undefined => {
  const head = ENVELOPE.exec(bytes.toString("latin1", 0, 100))?.[0]
  const end = bytes.lastIndexOf(CLOSE)
  if (head === undefined || end < head.length || !isAscii(bytes)) return undefined
  try {
    const message = JSON.parse(head + bytes.toString("latin1", end))
    for (let from = head.length - 1; from < end; ) {
      const cut = bytes.indexOf("},{", from + PIECE_BYTES) + 1
      const to = cut > 0 && cut < end ? cut : end
      for (const item of listAt(bytes, from, to)) message.result.push(item)
      from = to
    }
    return message
  } catch {
    return undefined
  }
}
