/** Reads a supervision tree and the store's queues into the lists of a Status. */

import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Status as ChainReport } from "../chain/service.js"
import type { Status as ListenerReport } from "../listener/status.js"
import { counted } from "../shared/words.js"
import type { Jobs } from "../store/job.js"
import type { StoreError } from "../store/service.js"
import { describe, type Node } from "../supervision/api.js"
import type { Status as TaskStatus } from "../task/layer.js"
import type { PendingTransaction, Status as TransactorReport } from "../transactor/service.js"
import type { ChainStatus, ListenerStatus, NodeStatus, QueueStatus, Status } from "./schema.js"

/** Text fit for whoever can reach the server: one line without keys, and without the marks that reorder or hide text. */
export const shown = (text: string): string => describe(text.replace(/\p{Cf}/gu, ""))

const NotedReport = Schema.Union(
  Schema.TaggedStruct("Transactor", {
    address: Schema.String,
    pending: Schema.Number,
    nextNonce: Schema.UndefinedOr(Schema.Number),
  }),
  Schema.TaggedStruct("BlockSignal", { height: Schema.BigIntFromSelf }),
  Schema.TaggedStruct("Singleton", { state: Schema.Literal("active", "standby") }),
  Schema.TaggedStruct("Cluster", { runner: Schema.String }),
)

const isNotedReport = Schema.is(NotedReport)

/** What a child's report comes to, if it is one of the library's. A user's own may be private. */
const noteOf = (info: unknown): string | undefined => {
  if (info === undefined || !isNotedReport(info)) return undefined
  switch (info._tag) {
    case "Transactor":
      return `${info.address}: ${counted(info.pending, "transaction")} pending, next nonce ${info.nextNonce ?? "unknown"}`
    case "BlockSignal":
      return `at block ${info.height}`
    case "Singleton":
      return info.state
    case "Cluster":
      return `this process is ${shown(info.runner)}`
  }
}

/** What can be told from the tree and the store alone. */
export type Survey = Pick<Status, "health" | "chains" | "listeners" | "queues" | "tree"> & {
  /** The transactors that have unmined transactions, each with the first in line. They are for alarms alone. */
  readonly unmined: ReadonlyArray<{ readonly path: string; readonly name: string; readonly first: PendingTransaction }>
  /** The transactors whose balance is low. They too are for alarms alone. */
  readonly lowBalances?: ReadonlyArray<{ readonly path: string; readonly address: string; readonly wei: bigint }>
}

interface Reports {
  readonly Chain: ChainReport
  readonly Listener: ListenerReport
  readonly Task: TaskStatus
  readonly Transactor: TransactorReport
}

/** A node and all below it, parents first. */
export const flatten = <N extends { readonly children: ReadonlyArray<N> }>(node: N): Array<N> => [
  node,
  ...node.children.flatMap(flatten),
]

/** A field of each of the library's reports. A user's own `inspect` may well have the same tag. */
const MARKS: { readonly [Tag in keyof Reports]: keyof Reports[Tag] } = {
  Transactor: "oldest",
  Chain: "reorgs",
  Listener: "finalityMargin",
  Task: "dead",
}

const reportsOf = <Tag extends keyof Reports>(nodes: ReadonlyArray<Node>, tag: Tag) =>
  nodes.filter(
    (node): node is Node & { readonly info: Reports[Tag] } =>
      Predicate.isTagged(node.info, tag) && MARKS[tag] in node.info,
  )

const errorOf = (text: string | undefined): string | null => (text === undefined ? null : shown(text))

const isUnwell = ({ state }: Node): boolean => state === "restarting" || state === "degraded"

const nodeOf = ({ name, path, kind, state, restarts, lastError, nextAttempt, info, children }: Node): NodeStatus => ({
  name,
  path,
  kind,
  state,
  restarts,
  lastError: errorOf(lastError),
  nextAttempt: nextAttempt ?? null,
  note: noteOf(info) ?? null,
  children: children.map(nodeOf),
})

/** The two tags are read at different times, and what is finalized is safe. */
const safeOf = ({ safe, finalized = 0n }: ChainReport): bigint | undefined =>
  safe !== undefined && safe < finalized ? finalized : safe

const chainOf = (path: string, chain: ChainReport): ChainStatus => ({
  name: chain.name.replace(/^chain:/, ""),
  path,
  chainId: chain.chainId ?? null,
  head: chain.head?.number ?? null,
  headTime: chain.head === undefined ? null : Number(chain.head.timestamp) * 1000,
  safe: safeOf(chain) ?? null,
  finalized: chain.finalized ?? null,
  endpoints: chain.endpoints.map(({ name, transport, state, inFlight, calls, failures, missedLogs, ...rest }) => ({
    name,
    transport,
    state,
    inFlight,
    calls,
    failures,
    missedLogs,
    latencyMillis: rest.latencyMillis ?? null,
    lastError: errorOf(rest.lastError),
  })),
  reorgs: chain.reorgs.map((reorg) => ({ ...reorg, forkBlock: reorg.forkBlock ?? null })),
})

const behindOf = (report: ListenerReport, chain: ChainStatus | undefined): number | null => {
  const { finalityMargin: margin, head, height, toBlock } = report
  if (report.state === "finished") return 0
  if (head === undefined || height === undefined) return null
  // Where a node lacks the tag, the coordinator's fallback is all that is known.
  const allowed = typeof margin === "number" ? head - BigInt(margin) : (chain?.[margin] ?? report.syncHeight)
  if (allowed === undefined) return null
  return Math.max(0, Number((toBlock !== undefined && toBlock < allowed ? toBlock : allowed) - height))
}

const stateOf = (node: Node, report: ListenerReport): ListenerStatus["state"] => {
  if (report.state === "finished") return "finished"
  if (flatten(node).some(isUnwell)) return "failing"
  return node.state === "stopped" ? "stopped" : report.state
}

const listenerOf = (node: Node, report: ListenerReport, chains: ReadonlyArray<ChainStatus>): ListenerStatus => {
  const { name, kind, finalityMargin, waitsFor, followed } = report
  const { delivered, retracted, undecodable, skipped, parked, recovered, failures } = report
  const chain = chains.find(({ chainId }) => chainId === report.chainId)
  return {
    name,
    path: node.path,
    kind,
    finalityMargin,
    waitsFor,
    followed,
    delivered,
    retracted,
    undecodable,
    skipped,
    parked,
    recovered,
    failures,
    chainId: report.chainId ?? null,
    state: stateOf(node, report),
    fromBlock: report.fromBlock ?? null,
    toBlock: report.toBlock ?? null,
    height: report.height ?? null,
    head: report.head ?? null,
    safe: chain?.safe ?? null,
    finalized: chain?.finalized ?? null,
    behind: behindOf(report, chain),
  }
}

/** The tasks that run here, whose counts are the fresher, and the store's other queues. */
const queuesOf = (tasks: ReadonlyArray<TaskStatus>, stored: ReadonlyArray<QueueStatus>): ReadonlyArray<QueueStatus> => {
  const queues = new Map(stored.map((queue) => [queue.name, queue]))
  for (const { name, waiting, running, done, dead } of tasks) {
    const deadLetters = queues.get(name)?.deadLetters.slice(0, dead) ?? []
    queues.set(name, { name, waiting, running, done, dead, deadLetters })
  }
  return [...queues.values()].sort((a, b) => a.name.localeCompare(b.name))
}

const healthOf = (root: Node, nodes: ReadonlyArray<Node>): Status["health"] => {
  if (root.state === "stopping" || root.state === "stopped") return "down"
  return nodes.some(isUnwell) ? "degraded" : "ok"
}

/** Surveys a tree. `stored` are the queues that were last read from the store. */
export const survey = (root: Node, stored: ReadonlyArray<QueueStatus>): Survey => {
  const nodes = flatten(root)
  const chains = reportsOf(nodes, "Chain").map((node) => chainOf(node.path, node.info))
  const tasks = reportsOf(nodes, "Task").map((node) => node.info)
  return {
    health: healthOf(root, nodes),
    chains,
    listeners: reportsOf(nodes, "Listener").map((node) => listenerOf(node, node.info, chains)),
    queues: queuesOf(tasks, stored),
    tree: nodeOf(root),
    lowBalances: reportsOf(nodes, "Transactor").flatMap(({ path, info: { address, balance } }) =>
      balance?.isLow ? [{ path, address, wei: balance.wei }] : [],
    ),
    unmined: reportsOf(nodes, "Transactor").flatMap(({ path, info: { name, oldest } }) =>
      oldest.slice(0, 1).map((first) => ({ path, name, first })),
    ),
  }
}

const MAX_QUEUES = 200
const MAX_LETTERS = 5

/** Each queue's counts, and its oldest dead letters. */
export const readQueues = (jobs: Jobs): Effect.Effect<ReadonlyArray<QueueStatus>, StoreError> =>
  Effect.flatMap(jobs.queues, (names) =>
    Effect.forEach(names.slice(0, MAX_QUEUES), (name) =>
      Effect.gen(function* () {
        const { waiting, running, done, dead } = yield* jobs.counts(name)
        const letters = dead === 0 ? [] : (yield* jobs.dead(name, { limit: MAX_LETTERS })).jobs
        const deadLetters = letters.map(({ key, error, due }) => ({
          key: shown(key),
          error: error && shown(error),
          at: due,
        }))
        return { name, waiting, running, done, dead, deadLetters }
      }),
    ),
  )
