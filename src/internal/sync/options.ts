/** The typed options that the public modules share, and the one place where their types are erased. */
import * as Either from "effect/Either"
import type * as Types from "effect/Types"
import type { ChainEvent } from "../abi/event.js"
import type { AbiInput, EventOf } from "../abi/types.js"
import type { BlockRef } from "../chain/bounds.js"
import type { CoordinationOptions } from "../chain/coordinator/registry.js"
import { type Checked, known } from "../shared/options.js"
import type { Launch } from "./engine.js"
import type { AnyHandlers, Callback, HandlerOptions } from "./handlers.js"
import type { CrosscheckOptions, FilterOptions } from "./settings.js"

/** The events that a filter selects. They take no part in inferring it. */
export type Selected<Abi extends AbiInput | undefined, Name extends string> = Types.NoInfer<EventOf<Abi, Name>>

/** Which events to read, from which blocks, and when. */
export interface SourceOptions<Abi extends AbiInput | undefined, Name extends string, R = never>
  extends FilterOptions<Abi, Name>,
    CoordinationOptions {
  /** The first block. It counts only while there is no checkpoint. */
  readonly fromBlock?: BlockRef | undefined
  /** The last block. */
  readonly toBlock?: BlockRef | undefined
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?:
    | boolean
    | (CrosscheckOptions & {
        /** Is told of each find, before the handler gets it. */
        readonly onMissingLog?: Callback<Selected<Abi, Name>, R> | undefined
      })
    | undefined
}

/** What a stream does with logs that do not decode. */
export type UndecodableOptions<R> = Pick<HandlerOptions<ChainEvent, never, never, R>, "onUndecodable">

/** Options as the engine takes them. */
export type Erased = Launch["input"] & AnyHandlers

/**
 * Refuses options that are not among `names`, and erases the types of the rest. The event types were inferred from the
 * ABI that the decoder will use, and the handlers' requirements are in the caller's signature, whose context the
 * children inherit.
 */
export const erased = (options: object, names: Readonly<Record<string, true>>, fromBlock: BlockRef): Checked<Erased> =>
  Either.map(known(options, names), () => {
    const input = options as Partial<Erased>
    return { ...input, fromBlock: input.fromBlock ?? fromBlock }
  })
