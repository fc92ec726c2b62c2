/**
 * Sources of work for tasks: contract events, blocks and HTTP requests. A signal stores its jobs in the same commit as
 * its checkpoint, so a crash loses none and repeats none, and it withdraws them after a reorg.
 *
 * @example
 * ```ts
 * import { Signal, Task } from "chainwarden"
 * import { Effect, Layer } from "effect"
 *
 * const Report = Task.make({ name: "report", handler: (block: Signal.Block) => Effect.log(block.number) })
 *
 * const Reports = Layer.merge(Task.layer(Report), Signal.blocks({ name: "hourly", every: 300, tasks: [Report] }))
 * ```
 *
 * @module
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type { ChainEvent } from "./internal/abi/event.js"
import type { AbiInput, EventName } from "./internal/abi/types.js"
import type { Chain } from "./internal/chain/service.js"
import { erased, type Selected, SOURCE, type SourceOptions } from "./internal/listener/options.js"
import * as Listening from "./internal/listener/start.js"
import type { Failure } from "./internal/pipeline/error.js"
import type { Names } from "./internal/shared/options.js"
import * as Blocks from "./internal/signal/blocks.js"
import * as Http from "./internal/signal/http.js"
import * as DeadLetters from "./internal/sinks/deadLetters.js"
import type { Delivery, FailureOptions, HandlerOptions } from "./internal/sinks/handlers.js"
import { FAILURE, sink } from "./internal/sinks/handlers.js"
import type { FanOutOptions } from "./internal/sinks/jobs.js"
import * as Jobs from "./internal/sinks/jobs.js"
import type { Store } from "./internal/store/service.js"
import type { Supervision } from "./internal/supervision/api.js"

export type { Failure } from "./internal/pipeline/error.js"
export type { BlockOptions, BlockStatus } from "./internal/signal/blocks.js"
export { type HttpOptions, make as http } from "./internal/signal/http.js"
export { UnverifiedError, verified } from "./internal/signal/verified.js"
export type { Block } from "./internal/sources/blocks.js"

/** The options that `blocks` and `http` take when they are left out. Those of `events` are a listener's. */
export const defaults: {
  readonly blocks: { readonly every: number }
  readonly http: { readonly maxBodyBytes: number }
} = { blocks: Blocks.defaults, http: Http.defaults }

/** A signal of contract events. It is a listener whose handler is the gate, so `onError` is about the gate's failures. */
export interface EventOptions<Abi extends AbiInput | undefined, Name extends string, R1 = never, R2 = never, R3 = never>
  extends SourceOptions<Abi, Name, R3>,
    FanOutOptions<Selected<Abi, Name>, R1>,
    FailureOptions,
    Pick<HandlerOptions<ChainEvent, never, never, R2>, "onUndecodable" | "transactional"> {
  /** Names its checkpoint in the store, its place in the tree, and what other listeners wait for. */
  readonly name: string
  /** Also subscribes on every endpoint, and signals the first copy of a log at once, possibly out of order. */
  readonly eager?: boolean | undefined
}

const EVENT_NAMES: Names<EventOptions<undefined, string>> = {
  ...SOURCE,
  ...FAILURE,
  name: true,
  eager: true,
  tasks: true,
  gate: true,
  onUndecodable: true,
  transactional: true,
}

/**
 * Gives each task a job for each event. It begins at the head unless `fromBlock` is given.
 *
 * @example
 * ```ts
 * import { type ChainEvent, Signal, Task } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const Notify = Task.make({ name: "notify", handler: (event: ChainEvent.ChainEvent) => Effect.log(event.id) })
 * const Payments = Signal.events({ name: "payments", abi: ["event Paid(uint256 amount)"], tasks: [Notify] })
 * ```
 */
export const events = <
  const Abi extends AbiInput | undefined = undefined,
  const Name extends EventName<Abi> = EventName<Abi>,
  R1 = never,
  R2 = never,
  R3 = never,
>(
  options: EventOptions<Abi, Name, R1, R2, R3>,
): Layer.Layer<never, Failure, Chain | Supervision | Exclude<R1 | R2 | R3, Delivery> | Store> =>
  Layer.scopedDiscard(
    Effect.gen(function* () {
      const input = { ...(yield* erased(options, EVENT_NAMES, "latest")), name: options.name ?? "" }
      // The gate's requirements are in this function's signature, and the pipeline runs it in the caller's context.
      const fanOut = yield* Jobs.check(options as unknown as FanOutOptions<ChainEvent, never>)
      const jobs = {
        ...Jobs.sink(fanOut, ({ id }) => id),
        ...(input.transactional && { commit: "transactional" as const }),
      }
      yield* Jobs.warnOfUnclaimed(fanOut)
      yield* Listening.start({
        kind: "listener",
        input,
        sink: ({ name }) => Either.map(sink(name, input, jobs), (plain) => DeadLetters.withDeadLetters(name, plain)),
        backoff: options.backoff,
        fatalTo: "tree",
      })
    }),
  )

/** Gives each task a job for every block, or every Nth. None is skipped over a restart, and orphans are retracted. */
export const blocks = <R = never>(
  options: Blocks.BlockOptions<R>,
): Layer.Layer<never, Failure, Chain | Store | Supervision | R> => Layer.scopedDiscard(Blocks.start(options))
