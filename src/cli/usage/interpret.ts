/**
 * What a command line asks for, and what is wrong with its shape. Pure. Every check of a command line is here, and
 * @effect/cli gets only lines that are sound, to dispatch them and bind their values. Left to it, help and mistakes would
 * take five times as long, as it loads all of effect, and its errors would quote words that may hold a key.
 */
import { advice } from "../../internal/shared/words.js"
import { shown } from "../text.js"
import * as Help from "./help.js"
import { type Flag, one, type Spec } from "./spec.js"

/** What to do with a command line. */
export type Request =
  | { readonly _tag: "Help"; readonly text: string }
  | { readonly _tag: "Version" }
  | { readonly _tag: "Mistake"; readonly problem: string }
  /** The words in the one order that the parser reads without doubt: command, flags, operands. */
  | { readonly _tag: "Run"; readonly words: ReadonlyArray<string>; readonly logLevel?: string | undefined }

const LEVELS = ["debug", "info", "warning", "error", "none"]
const SHELLS = ["bash", "zsh", "fish"]

const logLevel = one("log-level", "LEVEL", "", [
  (text) => (LEVELS.includes(text) ? text : undefined),
  `one of ${LEVELS.join(", ")}`,
])

const isHelp = (word: string): boolean => word === "--help" || word === "-h"
const isFlag = (word: string): boolean => /^(--|-[a-z])/i.test(word)

const mistake = (problem: string, command?: string): Request => ({
  _tag: "Mistake",
  problem: `${problem}\nSee chainwarden ${command === undefined ? "" : `${command} `}--help.`,
})

const problemWith = (flag: Flag, value: string | undefined, isRepeated: boolean): string | undefined => {
  if (flag.kind === "toggle") return value === undefined ? undefined : `--${flag.name} takes no value.`
  if (value === undefined) return `--${flag.name} needs a value: ${Help.termOf(flag)}.`
  if (value.trim() === "") return `--${flag.name} has an empty value. If it comes from a variable, set that.`
  if (flag.kind === "many") return undefined
  if (isRepeated) return `--${flag.name} is given twice. Give it once.`
  const [parse, expected] = flag.reader
  return parse(value.trim()) === undefined ? `--${flag.name}: ${shown(value)} is not ${expected}.` : undefined
}

const ofCommand = (spec: Spec, words: ReadonlyArray<string>): Request => {
  const end = words.includes("--") ? words.indexOf("--") : words.length
  if (words.slice(0, end).some(isHelp)) return { _tag: "Help", text: Help.ofCommand(spec) }
  const flags = new Map([...Object.values(spec.flags), logLevel].map((flag) => [`--${flag.name}`, flag]))
  const [given, named, operands] = [new Set<string>(), [] as Array<string>, [] as Array<string>]
  let level: string | undefined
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
    const value = takesNext ? words[++at] : attached
    const problem = problemWith(flag, value, given.has(flag.name))
    if (problem !== undefined) return mistake(problem, spec.name)
    if (flag === logLevel) level = value?.trim()
    else if (value !== undefined) named.push(...(value.startsWith("-") ? [`${name}=${value}`] : [name, value]))
    else if (!given.has(flag.name)) named.push(name, "true")
    given.add(flag.name)
  }
  operands.push(...words.slice(end + 1))

  const { least = 0, most = 0, usage } = spec.operands ?? {}
  const extra = operands[most]
  if (extra !== undefined) {
    return mistake(`${shown(extra)} belongs to no flag. Put a flag before each value, and quote spaces.`, spec.name)
  }
  if (operands.length < least) return mistake(`${spec.name} needs ${usage?.split(" ")[0]}.`, spec.name)
  const missing = Object.values(spec.flags).find(({ name }) => spec.needs?.includes(name) && !given.has(name))
  if (missing !== undefined) return mistake(`${spec.name} needs ${Help.termOf(missing)}.`, spec.name)
  return {
    _tag: "Run",
    logLevel: level,
    words: [...spec.name.split(" "), ...named, ...(operands.length > 0 ? ["--"] : []), ...operands],
  }
}

/** Reads the words after the program's name. */
export const interpret = (specs: ReadonlyArray<Spec>, words: ReadonlyArray<string>): Request => {
  const [first = "--help", second = "--help"] = words
  if (first === "help") return interpret(specs, [...words.slice(1), "--help"])
  if (isHelp(first)) return { _tag: "Help", text: Help.ofCommands(specs) }
  if (first === "--version") return { _tag: "Version" }
  if (first === "--completions") {
    return SHELLS.includes(second)
      ? { _tag: "Run", words: [first, second] }
      : mistake(`--completions needs one of ${SHELLS.join(", ")}.`)
  }
  const spec = specs.find(({ name }) => name.split(" ").every((word, at) => word === words[at]))
  if (spec !== undefined) return ofCommand(spec, words.slice(spec.name.split(" ").length))

  const group = specs.filter(({ name }) => name.startsWith(`${first} `))
  if (group.length > 0) {
    return isHelp(second)
      ? { _tag: "Help", text: Help.ofCommands(group) }
      : mistake(`Write one of: ${group.map(({ name }) => name).join(", ")}.`, first)
  }
  const names = specs.map(({ name }) => name.replace(/ .*/, ""))
  return mistake(
    isFlag(first) ? "The command comes first." : `${shown(first)} is not a command.${advice(first, names)}`,
  )
}
