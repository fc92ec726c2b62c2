/** Endpoints, queues, reorgs and incidents. */
/** @import { Feed } from "../history.js" */
/** @import { Status } from "../schema.js" */
import { sparkline } from "./charts.js"
import { badge, empty, h, table } from "./dom.js"
import { clock, counted, duration, number } from "./format.js"

/** @type {(at: number, now: number) => Element} */
const ago = (at, now) => h("time", { title: clock(at) }, `${duration(now - at)} ago`)

/** A count that stands out unless it is 0. @param {number} count */
const worrying = (count) => h("span", count > 0 ? "strong bad" : "", number(count))

/** Every chain's endpoints. @param {Feed} feed */
export const endpoints = ({ status, samples }) => {
  const rows = status.chains.flatMap((chain) =>
    chain.endpoints.map((one) => [
      h(
        "div",
        "",
        h(
          "p",
          "name",
          one.name,
          h("small", "", status.chains.length > 1 ? `${one.transport} · ${chain.name}` : one.transport),
        ),
        one.state !== "up" && one.lastError !== null && h("p", "error", one.lastError),
      ),
      badge(one.state),
      sparkline(samples.map(({ time, latency }) => [time, latency[`${chain.path}/${one.name}`] ?? null])),
      one.state === "up" && one.latencyMillis !== null ? `${number(one.latencyMillis)} ms` : "–",
      number(one.calls),
      number(one.failures),
      worrying(one.missedLogs),
    ]),
  )
  if (rows.length === 0) return empty("No chain is being followed.")
  return table(
    [
      ["Name", "lead"],
      ["State", "state"],
      ["Latency over time", "wide"],
      ["Latency", "number"],
      ["Calls", "number"],
      ["Failed", "number"],
      ["Missed logs", "number"],
    ],
    rows,
  )
}

/** The queues, and their oldest dead letters. @param {Status<number>} status */
export const queues = ({ queues, time }) => {
  if (queues.length === 0) return [empty("No task is running, and no event is parked.")]
  const rows = queues.map(({ name, waiting, running, done, dead }) => [
    h("p", "name", name),
    ...[waiting, running, done].map(number),
    worrying(dead),
  ])
  const letters = queues.flatMap(({ name, deadLetters }) =>
    deadLetters.map(({ key, error, at }) =>
      h(
        "li",
        "",
        h("span", "badge bad", "dead"),
        h("code", { title: key }, `${name} · ${key}`),
        ago(at, time),
        h("p", "error", error),
      ),
    ),
  )
  return [
    table(
      [
        ["Name", "lead"],
        ["Waiting", "number"],
        ["Running", "number"],
        ["Done", "number"],
        ["Dead", "number"],
      ],
      rows,
    ),
    letters.length > 0 && h("ul", "feed letters", ...letters),
  ]
}

/** The latest reorgs, newest first. @param {Status<number>} status */
export const reorgs = ({ chains, time }) => {
  const all = chains.flatMap(({ name, reorgs }) => reorgs.map((reorg) => ({ ...reorg, name })))
  if (all.length === 0) return empty("None since the start.")
  const items = all
    .sort((a, b) => b.at - a.at)
    .map(({ name, forkBlock, oldHead, at }) => {
      const where = forkBlock === null ? `from block ${number(oldHead)}` : `forked after ${number(forkBlock)}`
      const depth = forkBlock === null ? "deep" : counted(oldHead - forkBlock, "block")
      return h(
        "li",
        "",
        h("span", "badge reorg", depth),
        h("span", "", chains.length > 1 ? `${name}: ${where}` : where),
        ago(at, time),
      )
    })
  return h("ul", { class: "feed short", tabindex: 0, "aria-label": "Reorgs" }, ...items)
}

/** Failures, recoveries and alarms, newest first. @param {Feed} feed */
export const incidents = ({ incidents, status }) => {
  if (incidents.length === 0) return empty("Nothing has failed since the start.")
  const items = incidents.map(({ kind, subject, text, count, time }) =>
    h(
      "li",
      "",
      badge(kind),
      h("code", { title: subject }, subject, count > 1 && h("small", "", `×${number(count)}`)),
      ago(time, status.time),
      text !== "" && h("p", "error", text),
    ),
  )
  return h("ul", { class: "feed long", tabindex: 0, "aria-label": "Incidents" }, ...items)
}
