/** Builds and updates the page. Every string becomes a text node or an attribute's value, and is never parsed. */

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {string | Record<string, string | number | boolean>} Attributes A string is the class. */

/** @param {ReadonlyArray<Child>} children */
const present = (children) => children.filter((child) => child !== false && child !== null && child !== undefined)

/** @type {(namespace: string) => (tag: string, attributes?: Attributes, ...children: Child[]) => Element} */
const builder =
  (namespace) =>
  (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag)
    for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
      if (value !== "") element.setAttribute(name, String(value))
    }
    element.append(...present(children))
    return element
  }

/** An HTML element. */
export const h = builder("http://www.w3.org/1999/xhtml")

/** An SVG element. */
export const svg = builder("http://www.w3.org/2000/svg")

/** @type {(parent: Element, wanted: ReadonlyArray<Node>) => void} */
const patch = (parent, wanted) => {
  wanted.forEach((next, at) => {
    const old = parent.childNodes[at]
    if (old === undefined) parent.append(next)
    else if (old instanceof Element && next instanceof Element && old.tagName === next.tagName) {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name)
      for (const name of next.getAttributeNames()) {
        const value = next.getAttribute(name) ?? ""
        if (old.getAttribute(name) !== value) old.setAttribute(name, value)
      }
      patch(old, Array.from(next.childNodes))
    } else if (!old.isEqualNode(next)) old.replaceWith(next)
  })
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove()
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id))

/**
 * Gives an element these children. What is unchanged is left alone, so that focus and selected text survive.
 * @type {(id: string, ...children: Child[]) => void}
 */
export const show = (id, ...children) => patch(byId(id), Array.from(h("div", "", ...children).childNodes))

/** @type {Record<string, string>} */
const TONES = {
  ...Object.fromEntries(["running", "live", "up", "recovered", "cleared"].map((word) => [word, "good"])),
  ...Object.fromEntries(["starting", "syncing", "waiting", "connecting"].map((word) => [word, "busy"])),
  ...Object.fromEntries(["degraded", "restarting", "failing", "failed", "set-aside"].map((word) => [word, "warn"])),
  ...Object.fromEntries(["down", "gave-up", "abandoned", "raised"].map((word) => [word, "bad"])),
}

/** The class that colours a state. @param {string} state */
export const tone = (state) => TONES[state] ?? "idle"

/** A state, as a word and a colour. @param {string} state */
export const badge = (state) => h("span", `badge ${tone(state)}`, state.replace("-", " "))

/** What a section says when it has nothing to list. @param {string} text */
export const empty = (text) => h("p", "empty", text)

/**
 * A table that becomes a list of cards on a narrow screen. A column is its title and its class.
 * @type {(columns: ReadonlyArray<[string, string?]>, rows: ReadonlyArray<ReadonlyArray<Child>>) => Element}
 */
export const table = (columns, rows) => {
  const titles = columns.map(([title, style = ""]) => h("th", { scope: "col", class: style }, title))
  /** @param {ReadonlyArray<Child>} cells */
  const row = (cells) =>
    h("tr", "", ...columns.map(([title, style = ""], at) => h("td", { class: style, "data-title": title }, cells[at])))
  return h("table", "", h("thead", "", h("tr", "", ...titles)), h("tbody", "", ...rows.map(row)))
}
