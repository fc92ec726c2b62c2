/** What fetching needs of a kind of item. A cache or a verifier can wrap a reader without knowing that kind. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import type { Hex } from "../../shared/hex.js"
import type { Header } from "../header.js"
import type { LogsUnavailableError } from "./error.js"
import type { Caps, Estimate, Range } from "./rangeSizing.js"

/** Anything that belongs to one block. */
export interface Item {
  readonly blockNumber: number
  readonly blockHash: Hex
}

/** The items of some blocks, in chain order. */
export interface Fetched<I> {
  readonly items: ReadonlyArray<I>
  /** The size of the replies that held them. */
  readonly bytes: number
  /** How many of the followed addresses the query named. Undefined if no address that is added later can be missing. */
  readonly followedCount?: number | undefined
  /** Set once every cross-check endpoint has been asked too: the items that only that brought to light. */
  readonly recovered?: ReadonlySet<I> | undefined
}

/** What one endpoint gave for a range. */
export interface Piece<I> extends Range, Fetched<I> {
  readonly endpoint: Endpoint
}

/** Reads one kind of item. */
export interface RangeReader<I = Item> {
  /** The items of exactly this block, from any endpoint. Without it, blocks near the head are read by range too. */
  readonly block?: ((header: Header) => Effect.Effect<Fetched<I>, LogsUnavailableError>) | undefined
  /** The items of a range from one endpoint. `turn` completes when all earlier ranges have been handed on. */
  readonly range: (
    endpoint: Endpoint,
    range: Range,
    turn: Effect.Effect<unknown>,
  ) => Effect.Effect<Fetched<I>, RpcError>
  /** What is known of an endpoint's limits. Scans update `caps`. It has pruned what lies below `history.floor`. */
  readonly limits: (endpoint: Endpoint) => { caps: Caps; readonly history?: { readonly floor: () => number } }
  /** What scans have learned of the density of items. They update it. */
  readonly density: { estimate: Estimate }
  /** Adds what other endpoints have in the same blocks. It is asked for ranges that `block` will not read. */
  readonly crossCheck?: ((piece: Piece<I>) => Effect.Effect<Fetched<I>>) | undefined
  /** While the scope is open, has other readers' queries by block hash serve this one too. */
  readonly share?: Effect.Effect<void, never, Scope.Scope> | undefined
  /** The endpoints to ask for ranges. Default: all. */
  readonly endpoints?: ReadonlyArray<Endpoint> | undefined
  /** A fixed span of each range, which only a refusal makes smaller. */
  readonly chunkSize?: number | undefined
  /** A rest after each range. With one, ranges are fetched one at a time. */
  readonly sleepMillis?: number | undefined
}
