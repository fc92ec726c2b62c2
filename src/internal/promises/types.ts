/** The types of the API without Effect. */
import type * as Layer from "effect/Layer"
import type { PublicClient } from "viem"
import type { ChainEvent, Change } from "../abi/event.js"
import type { AbiInput, EventName, EventOf } from "../abi/types.js"
import type { ChainOptions } from "../chain/make.js"
import type { Selected, SourceOptions } from "../listener/options.js"
import type { Status as ListenerStatus } from "../listener/status.js"
import type { HandlerOptions } from "../sinks/handlers.js"
import type { CrosscheckOptions } from "../sources/logs/crossCheck.js"
import type { AlarmChange } from "../status/alarms.js"
import type { AlarmOptions, ServerOptions } from "../status/options.js"
import type { Status } from "../status/schema.js"
import type { Store } from "../store/service.js"

/** Runs one statement on a SQL store's database. Placeholders are the database's own: `?` or `$1`. */
export type Sql = <Row extends object = Record<string, unknown>>(
  statement: string,
  parameters?: ReadonlyArray<unknown>,
) => Promise<ReadonlyArray<Row>>

/** A handler's second argument. It serves until the handler's promise has settled. */
export interface HandlerContext {
  /** Aborts when a stop has waited `shutdown` for the handler. Pass it to `fetch` and the like. */
  readonly signal: AbortSignal
  /** With `transactional: true`, what it writes commits together with the checkpoint. */
  readonly sql: Sql
  /** Has the listener follow one more address. A batch handler passes the event that caused it as `since`. */
  readonly follow: (address: string, since?: ChainEvent) => void
}

/** A function of yours, async or not. If it throws or rejects, `onError` decides. */
export type Handler<A> = (value: A, context: HandlerContext) => unknown

interface Reading<Abi extends AbiInput | undefined, Name extends string>
  extends Omit<SourceOptions<Abi, Name>, "crosscheck"> {
  /** Also subscribes on every endpoint, and delivers the first copy of a log at once, possibly out of order. */
  readonly eager?: boolean | undefined
  /** Gets a log that matches the filter and does not decode, and the reason. Default: warns. */
  readonly onUndecodable?: ((log: ChainEvent<undefined, undefined>, problem: string) => unknown) | undefined
  /** Stops it. */
  readonly signal?: AbortSignal | undefined
}

/** The options of `Listener.layer`, with plain functions as handlers. */
export interface ListenOptions<Abi extends AbiInput | undefined, Name extends string>
  extends Reading<Abi, Name>,
    Omit<HandlerOptions<never, never, never, never>, "handler" | "batchHandler" | "onRetract" | "onUndecodable"> {
  /** Names its checkpoint in the store, its place in the tree, and what other listeners wait for. */
  readonly name: string
  /** Gets each event, in chain order, one at a time. Default: logs it. */
  readonly handler?: Handler<Selected<Abi, Name>> | undefined
  /** In place of `handler`: gets the events that are ready, in order, and never an empty list. */
  readonly batchHandler?: Handler<ReadonlyArray<Selected<Abi, Name>>> | undefined
  /** Undoes a delivered event whose block has left the chain, newest first. */
  readonly onRetract?: Handler<Selected<Abi, Name>> | undefined
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?:
    | boolean
    | (CrosscheckOptions & { readonly onMissingLog?: Handler<Selected<Abi, Name>> | undefined })
    | undefined
}

/** The options of `Listener.stream`. */
export interface EventsOptions<Abi extends AbiInput | undefined, Name extends string> extends Reading<Abi, Name> {
  /** With a name, the loop keeps a checkpoint in the store and goes on from it. */
  readonly name?: string | undefined
  /** Reads every block again from each endpoint, and delivers what was left out. */
  readonly crosscheck?: boolean | CrosscheckOptions | undefined
}

/** A listener that is running. */
export interface Listening {
  readonly status: () => Promise<ListenerStatus>
  /** Resolves when `toBlock` is done or the listener is stopped. Rejects with what no restart can mend. */
  readonly done: Promise<void>
  /** Finishes the event in hand, and writes the checkpoint. */
  readonly stop: () => Promise<void>
}

/** One line of the log. */
export interface LogEntry {
  readonly level: "info" | "warn" | "error"
  readonly message: string
  /** Where it comes from, such as the path of a supervised child. */
  readonly annotations: Readonly<Record<string, unknown>>
}

/** The options of `Chain.layer`, and what surrounds the chain. */
export interface Options extends ChainOptions {
  /** Where checkpoints are kept, such as `SqliteStore.layer({ filename })`. Whatever has a name needs one. */
  readonly store?: Layer.Layer<Store, unknown> | undefined
  /** Stops everything, as `stop` does. It also ends the wait of `start` for a store that is down. */
  readonly signal?: AbortSignal | undefined
  /** Takes the log, in place of the console. */
  readonly onLog?: ((entry: LogEntry) => unknown) | undefined
  /** Is told of each alarm, and of its clearing. */
  readonly onAlarm?: ((alarm: AlarmChange) => unknown) | undefined
  /** When alarms are raised. */
  readonly alarms?: Omit<AlarmOptions, "onAlarm"> | undefined
  /** Serves the status page, the probes and the metrics. */
  readonly statusServer?: Omit<ServerOptions, keyof AlarmOptions> | undefined
}

/** One chain under supervision, and the listeners on it. */
export interface Warden {
  /** Starts a listener. It rejects at once if an option is wrong. */
  readonly listen: <
    const Abi extends AbiInput | undefined = undefined,
    const Name extends EventName<Abi> = EventName<Abi>,
  >(
    options: ListenOptions<Abi, Name>,
  ) => Promise<Listening>
  /**
   * Events for `for await`, and with `removed: true` their retractions. An event counts as handled when the loop asks
   * for the next, so one on which the loop breaks, throws or aborts `signal` comes again.
   */
  readonly events: <
    const Abi extends AbiInput | undefined = undefined,
    const Name extends EventName<Abi> = EventName<Abi>,
  >(
    options: EventsOptions<Abi, Name>,
  ) => AsyncGenerator<Change<EventOf<Abi, Name>>, void>
  /** A viem public client whose calls go through the endpoints, with their failover and limits. */
  readonly client: () => Promise<PublicClient>
  /** For your own tables, outside handlers. Inside one, use its context's. */
  readonly sql: Sql
  /** What a status server's `/status` would answer. */
  readonly status: () => Promise<Status>
  /** The metrics, in Prometheus's text format. */
  readonly metrics: () => Promise<string>
  /** Where the status page is, with `statusServer`. */
  readonly statusUrl: string | undefined
  /**
   * Settles once everything is closed. It rejects with what no restart can mend, and if nobody catches that, Node ends
   * the process.
   */
  readonly done: Promise<void>
  /** Finishes the events in hand, writes the checkpoints, and closes everything. Do not await it in a handler. */
  readonly stop: () => Promise<void>
}
