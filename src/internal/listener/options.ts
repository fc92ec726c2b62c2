/** The options that listeners, replayers, cross-checkers and event signals share: their types, names and check. */
import type { DurationInput } from "effect/Duration"
import * as Either from "effect/Either"
import type * as Types from "effect/Types"
import type { ChainEvent } from "../abi/event.js"
import { SELECTION, type SelectOptions } from "../abi/selection.js"
import type { AbiInput, FilterOptions as EventFilter, EventOf } from "../abi/types.js"
import { type BlockRef, type Bound, bound } from "../chain/bounds.js"
import type { Service } from "../chain/coordinator/guide.js"
import * as Registry from "../chain/coordinator/registry.js"
import type { Extra } from "../chain/extras.js"
import * as Options from "../shared/options.js"
import type { AnyHandlers, Callback, HandlerOptions } from "../sinks/handlers.js"
import * as CrossCheck from "../sources/logs/crossCheck.js"
import * as Routes from "../sources/logs/routes.js"
import type * as LogSource from "../sources/logs/source.js"

/** The events that a filter selects. They take no part in inferring it. */
export type Selected<Abi extends AbiInput | undefined, Name extends string> = Types.NoInfer<EventOf<Abi, Name>>

/** Which logs to read. */
export interface FilterOptions<Abi extends AbiInput | undefined, Name extends string> extends EventFilter<Abi, Name> {
  /** One contract or several. Default: any. */
  readonly address?: string | ReadonlyArray<string> | undefined
  /** Also follows the contracts that another event announces, each from the block of its announcement. */
  readonly factory?: Routes.Factory | undefined
  /** Fields of the event that cost calls. Each is fetched once per block. */
  readonly include?: ReadonlyArray<Extra> | undefined
}

/** The names of `FilterOptions`. */
export const FILTER: Options.Names<FilterOptions<undefined, string>> = {
  ...SELECTION,
  address: true,
  factory: true,
  include: true,
}

/** Which events to read, from which blocks, and when. */
export interface SourceOptions<Abi extends AbiInput | undefined, Name extends string, R = never>
  extends FilterOptions<Abi, Name>,
    Registry.CoordinationOptions {
  /** The first block. It counts only while there is no checkpoint. */
  readonly fromBlock?: BlockRef | undefined
  /** The last block. */
  readonly toBlock?: BlockRef | undefined
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?:
    | boolean
    | (CrossCheck.CrosscheckOptions & {
        /** Is told of each find, before the handler gets it. */
        readonly onMissingLog?: Callback<Selected<Abi, Name>, R> | undefined
      })
    | undefined
}

/** The names of `SourceOptions`. */
export const SOURCE: Options.Names<SourceOptions<undefined, string>> = {
  ...FILTER,
  ...Registry.COORDINATION,
  fromBlock: true,
  toBlock: true,
  crosscheck: true,
}

/** What a stream does with logs that do not decode. */
export type UndecodableOptions<R> = Pick<HandlerOptions<ChainEvent, never, never, R>, "onUndecodable">

/** Everything that says what to read, with its event types erased, before it is checked. */
export interface Input
  extends SelectOptions,
    Omit<SourceOptions<undefined, string>, keyof SelectOptions | "crosscheck"> {
  /** Without a name, nothing is stored, and the Store is not needed. */
  readonly name?: string | undefined
  readonly fromBlock: BlockRef
  readonly eager?: boolean | undefined
  readonly crosscheck?: boolean | CrossCheck.CrosscheckOptions | undefined
  readonly chunkSize?: number | undefined
  readonly chunkSleep?: DurationInput | undefined
  readonly giveUpAfter?: DurationInput | undefined
}

/** An `Input` with its handlers. */
export type Erased = Input & AnyHandlers

/**
 * Refuses options that are not among `names`, and erases the types of the rest. The event types were inferred from the
 * ABI that the decoder will use, and the handlers' requirements are in the caller's signature, whose context the
 * children inherit.
 */
export const erased = (
  options: object,
  names: Readonly<Record<string, true>>,
  fromBlock: BlockRef,
): Options.Checked<Erased> =>
  Either.map(Options.known(options, names), () => {
    const input = options as Partial<Erased>
    return { ...input, fromBlock: input.fromBlock ?? fromBlock }
  })

/** What reads logs. A "crosschecker" reads all its blocks from every endpoint, and the others from one. */
export type Kind = "listener" | "replayer" | "crosschecker"

/** A checked `Input`. */
export interface Settings extends LogSource.Settings {
  readonly coordination: Service
  readonly fromBlock: Bound
  readonly toBlock: Bound | undefined
  readonly giveUpMillis: number
}

/** Checks every option, and how they go together. */
export const check = (kind: Kind, input: Input & { readonly name: string }): Options.Checked<Settings> =>
  Either.gen(function* () {
    const checksFirst = kind === "crosschecker"
    const crosscheck = input.crosscheck === true ? {} : input.crosscheck || undefined
    if (!checksFirst) yield* Options.known(crosscheck, { ...CrossCheck.NAMES, onMissingLog: true }, "crosscheck")
    const checked = yield* Either.all({
      name: Options.name("name", input.name),
      crosscheck: Options.optional(checksFirst ? "" : "crosscheck.", crosscheck, CrossCheck.check),
      coordination: Registry.check(input),
      route: Routes.check(input),
      include: Either.all(
        (input.include ?? []).map((one) => Options.oneOf("include", one, ["blockTimestamp", "transaction", "receipt"])),
      ),
      fromBlock: bound("fromBlock", input.fromBlock),
      toBlock: Options.optional("toBlock", input.toBlock, bound),
      chunkSize: Options.optional("chunkSize", input.chunkSize, (option, value) => Options.integer(option, value, 1)),
      chunkSleepMillis: Options.millis("chunkSleep", input.chunkSleep ?? 0),
      giveUpMillis: Options.millis("giveUpAfter", input.giveUpAfter ?? Number.POSITIVE_INFINITY, 1),
    })
    const { fromBlock, toBlock, coordination } = checked
    if (typeof fromBlock === "number" && typeof toBlock === "number" && toBlock < fromBlock) {
      return yield* Options.refuse("toBlock", `${toBlock} is below fromBlock, ${fromBlock}. Swap them.`)
    }
    if (input.eager && (coordination.margin !== 0 || coordination.waitsFor.length > 0)) {
      return yield* Options.refuse(
        "eager",
        "it delivers at once, so it cannot go with finalityMargin or waitsFor. Drop one.",
      )
    }
    return { ...checked, checksFirst, eager: input.eager === true }
  })

/** What is allowed in a filter and is seldom meant, a sentence each. */
export const warningsOf = ({ name, route: { selection, factory } }: Settings): ReadonlyArray<string> =>
  [...selection.warnings, ...(factory?.selection.warnings ?? [])].map((warning) => `"${name}": ${warning}`)
