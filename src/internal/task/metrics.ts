/** What tasks measure. Labels are task names and fixed words. */
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricLabel from "effect/MetricLabel"
import type { Counts } from "../store/job.js"

const outcomes = Metric.counter("chainwarden_task_outcomes_total", {
  description: "What became of the jobs that workers took, by task and outcome.",
  incremental: true,
})
const duration = Metric.histogram(
  "chainwarden_task_duration_seconds",
  MetricBoundaries.fromIterable([0.005, 0.025, 0.1, 0.5, 1, 5, 15, 60, 300, 1800]),
  "Time that a worker spent on a job.",
)
const jobs = Metric.gauge("chainwarden_task_jobs", { description: "Jobs in the store, by task and state." })

/** What became of a job. */
export type Result = "done" | "stopped" | "retried" | "dead" | "undone" | "cancelled" | "lease-lost"

/** Records for one task. */
export interface Meter {
  readonly result: (result: Result) => void
  readonly took: (millis: number) => void
  readonly counts: (counts: Counts) => void
}

/** The meter of a task. `inherited` are the labels of the fiber that builds it. */
export const make = (task: string, inherited: ReadonlyArray<MetricLabel.MetricLabel>): Meter => {
  const labels = [...inherited, MetricLabel.make("task", task)]
  // A metric finds its series quickly only when it is given the same array again.
  const byResult: { [R in Result]?: ReadonlyArray<MetricLabel.MetricLabel> } = {}
  return {
    result: (result) => {
      byResult[result] ??= [...labels, MetricLabel.make("outcome", result)]
      outcomes.unsafeUpdate(1, byResult[result])
    },
    took: (millis) => duration.unsafeUpdate(millis / 1000, labels),
    counts: (counts) => {
      for (const [state, count] of Object.entries(counts)) {
        jobs.unsafeUpdate(count, [...labels, MetricLabel.make("state", state)])
      }
    },
  }
}
