/** What the pool measures. Labels are endpoint names, fixed words and a bounded set of method names. */
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricLabel from "effect/MetricLabel"
import type { Reason } from "./error.js"

const counter = (name: string, description: string) => Metric.counter(name, { description, incremental: true })

const calls = counter("chainwarden_rpc_calls_total", "JSON-RPC calls, by endpoint, method and outcome.")
const duration = Metric.histogram(
  "chainwarden_rpc_call_duration_seconds",
  MetricBoundaries.fromIterable([0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30]),
  "Time from sending a JSON-RPC call to its outcome.",
)
const up = Metric.gauge("chainwarden_endpoint_up", {
  description: "1 while an endpoint is connected and on the chain.",
})
const missed = counter("chainwarden_endpoint_missed_logs_total", "Logs that an endpoint left out.")
const disconnects = counter("chainwarden_endpoint_disconnects_total", "Connections that were lost.")
const resubscribes = counter("chainwarden_endpoint_resubscribes_total", "Renewals of a socket's subscriptions.")
const malformed = counter("chainwarden_endpoint_malformed_messages_total", "Bad messages that answered no call.")

/** Notifications that a slow reader lost. */
export const dropped: Metric.Metric.Counter<number> = counter(
  "chainwarden_subscription_dropped_total",
  "Notifications that were dropped because their reader was too slow.",
)

const MAX_METHODS = 64

/** Records for one endpoint. */
export interface Meter {
  readonly call: (method: string, outcome: Reason | "ok", millis: number) => void
  readonly up: (isUp: boolean) => void
  readonly missed: (count: number) => void
  readonly disconnect: () => void
  readonly resubscribe: () => void
  readonly malformed: () => void
}

/** The meter of an endpoint. `inherited` are the labels of the fiber that builds the pool. */
export const make = (endpoint: string, inherited: ReadonlyArray<MetricLabel.MetricLabel>): Meter => {
  const labels = [...inherited, MetricLabel.make("endpoint", endpoint)]
  const methods = new Set<string>()
  up.unsafeUpdate(0, labels)
  missed.unsafeUpdate(0, labels)
  return {
    call: (method, outcome, millis) => {
      if (methods.size < MAX_METHODS && /^[a-z\d]{1,20}_\w{1,50}$/i.test(method)) methods.add(method)
      const ofMethod = [...labels, MetricLabel.make("method", methods.has(method) ? method : "other")]
      calls.unsafeUpdate(1, [...ofMethod, MetricLabel.make("outcome", outcome)])
      duration.unsafeUpdate(millis / 1000, ofMethod)
    },
    up: (isUp) => up.unsafeUpdate(Number(isUp), labels),
    missed: (count) => missed.unsafeUpdate(count, labels),
    disconnect: () => disconnects.unsafeUpdate(1, labels),
    resubscribe: () => resubscribes.unsafeUpdate(1, labels),
    malformed: () => malformed.unsafeUpdate(1, labels),
  }
}
