/**
 * Runs your code on a chain's events: in order, once, across outages, reorgs and restarts. Each listener is a
 * supervised group whose handler is a fiber of its own behind a bounded buffer, so a slow or failing one disturbs no
 * other.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { ChainEvent, Change } from "./internal/abi/event.js"
import type { AbiInput, EventName, EventOf } from "./internal/abi/types.js"
import type { BlockRef } from "./internal/chain/bounds.js"
import type { Chain } from "./internal/chain/service.js"
import {
  erased,
  type Selected,
  SOURCE,
  type SourceOptions,
  type UndecodableOptions,
} from "./internal/listener/options.js"
import * as Listening from "./internal/listener/start.js"
import type { Status } from "./internal/listener/status.js"
import type { Failure } from "./internal/pipeline/error.js"
import { address as checkAddress, type Names, type OptionError } from "./internal/shared/options.js"
import * as DeadLetters from "./internal/sinks/deadLetters.js"
import { Delivery, HANDLING, type HandlerOptions, defaults as handling, sink } from "./internal/sinks/handlers.js"
import type { CrosscheckOptions } from "./internal/sources/logs/crossCheck.js"
import type { Store } from "./internal/store/service.js"
import type { Shutdown, Supervision } from "./internal/supervision/api.js"

export type { Change } from "./internal/abi/event.js"
export type { BlockRef } from "./internal/chain/bounds.js"
export { LogsUnavailableError } from "./internal/chain/fetch/error.js"
export type { FilterOptions, SourceOptions } from "./internal/listener/options.js"
export type { StoreIfNamed } from "./internal/listener/start.js"
export type { Status } from "./internal/listener/status.js"
export { type Failure, HandlerError, SyncError } from "./internal/pipeline/error.js"
export type { OnError } from "./internal/pipeline/types.js"
export type { Callback, Delivery, HandlerOptions } from "./internal/sinks/handlers.js"
export type { CrosscheckOptions } from "./internal/sources/logs/crossCheck.js"
export type { Factory } from "./internal/sources/logs/routes.js"

interface EagerOption {
  /** Also subscribes on every endpoint, and delivers the first copy of a log at once, possibly out of order. */
  readonly eager?: boolean | undefined
}

/** A listener. It begins at the head unless `fromBlock` is given, and runs for ever unless `toBlock` is. */
export interface Options<
  Abi extends AbiInput | undefined,
  Name extends string,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
> extends SourceOptions<Abi, Name, R4>,
    HandlerOptions<Selected<Abi, Name>, R1, R2, R3>,
    EagerOption {
  /** Names its checkpoint in the store, its place in the tree, and what other listeners wait for. */
  readonly name: string
}

/** A listener whose events are read as a Stream. */
export interface StreamOptions<
  Abi extends AbiInput | undefined,
  Name extends string,
  Key extends string | undefined,
  R = never,
> extends Omit<SourceOptions<Abi, Name>, "crosscheck">,
    UndecodableOptions<R>,
    EagerOption {
  /** With a name, the stream keeps a checkpoint in the Store and goes on from it. */
  readonly name?: Key
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?: boolean | CrosscheckOptions | undefined
}

/** A listener that was started at run time. */
export interface Handle {
  readonly status: Effect.Effect<Status>
  /** Completes when `toBlock` is done. */
  readonly await: Effect.Effect<Status, Failure>
  /** Finishes the event in hand, writes the checkpoint, and takes the listener out of the tree. */
  readonly stop: Effect.Effect<void>
}

/** The values of options that are left out. */
export const defaults: {
  readonly fromBlock: BlockRef
  readonly onError: "retry"
  readonly batchSize: number
  readonly shutdown: Shutdown
} = { ...handling, fromBlock: "latest" }

const SHARED = { ...SOURCE, name: true, eager: true } as const
const NAMES: Names<Options<undefined, string>> = { ...SHARED, ...HANDLING }
const STREAM_NAMES: Names<StreamOptions<undefined, string, string>> = { ...SHARED, onUndecodable: true }

/** Starts a listener in a running program. It runs until it is stopped or the scope closes. */
export const start = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
>(
  options: Options<Abi, Name, R1, R2, R3, R4>,
): Effect.Effect<Handle, Failure, Chain | Supervision | Exclude<R1 | R2 | R3 | R4, Delivery> | Store | Scope.Scope> =>
  Effect.gen(function* () {
    const input = { ...(yield* erased(options, NAMES, defaults.fromBlock)), name: options.name ?? "" }
    const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const stop = Scope.close(scope, Exit.void)
    const handle = yield* Listening.start({
      kind: "listener",
      input,
      sink: ({ name }) => Either.map(sink(name, input), (plain) => DeadLetters.withDeadLetters(name, plain)),
      backoff: options.backoff,
      fatalTo: "tree",
    }).pipe(
      Scope.extend(scope),
      Effect.onError(() => stop),
    )
    return { ...handle, stop }
  })

/**
 * A listener as a Layer. What its handlers require shows up in the Layer's type.
 *
 * @example
 * ```ts
 * import { Listener } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const Payments = Listener.layer({
 *   name: "payments",
 *   abi: ["event Paid(address indexed to, uint256 amount)"],
 *   handler: ({ args }) => Effect.log("credit", args.to, args.amount),
 *   onRetract: ({ args }) => Effect.log("take back", args.to, args.amount),
 * })
 * ```
 */
export const layer = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
>(
  options: Options<Abi, Name, R1, R2, R3, R4>,
): Layer.Layer<never, Failure, Chain | Supervision | Exclude<R1 | R2 | R3 | R4, Delivery> | Store> =>
  Layer.scopedDiscard(start(options))

/**
 * A listener's events, and with `removed: true` their retractions. An event counts as handled when the next is pulled,
 * so do the work before any buffering operator.
 *
 * @example
 * ```ts
 * import { Listener } from "chainwarden"
 * import { Console, Stream } from "effect"
 *
 * const events = Listener.stream({ abi: ["event Paid(address indexed to, uint256 amount)"] })
 * const watch = Stream.runForEach(events, ({ removed, args }) => Console.log(removed ? "undone" : "paid", args.amount))
 * ```
 */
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
> =>
  Listening.stream("listener", erased(options, STREAM_NAMES, defaults.fromBlock)) as Stream.Stream<
    never,
    Failure,
    Listening.Needs
  >

/**
 * In a handler: has the listener follow one more address, from the block of the event in hand. That is stored with the
 * checkpoint, and undone if the event is retracted. A batch handler passes the event that caused it as `since`.
 */
export const follow = (address: string, since?: ChainEvent): Effect.Effect<void, OptionError, Delivery> =>
  Effect.zipWith(Delivery, checkAddress("address", address), (delivery, checked) => delivery.follow(checked, since))
