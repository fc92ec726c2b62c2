/** What a test sees of a test chain and its nodes. */
import type { DurationInput } from "effect/Duration"
import type { Effect } from "effect/Effect"
import type { AbiInput, ChainEvent, EventName, InputsOf } from "../abi/types.js"
import type { Head } from "../chain/service.js"
import type { Transport } from "../rpc/transport/socket.js"
import type { Hex } from "../shared/hex.js"

/** A JSON-RPC call that reached a node. */
export interface Call {
  readonly method: string
  readonly params: ReadonlyArray<unknown>
}

/** What a node sends back: a result, a JSON-RPC error, or any text in place of the whole message. */
export type Reply =
  | { readonly result: unknown }
  | { readonly error: { readonly code: number; readonly message: string; readonly data?: unknown } }
  | { readonly text: string }

/** Answers a call. `next` gives the honest reply, from `lag` blocks behind the chain's head if that is set. */
export type Interceptor = (
  call: Call,
  next: (options?: { readonly lag?: number | undefined }) => Effect<Reply>,
) => Effect<Reply>

/** A notification that a node is about to send. */
export interface Push {
  /** The kind of subscription, such as "newHeads". */
  readonly kind: string
  readonly result: unknown
}

/** Gives what to send in a push's place: nothing to lose it, the push twice to repeat it, or something else. */
export type PushInterceptor = (
  push: Push,
) => Effect<ReadonlyArray<{ readonly result: unknown } | { readonly text: string }>>

/** An entry for the `endpoints` of a chain or a pool. */
export interface Endpoint {
  readonly name: string
  readonly transport: Transport
}

/** One node of a test chain, and the ways in which it can fail. */
export interface Node {
  readonly endpoint: Endpoint
  /** Closes its connections, and refuses new ones until `up`. */
  readonly down: Effect<void>
  readonly up: Effect<void>
  /** Closes its connections. New ones are accepted. */
  readonly drop: Effect<void>
  /** Its present subscriptions stop without a word. Calls and new subscriptions work. */
  readonly silence: Effect<void>
  /** Its present connections stay open and carry nothing more. New ones work. */
  readonly freeze: Effect<void>
  /** Keeps it this many blocks behind the head. 0 lets it catch up. */
  readonly lag: (blocks: number) => Effect<void>
  /** Delays each reply and push by this much on the Clock. They keep their order. */
  readonly latency: (duration: DurationInput) => Effect<void>
  /** Sets the hook that answers calls, in place of any earlier one. Undefined removes it. */
  readonly intercept: (interceptor: Interceptor | undefined) => Effect<void>
  /** Sets the hook for pushes, in place of any earlier one. Undefined removes it. */
  readonly interceptPushes: (interceptor: PushInterceptor | undefined) => Effect<void>
  /** How many calls it has received, by method. */
  readonly calls: Effect<Readonly<Record<string, number>>>
  /** How many connections are open. */
  readonly connections: Effect<number>
  /** How many subscriptions are live. */
  readonly subscriptions: Effect<number>
}

/** A log, given as it goes on the chain. */
export interface RawLog {
  readonly address: string
  readonly topics: ReadonlyArray<string>
  readonly data: string
}

/** A log, given as its contract would emit it. */
export interface EventLog<abi extends AbiInput, name extends string> {
  readonly address: string
  readonly abi: abi
  /** A name, or a signature where the name is overloaded. */
  readonly eventName: name
  readonly args: NoInfer<InputsOf<abi, name>>
}

/** A transaction to put on the chain. Nothing is executed: it has the logs that it is given. */
export interface TransactionOptions {
  readonly from?: string | undefined
  /** The default is the address of its first log. */
  readonly to?: string | undefined
  readonly value?: bigint | undefined
  readonly input?: string | undefined
  readonly logs?: ReadonlyArray<RawLog> | undefined
  /** Its receipt says that it reverted, and it leaves no logs. */
  readonly failed?: boolean | undefined
}

/** The shape of a reorg's new branch. */
export interface ReorgOptions {
  /** How many blocks it has. The default is one more than were replaced; fewer, even none, is allowed. */
  readonly length?: number | undefined
  /** Mines the replaced blocks' transactions again, with the same hashes. By default they are gone. */
  readonly keepTransactions?: boolean | undefined
}

/** A chain in memory. Bad arguments are mistakes in the test, so they are defects that carry an OptionError. */
export interface TestChain {
  readonly chainId: number
  /** The endpoint of the default node. */
  readonly endpoint: Endpoint
  /** The node of this name, which is made on first use. With no name, the default node. */
  readonly node: (options?: { readonly name?: string | undefined }) => Effect<Node>
  /** Adds a pending transaction with one log, and gives its hash. */
  readonly emit: <const abi extends AbiInput, name extends EventName<abi>>(
    log: EventLog<abi, name> | RawLog,
  ) => Effect<Hex>
  /** Adds a pending transaction with any number of logs, and gives its hash. */
  readonly transact: (transaction: TransactionOptions) => Effect<Hex>
  /** Mines blocks, one by default, and gives the new head. The first takes every pending transaction. */
  readonly mine: (count?: number) => Effect<Head>
  /** Replaces the newest `depth` blocks, and gives the new head. Pending transactions go in the first new block. */
  readonly reorg: (depth: number, options?: ReorgOptions) => Effect<Head>
  /** Closes the connections of every node. */
  readonly drop: Effect<void>
  readonly head: Effect<Head>
  /** Every log on the chain, in order, with the ids that listeners give them. */
  readonly logs: Effect<ReadonlyArray<ChainEvent<undefined, undefined>>>
}

/** A test chain that a program follows. */
export interface Running extends TestChain {
  /**
   * Waits until every listener and signal has handled all that it may of the chain as it is now, retractions included,
   * and the program's tasks have run every job that is due. If an event or a job is left waiting for a retry, this dies
   * with its error.
   */
  readonly settled: Effect<void>
}
