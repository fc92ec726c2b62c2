// Holds the last release fixed: its reports in .ci/released and its stores in test/format/stores.
import { createHash } from "node:crypto"
import { existsSync, readFileSync } from "node:fs"
import { brokenTypes } from "./compatibleTypes.mjs"
import "./project.mjs"

const read = (file) => readFileSync(file, "utf8").replaceAll("\r\n", "\n")
const linesOf = (text) => text.split("\n").filter(Boolean)

/** The files of the release that are missing or differ from .ci/released/SHA256SUMS. */
export const changedFiles = () =>
  linesOf(read(".ci/released/SHA256SUMS")).flatMap((line) => {
    const [sum, file] = line.split(/\s+/)
    const isIntact = existsSync(file) && createHash("sha256").update(read(file)).digest("hex") === sum
    return isIntact ? [] : [`${file} belongs to a release, and must never change. Restore it from git.`]
  })

/** Each command, flag and exit code as `{ name, parent, isRequired, accepts }`. */
const commandEntries = (report) =>
  report.split("\n\n").flatMap((section) => {
    const [heading, ...lines] = linesOf(section)
    const [, command, least = "0", most = "0"] = /^(\S+ \S+)(?:.*\((\d+) to (\w+)\))?/.exec(heading)
    const entries = lines.map((line) => {
      const [, name, notes = ""] = /^ +(exit code \d+|\S+)(?: \S+)?(?: +(.*))?$/.exec(line)
      const accepts = notes.split("; ").filter((note) => note !== "" && note !== "required")
      return { name: `${command} ${name}`, parent: command, isRequired: notes.includes("required"), accepts }
    })
    return [{ name: command, accepts: [`${least} to ${most} operands`] }, ...entries]
  })

/** Each config key likewise. A key's parent is the object that holds it. */
const configEntries = (report) =>
  linesOf(report).flatMap((line) => {
    const [, path, accepts] = /^(\S+): (.*)$/.exec(line)
    const parts = path.split(".")
    return parts.map((part, at) => {
      const nameOf = (count) => parts.slice(0, count).join(".").replaceAll("?", "")
      const isRequired = !/[?*]/.test(part)
      return { name: nameOf(at + 1), parent: nameOf(at), isRequired, accepts: at === parts.length - 1 ? [accepts] : [] }
    })
  })

const lineEntries = (report) => linesOf(report).map((name) => ({ name, accepts: [] }))

const brokenEntries = (entriesOf) => (released, current) => {
  const [before, after] = [entriesOf(released), entriesOf(current)]
  const named = (entries, name) => entries.filter((entry) => entry.name === name)
  const lost = before.flatMap(({ name, accepts }) => {
    if (named(after, name).length === 0) return [`${name} is gone`]
    const now = named(after, name).flatMap((entry) => entry.accepts)
    const isKept = (kind) => now.some((text) => text === kind || text.startsWith(`${kind}, or `))
    return accepts.filter((kind) => !isKept(kind)).map((kind) => `${name} lost: ${kind}`)
  })
  const required = after
    .filter(({ name, isRequired }) => isRequired && !named(before, name).some((entry) => entry.isRequired))
    .filter(({ parent }) => parent === "" || named(before, parent).length > 0)
    .map(({ name }) => `${name} has become required`)
  return [...new Set([...lost, ...required])]
}

/** For each report, what its current text has removed from the released text, or narrowed. */
export const broken = {
  types: brokenTypes,
  cli: brokenEntries(commandEntries),
  config: brokenEntries(configEntries),
  routes: brokenEntries(lineEntries),
  metrics: brokenEntries(lineEntries),
}

/** Every way in which these reports, or the files on disk, break the release. */
export const breaches = (reports) => [
  ...changedFiles(),
  ...Object.entries(reports).flatMap(([name, text]) =>
    broken[name](read(`.ci/released/${name}.txt`), text).map((problem) => `Breaks the release (${name}): ${problem}`),
  ),
]
