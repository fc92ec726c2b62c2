/** Each listener's height, against the finalized, safe and head heights. */
/** @import { Status } from "../schema.js" */
import { colour } from "./charts.js"
import { badge, empty, h, svg, table } from "./dom.js"
import { number } from "./format.js"

/** @typedef {Status<number>["listeners"][number]} Listener */

const MAX_ROWS = 200

/** The stretch of chain that ends at the head, with the listener's place on it. @type {(listener: Listener, style: string) => Element} */
const track = ({ height, finalized, safe, head }, style) => {
  if (height === null || head === null) return h("span", "remark", "Waiting for the chain and its checkpoint.")
  const oldest = Math.min(height, finalized ?? head, safe ?? head, head - 8)
  const from = oldest - (head - oldest) / 5
  /** @param {number} block */
  const x = (block) => `${Math.min(100, (100 * (block - from)) / (head - from)).toFixed(2)}%`
  /** @type {Array<[string, number | null]>} */
  const zones = [
    ["finalized", finalized],
    ["safe", safe],
    ["head", head],
  ]
  return h(
    "div",
    "track",
    svg(
      "svg",
      { height: 18, "aria-hidden": true },
      ...zones
        .toReversed()
        .map(
          ([zone, block]) => block !== null && svg("rect", { class: zone, y: 5, height: 8, rx: 4, width: x(block) }),
        ),
      svg("circle", { class: style, cx: x(height), cy: 9, r: 7 }),
    ),
    h(
      "p",
      "legend",
      ...zones.map(([zone, block]) => h("span", "", h("i", `swatch ${zone}`), zone, h("b", "", number(block)))),
    ),
  )
}

/** @param {Listener} listener */
const rules = ({ kind, finalityMargin, waitsFor, toBlock, followed, chainId }) => [
  kind !== "listener" && kind,
  chainId !== null && `chain ${chainId}`,
  finalityMargin !== 0 && `margin ${finalityMargin}`,
  waitsFor.length > 0 && `waits for ${waitsFor.join(", ")}`,
  toBlock !== null && `to block ${number(toBlock)}`,
  followed > 0 && `follows ${number(followed)}`,
]

/** @param {Listener} listener */
const exceptions = (listener) =>
  /** @type {const} */ (["retracted", "recovered", "parked", "skipped", "undecodable"]).map(
    (key) => listener[key] > 0 && `${number(listener[key])} ${key}`,
  )

/** @param {ReadonlyArray<string | false>} parts */
const remark = (parts) => h("p", "remark", parts.filter(Boolean).join(" · "))

/** The table of listeners. @param {Status<number>} status */
export const listeners = ({ listeners }) => {
  if (listeners.length === 0) return [empty("No listener is running.")]
  const rows = listeners
    .slice(0, MAX_ROWS)
    .map((one, at) => [
      h("div", "", h("p", "name", h("i", `swatch ${colour(at)}`), one.name), remark(rules(one))),
      badge(one.state),
      track(one, colour(at)),
      number(one.height),
      number(one.behind),
      h("div", "", number(one.delivered), remark(exceptions(one))),
    ])
  return [
    table(
      [
        ["Name", "lead"],
        ["State", "state"],
        ["Position", "wide"],
        ["Height", "number"],
        ["Behind", "number"],
        ["Events", "number"],
      ],
      rows,
    ),
    listeners.length > MAX_ROWS && empty(`${number(listeners.length - MAX_ROWS)} more are in the JSON.`),
  ]
}
