/** Users' handlers as a sink. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { ChainEvent } from "../abi/event.js"
import { toLine } from "../abi/line.js"
import type { OnError, Sink, Staging } from "../pipeline/types.js"
import { awaited } from "../shared/awaited.js"
import type { Hex } from "../shared/hex.js"
import * as Options from "../shared/options.js"
import * as Supervision from "../supervision/api.js"

/** What a handler can add to the commit of the event in hand. If the handler fails, it is dropped. */
export interface DeliveryService {
  readonly follow: (address: Hex, since: ChainEvent | undefined) => void
}

/** The delivery that is under way. A listener provides it to its handlers. */
export class Delivery extends Context.Tag("chainwarden/Delivery")<Delivery, DeliveryService>() {}

/** A function of yours. If it fails or throws, `onError` decides. */
export type Callback<A, R> = (value: A) => Effect.Effect<unknown, unknown, R>

/** What happens when a handler fails, and when the program stops. */
export interface FailureOptions {
  /**
   * "retry" (the default) tries the event again with backoff, and holds the checkpoint. "park" stores it as a dead
   * letter and goes on. "skip" logs it and goes on. "fail" stops with a HandlerError.
   */
  readonly onError?: OnError | undefined
  /** How retries are spaced. */
  readonly backoff?: Supervision.BackoffOptions | undefined
  /** How long a stop waits for the event in hand before it interrupts the handler. Default 5 seconds. */
  readonly shutdown?: Supervision.Shutdown | undefined
}

/** The names of `FailureOptions`. */
export const FAILURE: Options.Names<FailureOptions> = { onError: true, backoff: true, shutdown: true }

/** What to do with events. */
export interface HandlerOptions<Event, R1, R2, R3> extends FailureOptions {
  /** Gets each event, in chain order, one at a time. Default: logs it. */
  readonly handler?: Callback<Event, R1> | undefined
  /** In place of `handler`: gets the events that are ready, in order, and never an empty list. */
  readonly batchHandler?: Callback<ReadonlyArray<Event>, R1> | undefined
  /** The most events in one batch. Default 1,000. */
  readonly batchSize?: number | undefined
  /** Undoes a delivered event whose block has left the chain. Newest first, without `transaction` and `receipt`. */
  readonly onRetract?: Callback<Event, R2> | undefined
  /** Gets a log that matches the filter and does not decode, and the reason. Default: warns. */
  readonly onUndecodable?:
    | ((log: ChainEvent<undefined, undefined>, problem: string) => Effect.Effect<unknown, unknown, R3>)
    | undefined
  /** Commits the handlers' SQL writes together with the checkpoint, so that each happens exactly once. */
  readonly transactional?: boolean | undefined
}

/** The names of `HandlerOptions`. */
export const HANDLING: Options.Names<HandlerOptions<never, never, never, never>> = {
  ...FAILURE,
  handler: true,
  batchHandler: true,
  batchSize: true,
  onRetract: true,
  onUndecodable: true,
  transactional: true,
}

/** What to do with events, where a failed one cannot be parked. */
export interface UnparkedOptions<Event, R1, R2, R3> extends HandlerOptions<Event, R1, R2, R3> {
  /**
   * "retry" (the default) tries the event again with backoff, and holds the checkpoint. "skip" logs it and goes on.
   * "fail" stops with a HandlerError.
   */
  readonly onError?: Exclude<OnError, "park"> | undefined
}

/** The values of options that are left out. */
export const defaults = { onError: "retry", batchSize: 1000, shutdown: Supervision.defaults.shutdown } as const

/** Handlers with their event and context types erased. The pipeline runs them in the context of whoever started it. */
export type AnyHandlers = HandlerOptions<ChainEvent, Delivery, Delivery, Delivery> & {
  readonly crosscheck?: boolean | { readonly onMissingLog?: Callback<ChainEvent, Delivery> | undefined } | undefined
}

const warnOfRetraction =
  (name: string): Callback<ChainEvent, never> =>
  (event) =>
    Effect.logWarning(
      `A reorg took back event ${event.id} of block ${event.blockNumber}, and "${name}" has no onRetract, so what its handler did still stands. Add onRetract to undo it, or a finalityMargin to wait out reorgs.`,
    )

const warnOfUndecodable = (log: ChainEvent, problem: string): Effect.Effect<void> =>
  Effect.logWarning(
    `Log ${log.id} of ${log.address} matches the filter and does not decode: ${Supervision.describe(problem)}. Add its event to the ABI, or set onUndecodable.`,
  )

const CALLBACKS = ["handler", "batchHandler", "onRetract", "onUndecodable"] as const

const servicesOf = ({ follow }: Staging): Context.Context<never> =>
  Context.make(Delivery, {
    follow: (address, since) =>
      follow(address, since && { blockNumber: Number(since.blockNumber), blockHash: since.blockHash }),
  })

/** The pipeline provides `Delivery` to every call of the sink, through `services`. */
const provided = (effect: Effect.Effect<unknown, unknown, Delivery>) => effect as Effect.Effect<unknown, unknown>

/** Checks the handlers, and makes their sink. What `own` has takes the place of the handlers' part. */
export const sink = (
  name: string,
  options: AnyHandlers,
  own?: Partial<Sink<ChainEvent>>,
): Options.Checked<Sink<ChainEvent>> =>
  Either.gen(function* () {
    const { batchHandler, onUndecodable = warnOfUndecodable, onRetract = warnOfRetraction(name) } = options
    for (const key of CALLBACKS) if (options[key] !== undefined) yield* Options.callback(key, options[key])
    if (batchHandler && options.handler) return yield* Options.refuse("batchHandler", "give it or handler, not both.")
    const handler = options.handler ?? ((event) => Effect.logInfo(toLine(event, false).trimEnd()))
    const onMissingLog = typeof options.crosscheck === "object" ? options.crosscheck?.onMissingLog : undefined
    if (onMissingLog !== undefined) yield* Options.callback("crosscheck.onMissingLog", onMissingLog)
    const plain: Sink<ChainEvent> = {
      commit: options.transactional ? "transactional" : "external",
      onError: yield* Options.oneOf("onError", options.onError ?? defaults.onError, ["retry", "park", "skip", "fail"]),
      batchSize: batchHandler ? yield* Options.integer("batchSize", options.batchSize ?? defaults.batchSize, 1) : 1,
      graceMillis: yield* Supervision.shutdownMillis(options.shutdown),
      services: servicesOf,
      handle: (events) => provided(batchHandler ? batchHandler(events) : handler(events[0] as ChainEvent)),
      retract: (events) => provided(onRetract(events[0] as ChainEvent)),
      undecodable: ({ event, problem }) => provided(onUndecodable(event as ChainEvent<undefined, undefined>, problem)),
      ...own,
    }
    if (onMissingLog === undefined) return plain
    const report = (event: ChainEvent) =>
      provided(awaited((event.source === "crosscheck" && onMissingLog(event)) || Effect.void))
    return {
      ...plain,
      handle: (events, staging) => Effect.flatMap(Effect.forEach(events, report), () => plain.handle(events, staging)),
    }
  })
