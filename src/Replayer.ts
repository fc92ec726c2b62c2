/**
 * Reads a finite range of blocks as fast as the endpoints allow, with a listener's guarantees. It ends only when the
 * handler has finished every event. With a name, it goes on after a crash where it stopped.
 */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Change } from "./internal/abi/event.js"
import type { AbiInput, EventName, EventOf } from "./internal/abi/types.js"
import type { BlockRef } from "./internal/chain/bounds.js"
import type { Chain } from "./internal/chain/service.js"
import {
  type Erased,
  erased,
  type Selected,
  SOURCE,
  type SourceOptions,
  type UndecodableOptions,
} from "./internal/listener/options.js"
import * as Listening from "./internal/listener/start.js"
import { type Progress, progressOf } from "./internal/listener/status.js"
import type { Failure } from "./internal/pipeline/error.js"
import type { Checked, Names } from "./internal/shared/options.js"
import type { Delivery } from "./internal/sinks/handlers.js"
import { HANDLING, defaults as handling, sink, type UnparkedOptions } from "./internal/sinks/handlers.js"
import type { CrosscheckOptions } from "./internal/sources/logs/crossCheck.js"
import type { Shutdown, Supervision } from "./internal/supervision/api.js"

export type { Progress } from "./internal/listener/status.js"
export type { Failure } from "./internal/pipeline/error.js"

interface RangeOptions<Key extends string | undefined> {
  /** With a name, the replay keeps a checkpoint in the Store and goes on from it. */
  readonly name?: Key
  /** Blocks per query. By default it adapts to each endpoint's caps and to the density of logs. */
  readonly chunkSize?: number | undefined
  /** A rest after each query. With one, queries are made one at a time. */
  readonly chunkSleep?: Duration.DurationInput | undefined
  /** Fails with a SyncError once no endpoint has served it for this long. Default: it waits for ever. */
  readonly giveUpAfter?: Duration.DurationInput | undefined
}

/** A replay. By default it reads the 500,000 blocks before the head, up to the head at its start. */
export interface Options<
  Abi extends AbiInput | undefined,
  Name extends string,
  Key extends string | undefined = string | undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
> extends SourceOptions<Abi, Name, R4>,
    UnparkedOptions<Selected<Abi, Name>, R1, R2, R3>,
    RangeOptions<Key> {}

/** A replay whose events are read as a Stream. */
export interface StreamOptions<
  Abi extends AbiInput | undefined,
  Name extends string,
  Key extends string | undefined,
  R = never,
> extends Omit<SourceOptions<Abi, Name>, "crosscheck">,
    UndecodableOptions<R>,
    RangeOptions<Key> {
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?: boolean | CrosscheckOptions | undefined
}

/** What a replay came to. The counts are of this run: a resumed replay leaves out what it did before. */
export interface Summary {
  readonly fromBlock: bigint
  readonly toBlock: bigint
  readonly delivered: number
  readonly retracted: number
  readonly undecodable: number
  readonly skipped: number
  readonly elapsed: Duration.Duration
}

/** A replay that is running. */
export interface Handle {
  /** A report five times a second, and a last one when the replay ends. */
  readonly progress: Stream.Stream<Progress>
  readonly await: Effect.Effect<Summary, Failure>
}

/** The values of options that are left out. */
export const defaults: {
  readonly fromBlock: BlockRef
  readonly toBlock: BlockRef
  readonly onError: "retry"
  readonly batchSize: number
  readonly shutdown: Shutdown
} = { ...handling, fromBlock: { beforeHead: 500_000 }, toBlock: "latest" }

const SHARED = { ...SOURCE, name: true, chunkSize: true, chunkSleep: true, giveUpAfter: true } as const
const NAMES: Names<Options<undefined, string>> = { ...SHARED, ...HANDLING }
const STREAM_NAMES: Names<StreamOptions<undefined, string, string>> = { ...SHARED, onUndecodable: true }

const inputOf = (options: object, names: typeof SHARED): Checked<Erased> =>
  Either.map(erased(options, names, defaults.fromBlock), (input) => ({
    ...input,
    toBlock: input.toBlock ?? defaults.toBlock,
  }))

const begin = (
  options: object,
  how: Pick<Listening.Launch, "fatalTo" | "significant">,
): Effect.Effect<Handle, Failure, Listening.Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const [input, startedAt] = [yield* inputOf(options, NAMES), yield* Clock.currentTimeMillis]
    const handle = yield* Listening.start({
      kind: "replayer",
      input,
      sink: ({ name }) => sink(name, input),
      backoff: input.backoff,
      ...how,
    })
    const summary = Effect.zipWith(handle.await, Clock.currentTimeMillis, (status, now) => {
      const { fromBlock = 0n, toBlock = 0n, delivered, retracted, undecodable, skipped } = status
      return {
        fromBlock,
        toBlock,
        delivered,
        retracted,
        undecodable,
        skipped,
        elapsed: Duration.millis(now - startedAt),
      }
    })
    return { progress: progressOf(handle), await: summary }
  })

/** Starts a replay in the background. It runs until it ends or the scope closes. */
export const fork = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
>(
  options: Options<Abi, Name, Key, R1, R2, R3, R4>,
): Effect.Effect<
  Handle,
  Failure,
  Chain | Supervision | Exclude<R1 | R2 | R3 | R4, Delivery> | Listening.StoreIfNamed<Key> | Scope.Scope
> => begin(options, { fatalTo: "caller" })

const runOne = (options: object): Effect.Effect<Summary, Failure, Listening.Needs> =>
  Effect.scoped(Effect.flatMap(begin(options, { fatalTo: "caller" }), (handle) => handle.await))

/**
 * Runs a replay to its end.
 *
 * @example
 * ```ts
 * import { Replayer } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const abi = ["event Paid(address indexed to, uint256 amount)"] as const
 * const replay = Replayer.run({ abi, fromBlock: 21_000_000, handler: ({ args }) => Effect.log(args.amount) })
 * ```
 */
export const run = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
>(
  options: Options<Abi, Name, Key, R1, R2, R3, R4>,
): Effect.Effect<
  Summary,
  Failure,
  Chain | Supervision | Exclude<R1 | R2 | R3 | R4, Delivery> | Listening.StoreIfNamed<Key>
> => runOne(options)

/** Runs several replays in parallel. Each has the `shared` options, except where it gives its own. */
export const runAll = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
  R5 = never,
>(
  shared: Omit<Options<Abi, Name, undefined, R1, R2, R3, R4>, "name">,
  replays: ReadonlyArray<Options<NoInfer<Abi>, NoInfer<Name>, Key, R5, R5, R5, R5>>,
): Effect.Effect<
  ReadonlyArray<Summary>,
  Failure,
  Chain | Supervision | Exclude<R1 | R2 | R3 | R4 | R5, Delivery> | Listening.StoreIfNamed<Key>
> => Effect.forEach(replays, (own) => runOne({ ...shared, ...own }), { concurrency: "unbounded" })

/**
 * A replay as a transient child of the tree: restarted after a crash, and left stopped once it is done. If it is
 * `significant`, its end can end its supervisor.
 */
export const layer = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
>(
  options: Options<Abi, Name, Key, R1, R2, R3, R4> & { readonly significant?: boolean | undefined },
): Layer.Layer<
  never,
  Failure,
  Chain | Supervision | Exclude<R1 | R2 | R3 | R4, Delivery> | Listening.StoreIfNamed<Key>
> => {
  const { significant, ...replay } = options
  return Layer.scopedDiscard(begin(replay, { fatalTo: "tree", significant }))
}

/** A range's events as a Stream that ends with the range. Near the head it may hold retractions, as a listener's does. */
export const stream = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  Key extends string | undefined = undefined,
  R = never,
>(
  options: StreamOptions<Abi, Name, Key, R>,
): Stream.Stream<
  Change<EventOf<Abi, Name>>,
  Failure,
  Chain | Supervision | Exclude<R, Delivery> | Listening.StoreIfNamed<Key>
> => Listening.stream("replayer", inputOf(options, STREAM_NAMES)) as Stream.Stream<never, Failure, Listening.Needs>
