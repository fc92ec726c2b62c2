/** One network as users see it. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { PublicClient } from "viem"
import type { NoUsableEndpointError } from "../rpc/error.js"
import type { EndpointStatus } from "../rpc/types.js"
import type { Hex } from "../shared/hex.js"
import type { Runtime } from "./runtime.js"

/** The newest block of the believed branch. */
export interface Head {
  readonly number: bigint
  readonly hash: Hex
  readonly parentHash: Hex
  /** Seconds since 1970. If the node gave none that can be read, it is the time of the nearest block before. */
  readonly timestamp: bigint
}

/** A switch to another branch. */
export interface Reorg {
  /** The last block that both branches share. Undefined if it is older than every header that was held. */
  readonly forkBlock: bigint | undefined
  readonly oldHead: bigint
  /** The first head that was seen on the new branch. */
  readonly newHead: bigint
  /** When it was noticed, in milliseconds since 1970. */
  readonly at: number
}

/** A chain at a glance. What is not known yet is undefined. */
export interface Status {
  readonly _tag: "Chain"
  /** Its name in the supervision tree. */
  readonly name: string
  readonly chainId: number | undefined
  readonly head: Head | undefined
  readonly safe: bigint | undefined
  readonly finalized: bigint | undefined
  readonly endpoints: ReadonlyArray<EndpointStatus>
  /** The latest 20, oldest first. */
  readonly reorgs: ReadonlyArray<Reorg>
}

/** Marks a chain that `Chain.layer` made. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Chain")

/** One network. For tests, `TestChain` makes one. */
export interface Service {
  readonly [TypeId]: typeof TypeId
  /** The stated chain id, or else the endpoints', once one has answered. */
  readonly chainId: Effect.Effect<number, NoUsableEndpointError>
  /** The head, once one is known. */
  readonly head: Effect.Effect<Head>
  /** The head, and each new one. A slow reader skips to the newest. */
  readonly heads: Stream.Stream<Head>
  /** Reorgs from now on. */
  readonly reorgs: Stream.Stream<Reorg>
  readonly status: Effect.Effect<Status>
  /** A viem public client whose calls go through the pool, with its failover and limits. */
  readonly client: Effect.Effect<PublicClient>
  /** @internal */
  readonly runtime: Runtime
}

/** The network that listeners, replayers and contracts work on. */
export class Chain extends Context.Tag("chainwarden/Chain")<Chain, Service>() {}
