/** Reading the request of an HTTP signal: who sent it, and what it says. */
import { createHash, timingSafeEqual } from "node:crypto"
import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import type * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { decodeText, parseJson } from "../shared/text.js"
import { describe } from "../supervision/api.js"

/** A request is turned down. */
export class RefusalError extends Data.TaggedError("RefusalError")<{
  readonly status: number
  readonly message: string
  readonly issues?: ReadonlyArray<{ readonly field: string; readonly problem: string }>
  readonly headers?: Readonly<Record<string, string>>
}> {}

const MAX_ISSUES = 10
const MAX_TEXT = 200
/** So much of an oversized body is read and thrown away, since closing the socket under a sender loses the answer. */
const MAX_DISCARDED = 2 ** 20

/** The SHA-256 of some data. */
export const digest = (data: string | Uint8Array): Buffer => createHash("sha256").update(data).digest()

/** Passes a request whose bearer token has this digest. It takes as long for a near miss as for any other. */
export const authorize = (request: HttpServerRequest, token: Buffer): Either.Either<void, RefusalError> =>
  timingSafeEqual(digest(/^bearer +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1] ?? ""), token)
    ? Either.void
    : Either.left(
        new RefusalError({
          status: 401,
          message: "The token is missing or wrong. Send the header Authorization: Bearer <token>.",
          headers: { "www-authenticate": "Bearer" },
        }),
      )

/** The request's Idempotency-Key, if it has one. */
export const idempotencyKey = (request: HttpServerRequest): Either.Either<string | undefined, RefusalError> => {
  const key = request.headers["idempotency-key"]?.replace(/^"(.*)"$/, "$1")
  return key === undefined || /^[\x20-\x7e]{1,255}$/.test(key)
    ? Either.right(key)
    : Either.left(
        new RefusalError({ status: 400, message: "Idempotency-Key must be 1 to 255 printable ASCII characters." }),
      )
}

/** The bytes of the body. No more than the limit is ever held. */
export const bytes = (request: HttpServerRequest, limit: number): Effect.Effect<Uint8Array, RefusalError> =>
  Effect.gen(function* () {
    const tooLarge = (): RefusalError =>
      new RefusalError({ status: 413, message: `The body is larger than ${limit} bytes.` })
    if (Number(request.headers["content-length"]) > limit) return yield* tooLarge()
    const chunks: Array<Uint8Array> = []
    let size = 0
    yield* Stream.runForEachWhile(request.stream, (chunk) =>
      Effect.sync(() => {
        size += chunk.length
        if (size <= limit) chunks.push(chunk)
        return size <= limit + MAX_DISCARDED
      }),
    ).pipe(Effect.mapError(() => new RefusalError({ status: 400, message: "The body could not be read." })))
    return size > limit ? yield* tooLarge() : Buffer.concat(chunks)
  })

const invalid = (issue: ParseResult.ParseIssue): RefusalError => {
  const issues = ParseResult.ArrayFormatter.formatIssueSync(issue)
    .slice(0, MAX_ISSUES)
    .map(({ path, message }) => ({
      field: describe(path.map(String).join(".")).slice(0, MAX_TEXT),
      problem: describe(message).slice(0, MAX_TEXT),
    }))
  const message = issues.map(({ field, problem }) => `${field || "the body"}: ${problem}`).join("; ")
  return new RefusalError({ status: 422, message, issues })
}

/** The payload that a body holds. It stops at the first wrong field, which bounds the work that a bad body can cause. */
export const payload = <A, I, R>(schema: Schema.Schema<A, I, R>, body: Uint8Array): Effect.Effect<A, RefusalError, R> =>
  decodeText(body, { maxBytes: body.length }).pipe(
    Either.flatMap((text) => parseJson(text)),
    Either.mapLeft((problem) => new RefusalError({ status: 400, message: `The body cannot be read: ${problem}` })),
    Effect.flatMap((json) => Effect.mapError(ParseResult.decodeUnknown(schema)(json), invalid)),
  )
