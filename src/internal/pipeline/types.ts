/**
 * The two seams of the pipeline. A data source says what to read from the chain, and a sink receives it. Order,
 * the duplicate check, retraction and checkpoints lie between them, and work for any item that belongs to a block.
 */
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Schema from "effect/Schema"
import type { Range } from "../chain/fetch/rangeSizing.js"
import type { Item, RangeReader } from "../chain/fetch/reader.js"
import type { Hex } from "../shared/hex.js"
import type * as Watch from "../shared/watch.js"
import type { JobChange, StoreError } from "../store/service.js"
import type { HandlerError, SyncError } from "./error.js"

export type { Item }

/** How an item arrived: in order, by a push ahead of the order, or by a cross-check behind it. */
export type Via = "sync" | "eager" | "crosscheck"

/** An address that was added while the pipeline ran, and counts from a block on. */
export interface Followed extends Item {
  readonly address: Hex
  /** Set if the factory announced it, and not if a handler added it. */
  readonly announced?: true | undefined
}

/** What `decode` gives for an item that matches the filter and cannot be decoded. */
export class Undecodable<E> {
  constructor(
    /** The event without what could not be decoded. */
    readonly event: E,
    readonly problem: string,
  ) {}
}

/** How delivered items are kept in the journal. */
export type Storage<I> =
  /** One row for each item. Its key is `prefix` and the id, and its JSON has the item in `field`. */
  | { readonly prefix: string; readonly field: string; readonly schema: Schema.Schema<I> }
  /** Each item is a whole block, so the journal's row for that block is all that is stored. */
  | { readonly ofBlock: (block: Item) => I }

/** What a data source may read of the running pipeline. Its values change as the pipeline goes on. */
export interface Snapshot<I = Item> {
  readonly chainId: number
  /** The first and the last wanted block. The last may be Infinity. */
  readonly start: number
  readonly end: number
  readonly followed: ReadonlyMap<Hex, Followed>
  /** The last block that is done. */
  readonly height: () => number
  /** The items of some blocks that are in the journal. */
  readonly delivered: (range: Range) => Effect.Effect<ReadonlyArray<I>, StoreError | SyncError>
  /** Notified when the height, or the inbox's `checkedThrough`, may have changed. */
  readonly changes: Watch.Watch
}

/** How a side input hands items to the processor. */
export interface Inlet<I> {
  /** Offers an item that a node has pushed. It may be dropped, as the ordered fetch brings it too. */
  readonly push: (item: I) => void
  /** Says that a node has taken back an item that it pushed. */
  readonly withdraw: (item: I) => void
  /** The height up to which every block has been cross-checked. */
  readonly checkedThrough: () => number
  /** Gives the items that a cross-check found missing in the next blocks after `checkedThrough`. */
  readonly checked: (range: Range, missing: ReadonlyArray<I>) => void
  /** Runs an effect, and starts it anew whenever the pipeline goes back to its checkpoint, as after a reorg. */
  readonly restartOnReset: <X>(effect: Effect.Effect<never, X>) => Effect.Effect<never, X>
}

/** A fiber that finds items beside the ordered fetch. It runs as a child of this name. */
export interface SideInput<I> {
  readonly name: string
  readonly run: (snapshot: Snapshot<I>, inlet: Inlet<I>) => Effect.Effect<never, StoreError | SyncError>
}

/** What a pipeline reads: items of type `I`, which reach the sink as events of type `E`. */
export interface DataSource<I extends Item = Item, E = unknown> {
  /** What messages call one item, such as "event". */
  readonly noun: string
  /** Changes with the choice of items, so that a change between runs is noticed. */
  readonly fingerprint: string
  /** Tells an item from all others. It must begin with the item's block hash. */
  readonly id: (item: I) => string
  /** Chain order. */
  readonly compare: (a: I, b: I) => number
  /** Items in chain order, each once. */
  readonly ordered: (items: ReadonlyArray<I>) => ReadonlyArray<I>
  readonly storage: Storage<I>
  /** Reads all wanted items, and may give others. With `only`, it reads the factory's, or those of some addresses. */
  readonly reader: (snapshot: Snapshot<I>, only?: "announcements" | ReadonlyArray<Hex>) => RangeReader<I>
  readonly wants: (item: I, followed: ReadonlyMap<Hex, Followed>) => boolean
  readonly decode: (item: I, chainId: number, via: Via) => E | Undecodable<E>
  /** For nodes that give two items one id: the item at an index, changed if its id belongs to another. */
  readonly disambiguate?: (
    items: ReadonlyArray<I>,
    at: number,
    wants: (item: I) => boolean,
    delivered: ReadonlyMap<string, { readonly item: I }> | undefined,
  ) => I
  /** Fetches the fields of an event that cost calls, and may add to the item what a retraction should keep. */
  readonly enrich?: ((item: I) => Effect.Effect<{ readonly item: I; readonly extras: Partial<E> }>) | undefined
  /** Whether following this address would bring items that the filter does not already. */
  readonly canFollow?: (address: Hex) => boolean
  /** Items that announce addresses to follow. */
  readonly factory?:
    | {
        readonly fingerprint: string
        /** Where announcements begin, if that is before the first wanted block. */
        readonly fromBlock: number | undefined
        readonly announced: (item: I) => ReadonlyArray<Hex>
      }
    | undefined
  /** Whether a block stays in the journal until it has been cross-checked. */
  readonly isCrossChecked?: boolean
  /** How the items of its reader count as having arrived. Default "sync". */
  readonly via?: Via
  /** Has the fetcher wait for so many new blocks, for at most so long, before it reads. */
  readonly batching?: { readonly blocks: number; readonly millis: number } | undefined
  readonly sideInputs?: ReadonlyArray<SideInput<I>>
}

/** What a call of the sink can add to the commit that covers it. If the call fails, it is dropped. */
export interface Staging {
  readonly jobs: (changes: ReadonlyArray<JobChange>) => void
  /** Follows an address from the block of `since`, or else of the item in hand. */
  readonly follow: (address: Hex, since: Item | undefined) => void
}

/** What happens when a handler fails or throws. */
export type OnError = "retry" | "park" | "skip" | "fail"

type Call<A> = (value: A, staging: Staging) => Effect.Effect<unknown, unknown>

/** What receives a pipeline's events. Its effects run with the context in which the pipeline was started. */
export interface Sink<E> {
  /**
   * How its effects relate to the checkpoint. "external" ones may outlive a crash that loses the checkpoint, so events
   * are journalled beforehand. "staged" ones count only once it is written; "transactional" ones share its transaction.
   */
  readonly commit: "external" | "staged" | "transactional"
  readonly onError: OnError
  /** The most events in one call of `handle`. */
  readonly batchSize: number
  readonly handle: Call<ReadonlyArray<E>>
  /** The most events in one call of `retract`. Default 1. */
  readonly retractBatchSize?: number | undefined
  /** Gets events newest first. */
  readonly retract: Call<ReadonlyArray<E>>
  /** Without it, an item that does not decode is handled and retracted like any other. */
  readonly undecodable?: Call<Undecodable<E>> | undefined
  /** Whether `retract` needs only an event's id, and so can take one that no longer decodes. */
  readonly retractsById?: boolean | undefined
  /** More services for its effects. They are made once for many calls. */
  readonly services?: ((staging: Staging) => Context.Context<never>) | undefined
  /** Needed for "park": the change that stores a failed event, and the one that withdraws it by its id. */
  readonly deadLetters?:
    | {
        readonly park: (event: E, error: HandlerError) => Effect.Effect<JobChange>
        readonly unpark: (id: string) => JobChange
      }
    | undefined
  /** State that is stored with each checkpoint. `restore` gets the stored value whenever the checkpoint is loaded. */
  readonly state?:
    | {
        readonly restore: (stored: string | undefined) => Effect.Effect<void, HandlerError>
        readonly current: () => string
      }
    | undefined
  /** Says of an event that it is not for `handle`. It is journalled all the same, and never retracted. */
  readonly ignores?: ((event: E) => Effect.Effect<boolean, StoreError>) | undefined
  /** Is awaited before each run of calls. No event is in hand meanwhile, so a stop does not wait for it. */
  readonly ready?: Effect.Effect<void> | undefined
  /** Runs after each commit of deliveries, with the height up to which events can no longer be retracted. */
  readonly committed?: ((prunedHeight: number) => Effect.Effect<void>) | undefined
  /** How long a stop waits for the event in hand. */
  readonly graceMillis: number
}
