/** The gauges that only a look at the whole tree can set. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Metric from "effect/Metric"
import * as MetricLabel from "effect/MetricLabel"
import { alarmKinds, nodeStates, type Status } from "./schema.js"
import { flatten } from "./survey.js"

const gauge = (name: string, description: string) => Metric.gauge(name, { description })

const healthy = gauge("chainwarden_healthy", "1 while no child is restarting or degraded.")
const ready = gauge("chainwarden_ready", "1 while every chain is reachable and every listener is caught up.")
const children = gauge("chainwarden_children", "Supervised children, by state.")
const alarms = gauge("chainwarden_alarms", "Alarms that stand, by kind.")
const height = gauge("chainwarden_chain_height", "The number of a chain's latest, safe or finalized block.")
const headTime = gauge("chainwarden_chain_head_timestamp_seconds", "The timestamp of a chain's head.")
const behind = gauge("chainwarden_listener_behind_blocks", "Blocks that a listener may do and has not done.")
const deadLetters = gauge("chainwarden_dead_letters", "Dead jobs and parked events, by queue.")

type Reading = readonly [metric: Metric.Metric.Gauge<number>, labels: Record<string, string>, value: number]

function* readings(status: Status): Iterable<Reading> {
  yield [healthy, {}, Number(status.health === "ok")]
  yield [ready, {}, Number(status.ready)]
  const nodes = status.tree.children.flatMap(flatten)
  for (const state of nodeStates) yield [children, { state }, nodes.filter((node) => node.state === state).length]
  for (const kind of alarmKinds) yield [alarms, { kind }, status.alarms.filter((alarm) => alarm.kind === kind).length]
  for (const { name: chain, head: latest, safe, finalized, headTime: time } of status.chains) {
    for (const [tag, block] of Object.entries({ latest, safe, finalized })) {
      if (block !== null) yield [height, { chain, tag }, Number(block)]
    }
    if (time !== null) yield [headTime, { chain }, time / 1000]
  }
  for (const listener of status.listeners) {
    // An unnamed stream has a random name, which would make a new series on every run.
    if (listener.behind === null || listener.name.startsWith("unnamed-")) continue
    yield [behind, { listener: listener.name }, listener.behind]
  }
  for (const { name, dead } of status.queues) yield [deadLetters, { queue: name }, dead]
}

/** Makes the function that sets the gauges. A backlog goes to 0 when its listener or queue is gone. */
export const make: Effect.Effect<(status: Status) => void> = Effect.map(
  FiberRef.get(FiberRef.currentMetricLabels),
  (inherited) => {
    let backlogs: ReadonlyArray<Reading> = []
    const set = ([metric, labels, value]: Reading) =>
      metric.unsafeUpdate(value, [...inherited, ...Object.entries(labels).map((pair) => MetricLabel.make(...pair))])
    return (status) => {
      for (const [metric, labels] of backlogs) set([metric, labels, 0])
      const all = [...readings(status)]
      all.forEach(set)
      backlogs = all.filter(([metric]) => metric === behind || metric === deadLetters)
    }
  },
)
