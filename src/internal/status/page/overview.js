/** The top of the page: whether all is well, the alarms, and the main figures. */
/** @import { Feed } from "../history.js" */
/** @import { Status } from "../schema.js" */
import { h } from "./dom.js"
import { compact, counted, duration, number, sum } from "./format.js"
import { flatten, isUnwell } from "./tree.js"

/** @typedef {{ tone: string, title: string, detail: string }} Verdict */

/** The state of the whole program in a few words. @type {(status: Status<number>) => Verdict} */
export const judge = (status) => {
  const unwell = flatten(status.tree).filter(isUnwell)
  const failing = unwell.slice(0, 3).map(({ path, state }) => `${path} is ${state}.`)
  if (status.health === "down") {
    return { tone: "bad", title: "Stopped", detail: status.tree.lastError ?? "The program has stopped its children." }
  }
  if (status.alarms.length > 0) {
    const detail = failing.join(" ") || `${counted(status.alarms.length, "alarm")} raised.`
    return { tone: "bad", title: "Needs attention", detail }
  }
  if (unwell.length > 0) return { tone: "warn", title: "Recovering", detail: failing.join(" ") }
  if (!status.ready) return { tone: "busy", title: "Catching up", detail: status.unready.slice(0, 3).join(" ") }
  const running = `${counted(status.listeners.length, "listener")} on ${counted(status.chains.length, "chain")}`
  return {
    tone: "good",
    title: "All is well",
    detail: `${running}, up for ${duration(status.time - status.startedAt)}.`,
  }
}

/** The headline. @param {Verdict} verdict */
export const headline = ({ tone, title, detail }) => [h("h1", "", h("i", `beacon ${tone}`), title), h("p", "", detail)]

/** The alarms that stand. @param {Status<number>} status */
export const alarms = ({ alarms, time }) =>
  alarms.map(({ kind, message, since }) =>
    h(
      "p",
      "alarm",
      h("b", "", kind.replace("-", " ")),
      h("span", "", message),
      h("time", "", `for ${duration(time - since)}`),
    ),
  )

/** @type {(title: string, value: string, remark: string) => Element} */
const figure = (title, value, remark) =>
  h("div", "", h("dt", "", title), h("dd", "value", value), h("dd", "remark", remark))

/** The main figures. @param {Feed} feed */
export const figures = ({ status, samples }) => {
  const { chains, listeners, time } = status
  const [chain] = chains
  const recent = samples.filter((sample) => sample.time > time - 10_000)
  const [last] = listeners.toSorted((a, b) => (b.behind ?? -1) - (a.behind ?? -1))
  const endpoints = chains.flatMap((one) => one.endpoints)
  const nodes = flatten(status.tree)
  return [
    figure(
      chains.length > 1 ? `Head of ${chain?.name}` : "Head",
      number(chain?.head),
      chain?.headTime ? `chain ${chain.chainId}, ${duration(time - chain.headTime)} old` : "not known yet",
    ),
    figure("Blocks behind", number(last?.behind), last?.behind ? `${last.name} is furthest` : "margins aside"),
    figure(
      "Events a second",
      compact(sum(recent, (sample) => sample.totalPerSecond) / Math.max(1, recent.length)),
      `${number(sum(listeners, (one) => one.delivered))} delivered`,
    ),
    figure(
      "Endpoints up",
      `${endpoints.filter(({ state }) => state === "up").length} of ${endpoints.length}`,
      `${counted(
        sum(endpoints, (one) => one.missedLogs),
        "log",
      )} missed`,
    ),
    figure(
      "Restarts",
      number(sum(nodes, (node) => node.restarts)),
      `${number(nodes.filter(isUnwell).length)} failing now`,
    ),
    figure(
      "Dead letters",
      number(sum(status.queues, (queue) => queue.dead)),
      `${counted(
        sum(status.queues, (queue) => queue.waiting),
        "job",
      )} waiting`,
    ),
  ]
}
