/** What the demo prints. */
import { type Listener, Supervision } from "chainwarden"
import { Console, Effect, Predicate } from "effect"

const colours = process.stdout.isTTY && process.stdout.hasColors()
const style = (code: number) => (text: string) => (colours ? `\u001b[${code}m${text}\u001b[0m` : text)
const [bold, dim, red, green, yellow] = [style(1), style(2), style(31), style(32), style(33)]

/** Whether a node's report is a listener's. */
export const isListener = (info: unknown): info is Listener.Status => Predicate.isTagged(info, "Listener")

const clip = (text: string): string => (text.length > 100 ? `${text.slice(0, 99)}…` : text)

const describe = ({ state, restarts, lastError, info }: Supervision.Node): string => {
  const notes = [
    isListener(info) && `block ${info.height}, ${info.delivered} events`,
    restarts > 0 && `restarts: ${restarts}`,
    state !== "running" && lastError !== undefined && clip(lastError),
  ]
  return `${(state === "running" ? green : yellow)(state.padEnd(11))}${dim(notes.filter(Boolean).join("  "))}`
}

const line = (label: string, node: Supervision.Node): string => `   ${label.padEnd(26)}${describe(node)}`.trimEnd()

const branches = ({ children }: Supervision.Node, indent = ""): Array<string> =>
  children.flatMap((child, at) => {
    const last = at === children.length - 1
    return [
      line(`${indent}${last ? "└─" : "├─"} ${child.name}`, child),
      ...branches(child, indent + (last ? "   " : "│  ")),
    ]
  })

/** Prints the supervision tree as it is now. */
export const showTree = Effect.flatMap(Supervision.tree, (root) =>
  Console.log([line(root.name, root), ...branches(root)].join("\n")),
)

/** Prints some nodes of the tree. */
export const showNodes = (nodes: ReadonlyArray<Supervision.Node>): Effect.Effect<void> =>
  Console.log(nodes.map((node) => line(node.path.slice(1), node)).join("\n"))

/** Prints the title of a step. */
export const heading = (text: string): Effect.Effect<void> => Console.log(`\n${bold(text)}`)

/** Prints a remark under a step. */
export const note = (text: string): Effect.Effect<void> => Console.log(`   ${text}`)

/** Prints the outcome of a check. */
export const verdict = (passed: boolean, text: string): Effect.Effect<void> =>
  note(`${passed ? green("✓") : red("✗")} ${text}`)
