/** What the probes found, as text, and whether a listener could work with it. Pure. */

import { counted, grouped } from "../../internal/shared/words.js"
import { oneLine, table } from "../text.js"
import type { Finding, Findings } from "./probe.js"

/** One endpoint: what it can do, or why it cannot be used at all. */
export type Report = { readonly name: string; readonly transport: string } & (
  | { readonly problem: string }
  | ({ readonly chainId: number } & Findings)
)

const words = <A>(finding: Finding<A>, say: (value: A) => string, otherwise = ""): string =>
  "value" in finding ? say(finding.value) : `no (${finding.problem})${otherwise && `. ${otherwise}`}`

const block = (number: number): string => `block ${grouped(number)}`
const yes = (): string => "yes"
const since = (first: number): string => (first <= 1 ? "all blocks" : `from ${block(first)}`)

const rows = (report: { readonly chainId: number } & Findings): ReadonlyArray<readonly [string, string]> => [
  ["chain id", `${report.chainId}`],
  ["client", words(report.client, (name) => name)],
  ["latency", `${grouped(report.latencyMillis)} ms`],
  ["head", words(report.head, ({ number, ageSeconds }) => `${block(number)}, ${grouped(ageSeconds)} s old`)],
  ["safe tag", words(report.safe, block, "Give the finality margin in blocks.")],
  ["finalized tag", words(report.finalized, block, "Give the finality margin in blocks.")],
  ["logs by block hash", words(report.logsByHash, yes)],
  ["range cap", words(report.maxBlockRange, (cap) => (cap === null ? "none found" : counted(cap, "block")))],
  ["head subscription", words(report.subscriptions.newHeads, yes, "Heads will be polled.")],
  ["log subscription", words(report.subscriptions.logs, yes, "Eager delivery needs it.")],
  ["log history", words(report.logsFrom, since)],
  ["state history", words(report.stateFrom, (first) => (first <= 1 ? "all blocks (archive)" : since(first)))],
]

/** One endpoint's report. */
export const describe = (report: Report): string =>
  `${report.name} (${report.transport})\n${
    "problem" in report
      ? `  unusable: ${oneLine(report.problem)}`
      : table(rows(report).map(([name, text]) => [`  ${name}`, text]))
  }`

/** What keeps a listener from using these endpoints together, a sentence each. */
export const faults = (reports: ReadonlyArray<Report>, chainId: number | undefined): ReadonlyArray<string> => {
  const expected = chainId ?? reports.flatMap((report) => ("problem" in report ? [] : report.chainId))[0]
  return reports.flatMap((report) => {
    if ("problem" in report || "problem" in report.head) return `${report.name} is unusable.`
    if (report.chainId !== expected) return `${report.name} is on chain ${report.chainId}, not ${expected}.`
    return "problem" in report.maxBlockRange ? `${report.name} serves no logs.` : []
  })
}
