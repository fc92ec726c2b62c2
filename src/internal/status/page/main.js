/** Asks the server for news, and draws the page. */
/** @import { Feed } from "../history.js" */
import { chart } from "./charts.js"
import { byId, h, show } from "./dom.js"
import { clock } from "./format.js"
import { listeners } from "./listeners.js"
import { alarms, figures, headline, judge } from "./overview.js"
import { endpoints, incidents, queues, reorgs } from "./tables.js"
import { tree } from "./tree.js"

const POLL_MILLIS = 1000
const TIMEOUT_MILLIS = 5000

/** The latest news, with all the samples of the window. @type {Feed | undefined} */
let feed
/** How far from a chart's left edge the pointer is. Both charts follow it. @type {number | undefined} */
let pointer

const drawCharts = () => {
  if (feed === undefined) return
  show("lag", ...chart(feed, "behind", byId("lag").clientWidth, pointer))
  show("rate", ...chart(feed, "perSecond", byId("rate").clientWidth, pointer))
}

/** @type {(verdict: import("./overview.js").Verdict, live: boolean) => void} */
const drawVerdict = (verdict, live) => {
  document.title = `${verdict.title} · chainwarden`
  document.body.classList.toggle("lost", !live)
  show("verdict", ...headline(verdict))
  show("link", h("span", `badge ${live ? "good" : "bad"}`, live ? "live" : "offline"))
}

/** @param {Feed} feed */
const draw = (feed) => {
  const { status } = feed
  byId("board").hidden = false
  drawVerdict(judge(status), true)
  show("alarms", ...alarms(status))
  show("figures", ...figures(feed))
  show("listeners", ...listeners(status))
  show("endpoints", endpoints(feed))
  show("tree", tree(status.tree, status.time))
  show("incidents", incidents(feed))
  show("reorgs", reorgs(status))
  show("queues", ...queues(status))
  drawCharts()
}

const drawLoss = () => {
  const stale = feed === undefined ? "" : ` What you see is from ${clock(feed.status.time)}.`
  drawVerdict(
    { tone: "bad", title: "Connection lost", detail: `The server does not answer.${stale} Trying again…` },
    false,
  )
}

/** @returns {Promise<Feed>} */
const fetchNews = async () => {
  const held = feed?.samples ?? []
  const response = await fetch(`page/feed?since=${held.at(-1)?.time ?? 0}`, {
    signal: AbortSignal.timeout(TIMEOUT_MILLIS),
  })
  if (!response.ok) throw new Error(`The server answered ${response.status}.`)
  /** @type {Feed} */
  const news = await response.json()
  // Samples of an earlier run of the program go too.
  const oldest = Math.max(news.status.startedAt, news.status.time - news.windowMillis)
  return { ...news, samples: [...held, ...news.samples].filter(({ time }) => time >= oldest) }
}

const poll = () =>
  fetchNews()
    .then((news) => {
      feed = news
      draw(news)
    }, drawLoss)
    .finally(() => setTimeout(poll, POLL_MILLIS))

for (const element of [byId("lag"), byId("rate")]) {
  /** @param {PointerEvent} event */
  const point = (event) => {
    pointer = event.type === "pointerleave" ? undefined : event.clientX - element.getBoundingClientRect().left
    drawCharts()
  }
  element.addEventListener("pointermove", point)
  element.addEventListener("pointerleave", point)
}
addEventListener("resize", drawCharts)
poll()
