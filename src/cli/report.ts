/** A process's status, a store's checkpoints and its queues, as `status` and `tasks list` show them. */
import * as Effect from "effect/Effect"
import { counted, grouped } from "../internal/shared/words.js"
import type { NodeStatus, Status } from "../StatusServer.js"
import { type Counts, Store, type StoreError } from "../Store.js"
import { oneLine, table } from "./text.js"

/** One queue's counts. */
export interface Queue extends Counts {
  readonly name: string
}

/** Every queue that holds jobs. */
export const readQueues: Effect.Effect<ReadonlyArray<Queue>, StoreError, Store> = Effect.gen(function* () {
  const { jobs } = yield* Store
  return yield* Effect.forEach(yield* jobs.queues, (name) =>
    Effect.map(jobs.counts(name), (counts) => ({ name, ...counts })),
  )
})

/** Queues as a table. */
export const queueTable = (queues: ReadonlyArray<Queue>): string =>
  table([
    ["QUEUE", "WAITING", "RUNNING", "DONE", "DEAD"],
    ...queues.map(({ name, waiting, running, done, dead }) => [name, ...[waiting, running, done, dead].map(grouped)]),
  ])

/** One checkpoint of a store. What cannot be read or was not measured is null. */
export interface Checkpoint {
  readonly name: string
  readonly chainId: number | null
  readonly fromBlock: number | null
  readonly height: number | null
  readonly behind: number | null
  readonly problem: string | null
}

const number = (value: number | bigint | null): string => (value === null ? "-" : grouped(value))

const tableOf = (heading: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): ReadonlyArray<string> =>
  rows.length === 0 ? [] : [table([heading, ...rows])]

const branch = (node: NodeStatus, time: number, own: string, below: string): ReadonlyArray<ReadonlyArray<string>> => {
  const { name, state, restarts, lastError, nextAttempt, children } = node
  const wait = nextAttempt === null ? "" : ` in ${Math.max(0, Math.ceil((nextAttempt - time) / 1000))} s`
  return [
    [own + name, state + wait, restarts === 0 ? "" : grouped(restarts), lastError ?? ""],
    ...children.flatMap((child, at) =>
      at === children.length - 1
        ? branch(child, time, `${below}└─ `, `${below}   `)
        : branch(child, time, `${below}├─ `, `${below}│  `),
    ),
  ]
}

/** What a status server said. */
export const ofProcess = ({ health, ready, unready, alarms, chains, listeners, queues, tree, time }: Status): string =>
  [
    [
      `Health: ${health}. ${ready ? "Ready." : `Not ready: ${unready.join("; ")}`}`,
      ...alarms.map((alarm) => `Alarm (${alarm.kind}): ${alarm.message}`),
    ]
      .map(oneLine)
      .join("\n"),
    ...tableOf(["TREE", "STATE", "RESTARTS", "LAST ERROR"], branch(tree, time, "", "")),
    ...tableOf(
      ["LISTENER", "STATE", "HEIGHT", "HEAD", "BEHIND", "DELIVERED", "RETRACTED", "WAITS FOR"],
      listeners.map((one) => [
        ...[one.name, one.state],
        ...[one.height, one.head, one.behind, one.delivered, one.retracted].map(number),
        one.waitsFor.join(", "),
      ]),
    ),
    ...tableOf(
      ["ENDPOINT", "CHAIN", "STATE", "LATENCY", "CALLS", "FAILURES", "MISSED LOGS"],
      chains.flatMap(({ name, endpoints }) =>
        endpoints.map((one) => [
          ...[one.name, name, one.state, one.latencyMillis === null ? "-" : `${grouped(one.latencyMillis)} ms`],
          ...[one.calls, one.failures, one.missedLogs].map(number),
        ]),
      ),
    ),
    ...(queues.length === 0 ? [] : [queueTable(queues)]),
  ].join("\n\n")

/** What a store holds. */
export const ofStore = (checkpoints: ReadonlyArray<Checkpoint>, queues: ReadonlyArray<Queue>): string =>
  [
    `${counted(checkpoints.length, "checkpoint")}, ${counted(queues.length, "queue")}.`,
    ...tableOf(
      ["LISTENER", "CHAIN", "FROM", "HEIGHT", "BEHIND", ""],
      checkpoints.map(({ name, chainId, fromBlock, height, behind, problem }) => [
        ...[name, `${chainId ?? "-"}`, ...[fromBlock, height, behind].map(number)],
        problem === null ? "" : `unreadable: ${problem}`,
      ]),
    ),
    ...(queues.length === 0 ? [] : [queueTable(queues)]),
  ].join("\n\n")
