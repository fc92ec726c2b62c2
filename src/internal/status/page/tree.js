/** The supervision tree. */
/** @import { NodeStatus } from "../schema.js" */
import { h, tone } from "./dom.js"
import { counted, duration, number } from "./format.js"

/** A supervisor with more children than this lists only that many, those with trouble first. */
const MAX_CHILDREN = 24

/** A node and all below it. @type {(node: NodeStatus) => NodeStatus[]} */
export const flatten = (node) => [node, ...node.children.flatMap(flatten)]

/** Whether a node has failed and is not back yet. @param {NodeStatus} node */
export const isUnwell = ({ state }) => state === "restarting" || state === "degraded"

/** @param {NodeStatus} node */
const trouble = (node) => {
  const nodes = flatten(node)
  return nodes.some(isUnwell) ? 2 : Number(nodes.some(({ lastError }) => lastError !== null))
}

/** @type {(node: NodeStatus, now: number) => Element} */
const branch = (node, now) => {
  const { name, path, kind, state, restarts, lastError, nextAttempt, note, children } = node
  const hidden = children.length - MAX_CHILDREN
  const listed = hidden > 0 ? children.toSorted((a, b) => trouble(b) - trouble(a)).slice(0, MAX_CHILDREN) : children
  return h(
    "li",
    { "data-path": path },
    h(
      "p",
      `node ${kind}`,
      h("i", `dot ${tone(state)}`),
      h("span", "label", name),
      restarts > 0 && h("span", "restarts", counted(restarts, "restart")),
      h(
        "span",
        state === "running" ? "remark" : `strong ${tone(state)}`,
        state,
        nextAttempt !== null && ` in ${duration(nextAttempt - now)}`,
      ),
    ),
    note !== null && h("p", "note remark", note),
    lastError !== null && h("p", state === "running" ? "error past" : "error", lastError),
    children.length > 0 &&
      h(
        "ul",
        "",
        ...listed.map((child) => branch(child, now)),
        hidden > 0 && h("li", "remark", `and ${number(hidden)} more`),
      ),
  )
}

/** The whole tree. @type {(root: NodeStatus, now: number) => Element} */
export const tree = (root, now) => h("ul", "tree", branch(root, now))
