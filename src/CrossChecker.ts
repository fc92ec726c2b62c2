/**
 * Reads blocks from every endpoint, and finds the logs that were missed: by an endpoint, or by a listener that is not
 * chainwarden's, such as an existing ethers or viem app. A chainwarden listener uses its `crosscheck` option instead.
 */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { ChainEvent } from "./internal/abi/event.js"
import type { AbiInput, EventName } from "./internal/abi/types.js"
import type { BlockRef } from "./internal/chain/bounds.js"
import type { Chain } from "./internal/chain/service.js"
import * as Checker from "./internal/listener/crossChecker.js"
import { erased, FILTER, type FilterOptions, type Selected } from "./internal/listener/options.js"
import type { Needs, StoreIfNamed } from "./internal/listener/start.js"
import type { Failure } from "./internal/pipeline/error.js"
import * as Check from "./internal/shared/options.js"
import type { Delivery } from "./internal/sinks/handlers.js"
import { type Callback, FAILURE, defaults as handling, type UnparkedOptions } from "./internal/sinks/handlers.js"
import * as Seen from "./internal/sinks/missingLogs.js"
import {
  NAMES as CROSSCHECK,
  type CrosscheckOptions,
  defaults as crosscheckDefaults,
} from "./internal/sources/logs/crossCheck.js"
import { Store, type StoreError } from "./internal/store/service.js"
import type { Shutdown, Supervision } from "./internal/supervision/api.js"

export type { Summary } from "./internal/listener/crossChecker.js"
export type { Failure } from "./internal/pipeline/error.js"
export type { SeenLog } from "./internal/sinks/missingLogs.js"

/** What to check, and what to do with a find. */
export interface Options<
  Abi extends AbiInput | undefined,
  Name extends string,
  Key extends string | undefined = string | undefined,
  R1 = never,
  R2 = never,
> extends FilterOptions<Abi, Name>,
    CrosscheckOptions,
    Omit<UnparkedOptions<Selected<Abi, Name>, never, R2, R2>, "handler" | "batchHandler" | "batchSize"> {
  /** With a name, its progress is kept in the Store, and logs passed to `saw` under that name count as seen. */
  readonly name?: Key
  /** Logs that are known already. */
  readonly seen?: Iterable<Seen.SeenLog> | undefined
  /** Gets each canonical log that was not seen, in order and once. Default: warns. */
  readonly onMissingLog?: Callback<Selected<Abi, Name>, R1> | undefined
  /** Is told of each log that an endpoint left out and another gave. */
  readonly onOmission?: ((endpoint: string, event: ChainEvent) => Effect.Effect<void>) | undefined
  /** Fails with a SyncError once no endpoint has served it for this long. Default: it waits for ever. */
  readonly giveUpAfter?: DurationInput | undefined
}

/** The values of options that are left out. */
export const defaults: {
  readonly batchBlocks: number
  readonly delayBlocks: number
  readonly pollInterval: DurationInput
  readonly batchSleep: DurationInput
  readonly onError: "retry"
  readonly shutdown: Shutdown
} = { ...crosscheckDefaults, onError: handling.onError, shutdown: handling.shutdown }

/** A cross-check of the blocks that `Bounds` describes, run to its end. */
type Run<Bounds> = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R1 = never,
  R2 = never,
>(
  options: Options<Abi, Name, Key, R1, R2> & Bounds,
) => Effect.Effect<Checker.Summary, Failure, Chain | Supervision | Exclude<R1 | R2, Delivery> | StoreIfNamed<Key>>

const NAMES: Check.Names<Options<undefined, string>> = {
  ...FILTER,
  ...CROSSCHECK,
  ...FAILURE,
  name: true,
  seen: true,
  onMissingLog: true,
  onOmission: true,
  onRetract: true,
  onUndecodable: true,
  transactional: true,
  giveUpAfter: true,
}
const RANGE_NAMES = { ...NAMES, fromBlock: true, toBlock: true } as const

const run = (input: Checker.Input): Effect.Effect<Checker.Summary, Failure, Needs> =>
  Effect.scoped(Effect.flatten(Checker.start({ ...input, toBlock: input.toBlock ?? "latest" }, "caller")))

/**
 * Checks the blocks from one to another.
 *
 * @example
 * ```ts
 * import { CrossChecker } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const abi = ["event Paid(address indexed to, uint256 amount)"] as const
 * const check = CrossChecker.range({ abi, fromBlock: 100, toBlock: 200, onMissingLog: ({ id }) => Effect.log(id) })
 * ```
 */
export const range: Run<{ readonly fromBlock: BlockRef; readonly toBlock: BlockRef }> = (options) =>
  Effect.flatMap(erased(options, RANGE_NAMES, "latest"), run)

/** Checks from a block up to the present head, less `delayBlocks`. */
export const from: Run<{ readonly fromBlock: BlockRef }> = (options) =>
  Effect.flatMap(erased(options, { ...NAMES, fromBlock: true }, "latest"), run)

/** Checks the last `blocks` blocks before the present head, less `delayBlocks`. */
export const retro: Run<{ readonly blocks: number | bigint }> = (options) =>
  Effect.gen(function* () {
    const blocks = yield* Check.integer("blocks", options.blocks, 1)
    const delay = yield* Check.integer("delayBlocks", options.delayBlocks ?? defaults.delayBlocks)
    return yield* run(yield* erased(options, { ...NAMES, blocks: true }, { beforeHead: blocks - 1 + delay }))
  })

/**
 * A supervised cross-checker. With neither bound it follows the head (realtime). With `toBlock` it checks a range and
 * ends (catch-up). With `fromBlock` alone it catches up and then follows the head (mixed).
 */
export const layer = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  R1 = never,
  R2 = never,
>(
  options: Options<Abi, Name, string, R1, R2> & {
    readonly name: string
    readonly fromBlock?: BlockRef | undefined
    readonly toBlock?: BlockRef | undefined
  },
): Layer.Layer<never, Failure, Chain | Supervision | Exclude<R1 | R2, Delivery> | Store> =>
  Layer.scopedDiscard(Effect.flatMap(erased(options, RANGE_NAMES, "latest"), (input) => Checker.start(input, "tree")))

/**
 * Records that a foreign listener has handled these logs, so that the cross-checker of this name does not report them.
 * It needs only the Store, so it works from another process too.
 */
export const saw = (
  name: string,
  logs: Iterable<Seen.SeenLog>,
): Effect.Effect<void, Check.OptionError | StoreError, Store> =>
  Effect.gen(function* () {
    yield* Seen.write(yield* Store, yield* Check.name("name", name), { put: yield* Seen.entriesOf("logs", logs) })
  })
