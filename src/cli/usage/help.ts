/** The commands described: to people in help pages of 100 columns, and to shells in completion scripts. Pure. */
import type { Flag, Spec } from "./spec.js"

const WIDTH = 100

const EXITS: Readonly<Record<number, string>> = {
  0: "Done.",
  1: "It failed while running.",
  2: "A flag, a file or the config is wrong.",
}

/** The values of `--log-level`. */
export const LEVELS: ReadonlyArray<string> = ["debug", "info", "warning", "error", "none"]

/** The values of `--completions`. */
export const SHELLS = ["bash", "zsh", "fish"] as const

type Row = readonly [term: string, text: string]

const GENERAL_FLAGS: ReadonlyArray<Row> = [
  ["-h, --help", "Show this page, or after a command, that command's flags and examples."],
  ["--version", "Show the version."],
  ["--log-level LEVEL", "After a command: debug, info, warning, error or none. Default: info."],
  ["--completions SHELL", "Write a completion script for bash, zsh or fish."],
]

const wrap = (text: string, width: number): Array<string> => {
  const lines: Array<string> = []
  for (const word of text.split(" ")) {
    const last = lines.at(-1)
    if (last !== undefined && last.length + word.length < width) lines[lines.length - 1] = `${last} ${word}`
    else lines.push(word)
  }
  return lines
}

const section = (title: string, rows: ReadonlyArray<Row>): string => {
  const indent = Math.min(28, Math.max(...rows.map(([term]) => term.length)) + 4)
  const margin = `\n${" ".repeat(indent)}`
  const row = ([term, text]: Row): string =>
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
    section("Flags", GENERAL_FLAGS),
    examples(specs.slice(0, 3).flatMap((spec) => spec.examples.slice(0, 1).map((one) => [spec, one] as const))),
    exits({
      0: "Done, or stopped by SIGINT or SIGTERM with no last block to reach.",
      1: "It failed while running, or a check found a fault.",
      3: "An endpoint did not answer, so a cross-check is incomplete.",
      130: "A signal stopped it before its last block.",
    }),
  ].join("\n\n")

/** What may come next, by a pattern of the words so far, each followed by a space. The first match counts. */
const choicesOf = (specs: ReadonlyArray<Spec>): ReadonlyArray<readonly [pattern: string, ReadonlyArray<Row>]> => {
  const bare = (words: ReadonlyArray<string>) => words.map((word): Row => [word, ""])
  const below = (group: string) =>
    specs.flatMap(
      ({ name, summary }): Array<Row> => (name.startsWith(group) ? [[name.slice(group.length), summary]] : []),
    )
  const groups = [...new Set(specs.flatMap(({ name }) => /^(\S+) /.exec(name)?.[1] ?? []))]
  const withValue = specs.flatMap(({ flags }) => Object.values(flags)).filter(({ kind }) => kind !== "toggle")
  return [
    ["--completions ", bare(SHELLS)],
    ["* --log-level ", bare(LEVELS)],
    // With no choices, a shell offers the names of files.
    ...[...new Set(withValue.map(({ name }) => name))].map((name) => [`* --${name} `, []] as const),
    ...specs.map(({ name, flags }) => {
      const own = Object.values(flags).map((flag): Row => [`--${flag.name}`, flag.description])
      return [`${name} *`, [...own, ...bare(["--help", "--log-level"])]] as const
    }),
    ...groups.map((group) => [`${group} `, below(`${group} `)] as const),
    [
      "",
      [
        ...below("").filter(([name]) => !name.includes(" ")),
        ...bare([...groups, "--help", "--version", "--completions"]),
      ],
    ],
  ]
}

/** The script that makes a shell complete commands and flags. */
export const completions = (shell: (typeof SHELLS)[number], specs: ReadonlyArray<Spec>): string => {
  const quoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`
  const cases = (write: (pattern: string, rows: ReadonlyArray<Row>) => string): string =>
    choicesOf(specs)
      .map(([pattern, rows]) => `    ${write(`chainwarden ${pattern}`, rows)}`)
      .join("\n")
  const shCases = (word: (row: Row) => string): string =>
    cases((pattern, rows) => `${pattern.replaceAll(" ", "\\ ")}) choices=(${rows.map(word).join(" ")}) ;;`)
  return {
    bash: `_chainwarden() {
  local choices=() before=(chainwarden "\${COMP_WORDS[@]:1:COMP_CWORD-1}")
  case "\${before[*]} " in
${shCases(([term]) => term)}
  esac
  COMPREPLY=($(compgen -W "\${choices[*]}" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _chainwarden chainwarden`,
    zsh: `#compdef chainwarden
_chainwarden() {
  local -a choices before=(chainwarden \${words[2,CURRENT-1]})
  case "\${before[*]} " in
${shCases((row) => quoted(row.filter(Boolean).join(":")))}
  esac
  _describe chainwarden choices || _files
}
if [ "$funcstack[1]" = _chainwarden ]; then _chainwarden "$@"; else compdef _chainwarden chainwarden; fi`,
    fish: `function __chainwarden
  switch (string join ' ' -- chainwarden (commandline -opc)[2..-1] '')
${cases((pattern, rows) => `case '${pattern}'; string join \\n -- ${rows.map((row) => quoted(row.join("\t"))).join(" ")}`)}
  end
end
complete -c chainwarden -a '(__chainwarden)'`,
  }[shell]
}
