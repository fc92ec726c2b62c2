/** Line charts in SVG. */
/** @import { Feed } from "../history.js" */
import { h, svg } from "./dom.js"
import { clock, compact } from "./format.js"

/** @typedef {readonly [time: number, value: number | null]} Point */

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [168, 38, 6, 8, 22]
const COLOURS = 8
const STEPS = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10_800, 21_600, 86_400].map((seconds) => seconds * 1000)

/** The class that colours the listener at this place in the list. @param {number} at */
export const colour = (at) => (at < COLOURS ? `series-${at}` : "idle")

/** A round top for an axis, whose half is round too. @param {number} most */
const ceiling = (most) => {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 2)))
  return unit * ([2, 4, 6, 8].find((step) => step * unit >= most) ?? 10)
}

/**
 * A line and the area under it. Both break where a value is missing.
 * @type {(points: ReadonlyArray<Point>, x: (time: number) => number, y: (value: number) => number) => Element[]}
 */
const trace = (points, x, y) => {
  /** @type {Array<Array<[string, string]>>} */
  const runs = [[]]
  for (const [time, value] of points) {
    if (value === null) runs.push([])
    else runs.at(-1)?.push([x(time).toFixed(1), y(value).toFixed(1)])
  }
  const lines = runs.filter((run) => run.length > 0).map((run) => ({ d: `M${run.join("L")}`, left: run[0]?.[0] }))
  return [
    svg("path", { class: "area", d: lines.map(({ d, left }) => `${d}V${y(0)}H${left}Z`).join("") }),
    svg("path", { class: "line", d: lines.map(({ d }) => d).join("") }),
  ]
}

/** A line without axes, for a cell of a table. @param {ReadonlyArray<Point>} points */
export const sparkline = (points) => {
  const [from = 0, to = 0] = [points[0]?.[0], points.at(-1)?.[0]]
  const most = Math.max(1, ...points.map(([, value]) => value ?? 0))
  const paths = trace(
    points,
    (time) => (100 * (time - from)) / Math.max(1, to - from),
    (value) => 24 - (22 * value) / most,
  )
  return svg(
    "svg",
    { class: "spark", viewBox: "0 0 100 24", preserveAspectRatio: "none", "aria-hidden": true },
    ...paths,
  )
}

/**
 * One line per listener, with a mark at each reorg. The legend gives the values under the pointer, or the latest.
 * @type {(feed: Feed, key: "behind" | "perSecond", width: number, pointer: number | undefined) => Element[]}
 */
export const chart = ({ status, samples, windowMillis }, key, width, pointer) => {
  const span = Math.min(windowMillis, Math.max(30_000, status.time - (samples[0]?.time ?? status.time)))
  const from = status.time - span
  const listeners = status.listeners.slice(0, COLOURS)
  const visible = samples.filter(({ time }) => time >= from)
  const series = listeners.map(({ path }) =>
    visible.map((one) => /** @type {Point} */ ([one.time, one[key][path] ?? null])),
  )
  const top = ceiling(series.flat().reduce((most, [, value]) => Math.max(most, value ?? 0), 0))

  /** @param {number} time */
  const x = (time) => LEFT + ((width - LEFT - RIGHT) * (time - from)) / span
  /** @param {number} value */
  const y = (value) => HEIGHT - BOTTOM - ((HEIGHT - BOTTOM - TOP) * value) / top
  /** @type {(style: string, time: number) => Element} */
  const upright = (style, time) => svg("line", { class: style, x1: x(time), x2: x(time), y1: TOP, y2: y(0) })

  const levels = [0, top / 2, top].flatMap((value) => [
    svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, compact(value)),
  ])
  const step = STEPS.find((one) => (one / span) * width >= 100) ?? span
  const times = Array.from({ length: Math.ceil(span / step) }, (_, at) => (Math.ceil(from / step) + at) * step)
    .filter((time) => x(time) < width - 28)
    .map((time) =>
      svg("text", { x: x(time), y: HEIGHT - 4, "text-anchor": "middle" }, clock(time).slice(0, step < 60_000 ? 8 : 5)),
    )
  const reorgs = status.chains.flatMap((chain) => chain.reorgs).filter(({ at }) => at >= from)
  const pointed = pointer === undefined ? undefined : visible.find(({ time }) => x(time) >= pointer)
  const reading = (pointed ?? visible.at(-1))?.[key]

  return [
    svg(
      "svg",
      { width, height: HEIGHT, role: "img", "aria-label": "A line chart. Its latest values follow." },
      svg("g", "", ...levels, ...times),
      svg("g", "", ...reorgs.map(({ at }) => upright("reorg", at))),
      svg("g", "", ...series.map((points, at) => svg("g", colour(at), ...trace(points, x, y))).reverse()),
      pointed && upright("cursor", pointed.time),
    ),
    h(
      "p",
      "legend",
      ...listeners.map(({ name, path }, at) =>
        h("span", "", h("i", `swatch ${colour(at)}`), name, h("b", "", compact(reading?.[path]))),
      ),
      reorgs.length > 0 && h("span", "", h("i", "swatch reorg"), "reorg"),
      status.listeners.length > COLOURS && h("span", "", `first ${COLOURS} of ${status.listeners.length}`),
      pointed && h("time", "", clock(pointed.time)),
    ),
  ]
}
