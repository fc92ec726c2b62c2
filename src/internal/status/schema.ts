/**
 * What `/status` answers. Times are milliseconds since the epoch, and what is not known yet is null. `Block` is the type
 * of a block number: bigint, or in JSON number.
 */
import * as Schema from "effect/Schema"

/** The states of a node of the supervision tree. */
export const nodeStates = ["starting", "running", "degraded", "restarting", "stopping", "stopped"] as const

/** What an alarm can be about. */
export const alarmKinds = ["stalled", "lagging", "endpoints-down", "dead-letter", "low-balance"] as const

/** A node of the supervision tree. */
export interface NodeStatus {
  readonly name: string
  /** Its place in the tree, which identifies it. */
  readonly path: string
  readonly kind: "worker" | "supervisor"
  readonly state: "starting" | "running" | "degraded" | "restarting" | "stopping" | "stopped"
  readonly restarts: number
  readonly lastError: string | null
  /** When it will be started again. */
  readonly nextAttempt: number | null
  /** For people: a transactor's pending transactions, whether a singleton is active, and the like. */
  readonly note: string | null
  readonly children: ReadonlyArray<NodeStatus>
}

/** One endpoint of a chain. Its counts start with the process. */
export interface EndpointStatus {
  readonly name: string
  readonly transport: "ws" | "http" | "ipc" | "custom"
  /** "set-aside" if it is on another chain. */
  readonly state: "connecting" | "up" | "down" | "set-aside"
  readonly latencyMillis: number | null
  readonly inFlight: number
  readonly calls: number
  readonly failures: number
  /** The logs that it left out, and another endpoint had. */
  readonly missedLogs: number
  readonly lastError: string | null
}

/** A reorg that was seen. */
export interface Reorg<Block = bigint> {
  /** The last block that both branches share. */
  readonly forkBlock: Block | null
  readonly oldHead: Block
  readonly newHead: Block
  /** When it was seen. */
  readonly at: number
}

/** One network. */
export interface ChainStatus<Block = bigint> {
  /** The name that it was given. Without one: "chain", "chain-2" and so on. */
  readonly name: string
  /** Its place in the tree. */
  readonly path: string
  readonly chainId: number | null
  readonly head: Block | null
  /** The head's own timestamp. */
  readonly headTime: number | null
  readonly safe: Block | null
  readonly finalized: Block | null
  readonly endpoints: ReadonlyArray<EndpointStatus>
  /** The latest few, oldest first. */
  readonly reorgs: ReadonlyArray<Reorg<Block>>
}

/** A listener, replayer or cross-checker. Its counts start when it does. */
export interface ListenerStatus<Block = bigint> {
  readonly name: string
  /** Its place in the tree. */
  readonly path: string
  readonly kind: "listener" | "replayer" | "crosschecker"
  readonly chainId: number | null
  /** "failing" while one of its parts is restarting or degraded. */
  readonly state: "starting" | "syncing" | "waiting" | "live" | "failing" | "stopped" | "finished"
  readonly fromBlock: Block | null
  readonly toBlock: Block | null
  /** The last block that is done. */
  readonly height: Block | null
  readonly head: Block | null
  readonly safe: Block | null
  readonly finalized: Block | null
  /** The blocks that it has yet to do, not counting those that its own margin or `toBlock` rules out. */
  readonly behind: number | null
  readonly finalityMargin: number | "safe" | "finalized"
  readonly waitsFor: ReadonlyArray<string>
  /** The addresses that a factory or a handler has added. */
  readonly followed: number
  readonly delivered: number
  readonly retracted: number
  readonly undecodable: number
  readonly skipped: number
  readonly parked: number
  /** The events that only a cross-check found. */
  readonly recovered: number
  /** The calls of a handler that failed. */
  readonly failures: number
}

/** A dead job or a parked event, without its payload. */
export interface DeadLetter {
  readonly key: string
  readonly error: string | null
  /** When it died. */
  readonly at: number
}

/** A task's jobs, or under `listener:<name>` a listener's parked events. */
export interface QueueStatus {
  readonly name: string
  readonly waiting: number
  readonly running: number
  readonly done: number
  readonly dead: number
  /** The oldest few. */
  readonly deadLetters: ReadonlyArray<DeadLetter>
}

/** Something that needs a person. */
export interface Alarm {
  readonly kind: "stalled" | "lagging" | "endpoints-down" | "dead-letter" | "low-balance"
  /** The path of the chain, listener or transactor, or the name of the queue. With `kind`, it identifies the alarm. */
  readonly subject: string
  readonly message: string
  /** When its cause began. */
  readonly since: number
}

/** A running program at a glance. Times are milliseconds since the epoch. As JSON, it is a `Status<number>`. */
export interface Status<Block = bigint> {
  /** When this was so. */
  readonly time: number
  readonly startedAt: number
  /** "degraded" while a child is restarting or degraded, and "down" once the root stops. */
  readonly health: "ok" | "degraded" | "down"
  /** Every chain is reachable, and every listener is caught up. */
  readonly ready: boolean
  /** Why it is not ready, a sentence each. */
  readonly unready: ReadonlyArray<string>
  /** The alarms that stand. */
  readonly alarms: ReadonlyArray<Alarm>
  readonly chains: ReadonlyArray<ChainStatus<Block>>
  readonly listeners: ReadonlyArray<ListenerStatus<Block>>
  readonly queues: ReadonlyArray<QueueStatus>
  readonly tree: NodeStatus
}

const Block = Schema.BigIntFromNumber
const MaybeBlock = Schema.NullOr(Block)
const MaybeNumber = Schema.NullOr(Schema.Number)
const MaybeText = Schema.NullOr(Schema.String)

const node: Schema.Schema<NodeStatus> = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  kind: Schema.Literal("worker", "supervisor"),
  state: Schema.Literal(...nodeStates),
  restarts: Schema.Number,
  lastError: MaybeText,
  nextAttempt: MaybeNumber,
  note: MaybeText,
  children: Schema.Array(Schema.suspend(() => node)),
}).annotations({ identifier: "NodeStatus" })

const endpoint: Schema.Schema<EndpointStatus> = Schema.Struct({
  name: Schema.String,
  transport: Schema.Literal("ws", "http", "ipc", "custom"),
  state: Schema.Literal("connecting", "up", "down", "set-aside"),
  latencyMillis: MaybeNumber,
  inFlight: Schema.Number,
  calls: Schema.Number,
  failures: Schema.Number,
  missedLogs: Schema.Number,
  lastError: MaybeText,
})

const chain: Schema.Schema<ChainStatus, ChainStatus<number>> = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  chainId: MaybeNumber,
  head: MaybeBlock,
  headTime: MaybeNumber,
  safe: MaybeBlock,
  finalized: MaybeBlock,
  endpoints: Schema.Array(endpoint),
  reorgs: Schema.Array(Schema.Struct({ forkBlock: MaybeBlock, oldHead: Block, newHead: Block, at: Schema.Number })),
})

const listener: Schema.Schema<ListenerStatus, ListenerStatus<number>> = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  kind: Schema.Literal("listener", "replayer", "crosschecker"),
  chainId: MaybeNumber,
  state: Schema.Literal("starting", "syncing", "waiting", "live", "failing", "stopped", "finished"),
  fromBlock: MaybeBlock,
  toBlock: MaybeBlock,
  height: MaybeBlock,
  head: MaybeBlock,
  safe: MaybeBlock,
  finalized: MaybeBlock,
  behind: MaybeNumber,
  finalityMargin: Schema.Union(Schema.Number, Schema.Literal("safe", "finalized")),
  waitsFor: Schema.Array(Schema.String),
  followed: Schema.Number,
  delivered: Schema.Number,
  retracted: Schema.Number,
  undecodable: Schema.Number,
  skipped: Schema.Number,
  parked: Schema.Number,
  recovered: Schema.Number,
  failures: Schema.Number,
})

const queue: Schema.Schema<QueueStatus> = Schema.Struct({
  name: Schema.String,
  waiting: Schema.Number,
  running: Schema.Number,
  done: Schema.Number,
  dead: Schema.Number,
  deadLetters: Schema.Array(Schema.Struct({ key: Schema.String, error: MaybeText, at: Schema.Number })),
})

const alarm: Schema.Schema<Alarm> = Schema.Struct({
  kind: Schema.Literal(...alarmKinds),
  subject: Schema.String,
  message: Schema.String,
  since: Schema.Number,
})

/** Decodes what `/status` answers, and encodes a Status as that JSON. */
export const Status: Schema.Schema<Status, Status<number>> = Schema.Struct({
  time: Schema.Number,
  startedAt: Schema.Number,
  health: Schema.Literal("ok", "degraded", "down"),
  ready: Schema.Boolean,
  unready: Schema.Array(Schema.String),
  alarms: Schema.Array(alarm),
  chains: Schema.Array(chain),
  listeners: Schema.Array(listener),
  queues: Schema.Array(queue),
  tree: node,
}).annotations({ identifier: "Status" })
