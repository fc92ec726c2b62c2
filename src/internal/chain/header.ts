/** Block headers, and the calls that fetch them. */

import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { RpcError } from "../rpc/error.js"
import type { Endpoint } from "../rpc/types.js"
import { type Hex, readHeaderFields, readSeconds, toQuantity } from "../shared/hex.js"

/** A block by its height and hash. */
export interface BlockPointer {
  readonly number: number
  readonly hash: Hex
}

/** What the runtime needs of a block. Its hash is taken as given: on some chains it is not the hash of the header. */
export interface Header extends BlockPointer {
  readonly parentHash: Hex
  /** Seconds since 1970, or 0 if the node gave none that can be read. Following the chain does not need it. */
  readonly timestamp: number
}

/** Reads a header from a block or a `newHeads` notification. */
export const read = (value: unknown): Either.Either<Header, string> => {
  const { number, hash, parentHash, timestamp = 0 } = readHeaderFields(isRecord(value) ? value : {})
  return number === undefined || hash === undefined || parentHash === undefined
    ? Either.left("a block's number, hash or parentHash is malformed")
    : Either.right({ number, hash, parentHash, timestamp })
}

const readOptional = (value: unknown): Either.Either<Header | undefined, string> =>
  value === null ? Either.right(undefined) : read(value)

/** The failure of a node that lacks a block which it should have. */
export const notAvailable = (endpoint: Endpoint, method: string, detail: string): RpcError =>
  new RpcError({ reason: "block-not-available-yet", method, endpoint: endpoint.name, detail })

/** The block that a tag names, if the node has one. */
export const byTag = (
  endpoint: Endpoint,
  tag: "latest" | "safe" | "finalized" | Hex,
): Effect.Effect<Header | undefined, RpcError> =>
  Effect.map(
    endpoint.call({ method: "eth_getBlockByNumber", params: [tag, false], decode: readOptional }),
    (reply) => reply.value,
  )

/** The block at a height. There is none if the node lags, or if the chain skipped that height, as Filecoin does. */
export const byNumber = (endpoint: Endpoint, number: number): Effect.Effect<Header | undefined, RpcError> =>
  byTag(endpoint, toQuantity(number)).pipe(
    Effect.map((header) => (header?.number === number ? header : undefined)),
    Effect.catchIf(
      (error) => error.reason === "block-not-available-yet" || /null round/i.test(error.detail),
      () => Effect.succeed(undefined),
    ),
  )

/** The time of a block. A node that gives none is at fault. */
export const timeAt = (endpoint: Endpoint, hash: Hex): Effect.Effect<number, RpcError> => {
  const method = "eth_getBlockByHash"
  const decode = (block: unknown): Either.Either<number | null, string> =>
    block === null
      ? Either.right(null)
      : Either.fromNullable(
          readSeconds((block as Partial<Header> | undefined)?.timestamp),
          () => "a block's timestamp is malformed",
        )
  return Effect.flatMap(endpoint.call({ method, params: [hash, false], decode }), ({ value }) =>
    value === null ? notAvailable(endpoint, method, "the result is null") : Effect.succeed(value),
  )
}

/** The parent of a block. */
export const parentOf = (endpoint: Endpoint, child: Header): Effect.Effect<Header, RpcError> =>
  Effect.flatMap(
    endpoint.call({ method: "eth_getBlockByHash", params: [child.parentHash, false], decode: readOptional }),
    ({ value }) =>
      value?.hash === child.parentHash && value.number < child.number
        ? Effect.succeed(value)
        : Effect.fail(notAvailable(endpoint, "eth_getBlockByHash", `it lacks the parent of block ${child.number}`)),
  )

const MAX_SKIPPED_HEIGHTS = 32

/**
 * The newest block at or below a height on the node's own branch. A missing block is approached from above, by parent
 * hashes, because stepping down could not tell a skipped height from a lagging backend.
 */
export const atOrBelow = (endpoint: Endpoint, height: number): Effect.Effect<Header, RpcError> =>
  Effect.gen(function* () {
    for (let number = height; number <= height + MAX_SKIPPED_HEIGHTS; number++) {
      let header = yield* byNumber(endpoint, number)
      if (header === undefined) continue
      while (header.number > height) header = yield* parentOf(endpoint, header)
      return header
    }
    return yield* notAvailable(endpoint, "eth_getBlockByNumber", `it lacks block ${height}`)
  })

/** A height as users get it. One that is unknown or unbounded is undefined. */
export const big = (height: number | undefined): bigint | undefined =>
  height !== undefined && Number.isFinite(height) ? BigInt(height) : undefined
