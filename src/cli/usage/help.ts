/** The help pages, as plain text of 100 columns. Pure. */
import type { Flag, Spec } from "./spec.js"

const WIDTH = 100

const EXITS: Readonly<Record<number, string>> = {
  0: "Done.",
  1: "It failed while running.",
  2: "A flag, a file or the config is wrong.",
}

const wrap = (text: string, width: number): Array<string> => {
  const lines: Array<string> = []
  for (const word of text.split(" ")) {
    const last = lines.at(-1)
    if (last !== undefined && last.length + word.length < width) lines[lines.length - 1] = `${last} ${word}`
    else lines.push(word)
  }
  return lines
}

const section = (title: string, rows: ReadonlyArray<readonly [string, string]>): string => {
  const indent = Math.min(28, Math.max(...rows.map(([term]) => term.length)) + 4)
  const margin = `\n${" ".repeat(indent)}`
  const row = ([term, text]: readonly [string, string]): string =>
    (term.length + 4 > indent ? `  ${term}${margin}` : `  ${term}`.padEnd(indent)) +
    wrap(text, WIDTH - indent).join(margin)
  return [`${title}:`, ...rows.map(row)].join("\n")
}

/** A flag with the name of its value. */
export const termOf = (flag: Flag): string => `--${flag.name}${flag.kind === "toggle" ? "" : ` ${flag.placeholder}`}`

const examples = (list: ReadonlyArray<readonly [Spec, Spec["examples"][number]]>): string =>
  `Examples:\n${list
    .map(
      ([{ name }, [purpose, words]]) => `  # ${purpose}\n  chainwarden ${name} ${words.replaceAll("\n", " \\\n    ")}`,
    )
    .join("\n\n")}`

const exits = (own: Spec["exits"]): string => section("Exit codes", Object.entries({ ...EXITS, ...own }))

/** The page of one command. */
export const ofCommand = (spec: Spec): string => {
  const flags = Object.values(spec.flags)
  const needed = flags.filter((flag) => spec.needs?.includes(flag.name)).map(termOf)
  return [
    `Usage: ${["chainwarden", spec.name, spec.operands?.usage ?? [], needed, "[flags]"].flat().join(" ")}`,
    ...[spec.summary, spec.details ?? []].flat().map((text) => wrap(text, WIDTH).join("\n")),
    section(
      "Flags",
      flags.map((flag) => [termOf(flag), flag.description + (flag.kind === "many" ? " Repeatable." : "")]),
    ),
    examples(spec.examples.map((example) => [spec, example])),
    exits(spec.exits),
  ].join("\n\n")
}

/** The page that lists commands. */
export const ofCommands = (specs: ReadonlyArray<Spec>): string =>
  [
    "Usage: chainwarden COMMAND [flags]",
    "Follows Ethereum events without losing or repeating one.",
    section(
      "Commands",
      specs.map((spec) => [spec.name, spec.summary]),
    ),
    section("Flags", [
      ["-h, --help", "Show this page, or after a command, that command's flags and examples."],
      ["--version", "Show the version."],
      ["--log-level LEVEL", "After a command: debug, info, warning, error or none. Default: info."],
      ["--completions SHELL", "Write a completion script for bash, zsh or fish."],
    ]),
    examples(specs.slice(0, 3).flatMap((spec) => spec.examples.slice(0, 1).map((one) => [spec, one] as const))),
    exits({
      0: "Done, or stopped by SIGINT or SIGTERM with no last block to reach.",
      1: "It failed while running, or a check found a fault.",
      3: "An endpoint did not answer, so a cross-check is incomplete.",
      130: "A signal stopped it before its last block.",
    }),
  ].join("\n\n")
