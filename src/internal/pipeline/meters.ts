/** What a pipeline counts, for its status and as metrics. */
import * as Metric from "effect/Metric"
import * as MetricLabel from "effect/MetricLabel"

const counter = (name: string, description: string) => Metric.counter(name, { description, incremental: true })

const counters = {
  delivered: counter("chainwarden_events_delivered_total", "Events that a handler finished."),
  retracted: counter("chainwarden_events_retracted_total", "Events that a reorg took back."),
  undecodable: counter("chainwarden_events_undecodable_total", "Matching logs that did not decode."),
  skipped: counter("chainwarden_events_skipped_total", "Events passed over after their handler failed."),
  parked: counter("chainwarden_events_parked_total", "Events stored as dead letters after their handler failed."),
  recovered: counter("chainwarden_events_recovered_total", "Events that only a cross-check found."),
  failures: counter("chainwarden_handler_failures_total", "Calls of a handler that failed or threw."),
}
const heightGauge = Metric.gauge("chainwarden_listener_height", { description: "The last block that is done." })

/** The totals of one pipeline since it started. */
export type Counts = { readonly [Name in keyof typeof counters]: number }

/** The counters of one pipeline. */
export interface Meters {
  readonly counts: Counts
  readonly add: (name: keyof Counts, by: number) => void
  readonly reached: (height: number) => void
}

/** Counters at zero. With a `label` they are metrics too, under that name. */
export const make = (label: string | undefined): Meters => {
  const labels = label === undefined ? undefined : [MetricLabel.make("listener", label)]
  const counts = { delivered: 0, retracted: 0, undecodable: 0, skipped: 0, parked: 0, recovered: 0, failures: 0 }
  // A series that appears only with its first count would hide that count from a rate.
  if (labels) for (const one of Object.values(counters)) one.unsafeUpdate(0, labels)
  return {
    counts,
    add: (name, by) => {
      counts[name] += by
      if (labels && by > 0) counters[name].unsafeUpdate(by, labels)
    },
    reached: (height) => labels && heightGauge.unsafeUpdate(height, labels),
  }
}
