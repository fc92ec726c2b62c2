/** A filter as users see it. */
import type { DurationInput } from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Change } from "../../abi/event.js"
import type { AbiInput, ChainEvent, FilterOptions as Selecting } from "../../abi/types.js"
import type { BlockRef } from "../../chain/bounds.js"
import type { LogsUnavailableError } from "../../chain/fetch/error.js"
import type { NoUsableEndpointError, RpcError } from "../../rpc/error.js"
import type { OptionError } from "../../shared/options.js"
import type { ContractError } from "../error.js"

/** The brand of a filter. */
export const TypeId: unique symbol = Symbol.for("chainwarden/Contract/Filter")

/** The values of `FilterOptions` that are left out. */
export const defaults: { readonly giveUpAfter: DurationInput; readonly maxEvents: number } = {
  giveUpAfter: "1 minute",
  maxEvents: 1_000_000,
}

/** Which events are wanted. The ABI and `checksum` are the contract's. */
export interface FilterOptions<abi extends AbiInput = AbiInput, names extends string = string>
  extends Omit<Selecting<abi, names>, "abi" | "checksum"> {
  /** The first block. */
  readonly fromBlock?: BlockRef | undefined
  /** The last block. Without it, `getLogs` ends at the head and a filter never ends. */
  readonly toBlock?: BlockRef | undefined
  /** Takes these events from whatever contract emits them. */
  readonly anyAddress?: boolean | undefined
  /** Takes the logs that match and do not decode. The default warns. */
  readonly onUndecodable?:
    | ((log: ChainEvent<undefined, undefined>, problem: string) => Effect.Effect<unknown>)
    | undefined
  /** Fails a read once no endpoint has served it for this long. A filter's `stream` warns, and goes on. */
  readonly giveUpAfter?: DurationInput | undefined
  /** The most events that `getLogs` holds in memory. Past that it fails. */
  readonly maxEvents?: number | undefined
}

/** How reading events fails. A filter's cursor stays where it was. */
export type FilterFailure = ContractError | LogsUnavailableError | NoUsableEndpointError | RpcError | OptionError

/** A poll that has not moved its filter's cursor yet. */
export interface Poll<Event> {
  readonly changes: ReadonlyArray<Change<Event>>
  /** False if another poll has moved the cursor meanwhile. */
  readonly isCurrent: () => boolean
  /** Tells of the logs that do not decode. */
  readonly report: Effect.Effect<void>
  /** Moves the cursor. */
  readonly commit: () => void
}

/** What it takes to poll a filter together with others. */
export interface Poller<Event> {
  readonly share: Effect.Effect<void, never, Scope.Scope>
  readonly poll: Effect.Effect<Poll<Event>, FilterFailure>
}

/** A cursor over a contract's events. It lives in this process, and the node keeps nothing. */
export interface Filter<Event = ChainEvent> {
  readonly [TypeId]: typeof TypeId
  /** @internal */
  readonly poller: Poller<Event>
  /**
   * What happened since the last poll: events that a reorg removed, newest first, and then new ones in chain order. A
   * long backlog comes in parts of about 10,000.
   */
  readonly changes: Effect.Effect<ReadonlyArray<Change<Event>>, FilterFailure>
  /** Polls at each block, and waits out outages. It ends after `toBlock`, or when the filter is uninstalled. */
  readonly stream: Stream.Stream<Change<Event>, FilterFailure>
  /** Frees the filter. Later polls fail. */
  readonly uninstall: Effect.Effect<void>
}
