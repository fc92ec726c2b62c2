/** What the server remembers for the page: samples for its charts, and recent incidents. */
import type { Event } from "../supervision/api.js"
import type { AlarmChange } from "./alarms.js"
import type { Status } from "./schema.js"
import { flatten, shown } from "./survey.js"

/** One point of every chart. Listeners are keyed by path, and endpoints by their chain's path and their name. */
export interface Sample {
  readonly time: number
  readonly behind: Readonly<Record<string, number | null>>
  readonly perSecond: Readonly<Record<string, number>>
  readonly latency: Readonly<Record<string, number | null>>
  readonly totalPerSecond: number
}

/** Something that happened. One that repeats is counted, and keeps its latest time and text. */
export interface Incident {
  readonly time: number
  readonly kind: "failed" | "degraded" | "recovered" | "gave-up" | "abandoned" | "raised" | "cleared"
  readonly subject: string
  readonly text: string
  readonly count: number
}

/** What the page asks for. */
export interface Feed {
  readonly status: Status<number>
  readonly intervalMillis: number
  readonly windowMillis: number
  readonly samples: ReadonlyArray<Sample>
  readonly incidents: ReadonlyArray<Incident>
}

/** The most listeners, and the most endpoints, whose history is kept. */
const MAX_SERIES = 32
const MAX_INCIDENTS = 50

const series = <A>(entries: ReadonlyArray<readonly [string, A]>): Record<string, A> =>
  Object.fromEntries(entries.slice(0, MAX_SERIES))

/** The sample between two looks. */
export const sampleOf = (before: Status, now: Status): Sample => {
  const seconds = Math.max(1, now.time - before.time) / 1000
  const earlier = new Map(before.listeners.map(({ path, delivered }) => [path, delivered]))
  const rates = now.listeners.map(
    ({ path, delivered }) => [path, Math.max(0, delivered - (earlier.get(path) ?? 0)) / seconds] as const,
  )
  const latencies = now.chains.flatMap(({ path, endpoints }) =>
    endpoints.map(
      ({ name, state, latencyMillis }) => [`${path}/${name}`, state === "up" ? latencyMillis : null] as const,
    ),
  )
  return {
    time: now.time,
    behind: series(now.listeners.map(({ path, behind }) => [path, behind])),
    perSecond: series(rates),
    latency: series(latencies),
    totalPerSecond: rates.reduce((sum, [, rate]) => sum + rate, 0),
  }
}

const latestOf = (incidents: ReadonlyArray<Incident>, subject: string): Incident | undefined =>
  incidents.find((incident) => incident.subject === subject)

const add = (incidents: ReadonlyArray<Incident>, incident: Omit<Incident, "count">): ReadonlyArray<Incident> => {
  const latest = latestOf(incidents, incident.subject)
  const repeated = latest?.kind === incident.kind ? latest : undefined
  const others = incidents.filter((other) => other !== repeated)
  return [{ ...incident, count: (repeated?.count ?? 0) + 1 }, ...others].slice(0, MAX_INCIDENTS)
}

/** The incidents, newest first, after a lifecycle event. */
export const withEvent = (incidents: ReadonlyArray<Incident>, event: Event): ReadonlyArray<Incident> => {
  const note = (kind: Incident["kind"], text = "") =>
    add(incidents, { time: event.time, kind, subject: event.path, text: shown(text) })
  switch (event._tag) {
    case "Failed":
      return note("failed", event.error)
    case "Degraded":
      return note("degraded", event.error)
    case "GaveUp":
      return note("gave-up", event.error)
    case "Abandoned":
      return note("abandoned", "It did not stop in time.")
    default:
      return incidents
  }
}

/** The incidents, newest first, after an alarm was raised or cleared. */
export const withAlarm = (
  incidents: ReadonlyArray<Incident>,
  alarm: AlarmChange,
  time: number,
): ReadonlyArray<Incident> =>
  add(incidents, { time, kind: alarm.state, subject: `${alarm.kind}: ${alarm.subject}`, text: alarm.message })

/** The incidents, after a look at the tree. A child that starts and fails again between looks has not recovered. */
export const withRecoveries = (incidents: ReadonlyArray<Incident>, { tree, time }: Status): ReadonlyArray<Incident> =>
  flatten(tree)
    .filter(({ state, lastError }) => state === "running" && lastError !== null)
    .filter(({ path }) => (latestOf(incidents, path)?.kind ?? "recovered") !== "recovered")
    .reduce((all, { path }) => add(all, { time, kind: "recovered", subject: path, text: "" }), incidents)
