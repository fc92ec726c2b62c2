/** What `/status` answers. In JSON, block numbers are numbers, and what is not known yet is null. */
import * as Schema from "effect/Schema"

const Block = Schema.BigIntFromNumber
const MaybeBlock = Schema.NullOr(Block)
const MaybeNumber = Schema.NullOr(Schema.Number)
const MaybeText = Schema.NullOr(Schema.String)

/** A node of the supervision tree. */
export interface NodeStatus {
  readonly name: string
  readonly path: string
  readonly kind: "worker" | "supervisor"
  readonly state: "starting" | "running" | "degraded" | "restarting" | "stopping" | "stopped"
  readonly restarts: number
  readonly lastError: string | null
  readonly nextAttempt: number | null
  /** For people: a transactor's pending transactions, whether a singleton is active, and the like. */
  readonly note?: string | undefined
  readonly children: ReadonlyArray<NodeStatus>
}

const NodeStatus: Schema.Schema<NodeStatus> = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  kind: Schema.Literal("worker", "supervisor"),
  state: Schema.Literal("starting", "running", "degraded", "restarting", "stopping", "stopped"),
  restarts: Schema.Number,
  lastError: MaybeText,
  nextAttempt: MaybeNumber,
  note: Schema.optional(Schema.String),
  children: Schema.Array(Schema.suspend(() => NodeStatus)),
}).annotations({ identifier: "NodeStatus" })

const EndpointStatus = Schema.Struct({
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

const ChainStatus = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  chainId: MaybeNumber,
  head: MaybeBlock,
  /** The head's own timestamp, in milliseconds. */
  headTime: MaybeNumber,
  safe: MaybeBlock,
  finalized: MaybeBlock,
  endpoints: Schema.Array(EndpointStatus),
  reorgs: Schema.Array(Schema.Struct({ forkBlock: MaybeBlock, oldHead: Block, newHead: Block, at: Schema.Number })),
})

/** One network. */
export type ChainStatus = typeof ChainStatus.Type

const ListenerStatus = Schema.Struct({
  name: Schema.String,
  path: Schema.String,
  kind: Schema.Literal("listener", "replayer", "crosschecker"),
  chainId: MaybeNumber,
  /** "failing" while one of its parts is restarting or degraded. */
  state: Schema.Literal("starting", "syncing", "waiting", "live", "failing", "stopped", "finished"),
  fromBlock: MaybeBlock,
  toBlock: MaybeBlock,
  height: MaybeBlock,
  head: MaybeBlock,
  safe: MaybeBlock,
  finalized: MaybeBlock,
  /** The blocks that it has yet to do, not counting those that its own margin or `toBlock` rules out. */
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

/** A listener, replayer or cross-checker. */
export type ListenerStatus = typeof ListenerStatus.Type

const QueueStatus = Schema.Struct({
  name: Schema.String,
  waiting: Schema.Number,
  running: Schema.Number,
  done: Schema.Number,
  dead: Schema.Number,
  /** The oldest few, without their payloads. */
  deadLetters: Schema.Array(Schema.Struct({ key: Schema.String, error: MaybeText, at: Schema.Number })),
})

/** A task's jobs, or under `listener:<name>` a listener's parked events. */
export type QueueStatus = typeof QueueStatus.Type

/** What an alarm can be about. */
export const alarmKinds = ["stalled", "lagging", "endpoints-down", "dead-letter"] as const

const Alarm = Schema.Struct({
  kind: Schema.Literal(...alarmKinds),
  /** The path of the chain or listener, or the name of the queue. With `kind`, it identifies the alarm. */
  subject: Schema.String,
  message: Schema.String,
  since: Schema.Number,
})

/** Something that needs a person. */
export type Alarm = typeof Alarm.Type

/** A running program at a glance. Times are milliseconds since the epoch. */
export const Status = Schema.Struct({
  time: Schema.Number,
  startedAt: Schema.Number,
  health: Schema.Literal("ok", "degraded", "down"),
  ready: Schema.Boolean,
  /** Why it is not ready. */
  unready: Schema.Array(Schema.String),
  alarms: Schema.Array(Alarm),
  chains: Schema.Array(ChainStatus),
  listeners: Schema.Array(ListenerStatus),
  queues: Schema.Array(QueueStatus),
  tree: NodeStatus,
}).annotations({ identifier: "Status" })

/** A running program at a glance. */
export type Status = typeof Status.Type

/** `Status` as JSON. */
export type StatusJson = typeof Status.Encoded
