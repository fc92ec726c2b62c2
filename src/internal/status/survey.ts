/** Reads a supervision tree into the lists of a Status. */
import * as Predicate from "effect/Predicate"
import type { Status as ChainReport } from "../chain/service.js"
import type { Node } from "../supervision/api.js"
import type { Status as ListenerReport } from "../sync/report.js"
import type { Status as TaskStatus } from "../task/layer.js"
import { noteOf } from "./notes.js"
import type { ChainStatus, ListenerStatus, NodeStatus, QueueStatus, Status } from "./schema.js"
import { shown } from "./text.js"

/** What can be told from the tree and the store alone. */
export type Survey = Pick<Status, "health" | "chains" | "listeners" | "queues" | "tree">

interface Reports {
  readonly Chain: ChainReport
  readonly Listener: ListenerReport
  readonly Task: TaskStatus
}

/** A node and all below it, parents first. */
export const flatten = <N extends { readonly children: ReadonlyArray<N> }>(node: N): Array<N> => [
  node,
  ...node.children.flatMap(flatten),
]

/** A field of each of the library's reports. A user's own `inspect` may well have the same tag. */
const MARKS: { readonly [Tag in keyof Reports]: keyof Reports[Tag] } = {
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
  }
}
