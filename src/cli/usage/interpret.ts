/**
 * Parses a command line: what it asks for, or what is wrong with it. Pure. It loads no library, so that help and mistakes
 * are answered at once, and no message quotes a word that may hold a key.
 */
import { advice } from "../../internal/shared/words.js"
import { shown } from "../text.js"
import * as Help from "./help.js"
import { type Flag, type Input, one, type Spec } from "./spec.js"

/** What to do with a command line. */
export type Request =
  /** A help page, or a completion script. */
  | { readonly _tag: "Print"; readonly text: string }
  | { readonly _tag: "Version" }
  | { readonly _tag: "Mistake"; readonly problem: string }
  | { readonly _tag: "Run"; readonly spec: Spec; readonly input: Input<Spec>; readonly logLevel: string | undefined }

const logLevel = one("log-level", "LEVEL", "", [
  (text) => (Help.LEVELS.includes(text) ? text : undefined),
  `one of ${Help.LEVELS.join(", ")}`,
])

const isHelp = (word: string): boolean => word === "--help" || word === "-h"
const isFlag = (word: string): boolean => /^(--|-[a-z])/i.test(word)

const mistake = (problem: string, command?: string): Request => ({
  _tag: "Mistake",
  problem: `${problem}\nSee chainwarden ${command === undefined ? "" : `${command} `}--help.`,
})

/** A flag's value, from its text at each place where the command line has the flag. */
const flagValue = (flag: Flag, texts: ReadonlyArray<string> = []): unknown => {
  if (flag.kind === "one") return texts[0] === undefined ? undefined : flag.reader[0](texts[0].trim())
  return flag.kind === "many" ? texts : texts.length > 0
}

const problemWith = (flag: Flag, text: string | undefined, isRepeated: boolean): string | undefined => {
  if (flag.kind === "toggle") return text === undefined ? undefined : `--${flag.name} takes no value.`
  if (text === undefined) return `--${flag.name} needs a value: ${Help.termOf(flag)}.`
  if (text.trim() === "") return `--${flag.name} has an empty value. If it comes from a variable, set that.`
  if (flag.kind === "many") return undefined
  if (isRepeated) return `--${flag.name} is given twice. Give it once.`
  return flagValue(flag, [text]) === undefined ? `--${flag.name}: ${shown(text)} is not ${flag.reader[1]}.` : undefined
}

const ofCommand = (spec: Spec, words: ReadonlyArray<string>): Request => {
  const end = words.includes("--") ? words.indexOf("--") : words.length
  if (words.slice(0, end).some(isHelp)) return { _tag: "Print", text: Help.ofCommand(spec) }
  const flags = new Map([...Object.values(spec.flags), logLevel].map((flag) => [`--${flag.name}`, flag]))
  const [given, operands] = [new Map<Flag, ReadonlyArray<string>>(), [] as Array<string>]
  for (let at = 0; at < end; at++) {
    const word = words[at] as string
    if (!isFlag(word)) {
      operands.push(word)
      continue
    }
    const [name = "", attached] = word.split(/=(.*)/s)
    const flag = flags.get(name)
    if (flag === undefined) return mistake(`${shown(name)} is not a flag.${advice(name, flags.keys())}`, spec.name)
    const takesNext = attached === undefined && flag.kind !== "toggle" && !isFlag(words[at + 1] ?? "--")
    const text = takesNext ? words[++at] : attached
    const problem = problemWith(flag, text, given.has(flag))
    if (problem !== undefined) return mistake(problem, spec.name)
    given.set(flag, [...(given.get(flag) ?? []), text ?? ""])
  }
  operands.push(...words.slice(end + 1))

  const { least = 0, most = 0, usage } = spec.operands ?? {}
  const extra = operands[most]
  if (extra !== undefined) {
    return mistake(`${shown(extra)} belongs to no flag. Put a flag before each value, and quote spaces.`, spec.name)
  }
  if (operands.length < least) return mistake(`${spec.name} needs ${usage?.split(" ")[0]}.`, spec.name)
  const missing = Object.values(spec.flags).find((flag) => spec.needs?.includes(flag.name) && !given.has(flag))
  if (missing !== undefined) return mistake(`${spec.name} needs ${Help.termOf(missing)}.`, spec.name)
  const values = Object.entries(spec.flags).map(([key, flag]) => [key, flagValue(flag, given.get(flag))])
  const input = { ...Object.fromEntries(values), operands }
  return { _tag: "Run", spec, input, logLevel: given.get(logLevel)?.[0]?.trim() }
}

/** Reads the words after the program's name. */
export const interpret = (specs: ReadonlyArray<Spec>, words: ReadonlyArray<string>): Request => {
  const [first = "--help", second = "--help"] = words
  if (first === "help") return interpret(specs, [...words.slice(1), "--help"])
  if (isHelp(first)) return { _tag: "Print", text: Help.ofCommands(specs) }
  if (first === "--version") return { _tag: "Version" }
  if (first === "--completions") {
    const shell = Help.SHELLS.find((name) => name === second)
    return shell === undefined
      ? mistake(`--completions needs one of ${Help.SHELLS.join(", ")}.`)
      : { _tag: "Print", text: Help.completions(shell, specs) }
  }
  const spec = specs.find(({ name }) => name.split(" ").every((word, at) => word === words[at]))
  if (spec !== undefined) return ofCommand(spec, words.slice(spec.name.split(" ").length))

  const group = specs.filter(({ name }) => name.startsWith(`${first} `))
  if (group.length > 0) {
    return isHelp(second)
      ? { _tag: "Print", text: Help.ofCommands(group) }
      : mistake(`Write one of: ${group.map(({ name }) => name).join(", ")}.`, first)
  }
  const names = specs.map(({ name }) => name.replace(/ .*/, ""))
  return mistake(
    isFlag(first) ? "The command comes first." : `${shown(first)} is not a command.${advice(first, names)}`,
  )
}
