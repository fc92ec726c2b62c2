/** What a node's refusal of a transaction means, and the amounts that it states. Pure. */
import type { RpcError } from "../rpc/error.js"
import { isTransient } from "../rpc/error.js"
import type { Attempt } from "./format.js"

/** The kinds of refusal. When nodes disagree, the first of these that one of them gave counts. */
const KINDS = [
  // The node has it, or has another with its nonce.
  "held",
  // Its nonce is mined.
  "used",
  "underpriced",
  // Its fee passes the node's own cap.
  "overpriced",
  // It has less gas than the node asks before any code runs.
  "low-gas",
  // The node takes it only after the nonces before it.
  "early",
  // It may be taken later, or may have been.
  "transient",
  "unknown",
  // No node will ever take it.
  "invalid",
] as const

/** What a refusal means. */
export type Kind = (typeof KINDS)[number]

/** A refusal, with the node's words. */
export interface Refusal {
  readonly kind: Kind
  readonly detail: string
}

/** Nodes' words, in lower case and with all but letters removed, as they differ in little else. The first match wins. */
const WORDS: ReadonlyArray<readonly [Kind, RegExp]> = [
  ["overpriced", /exceeds(the)?configured(cap|maximum)|feecapexceeded|txfeecap/],
  ["underpriced", /underpriced|lessthan(the)?(block)?basefee|(fee|price|tip)(cap|pergas)?(is)?(toolow|below)/],
  ["underpriced", /minimum(needed|fee|gasprice|globalfee|priorityfee)|belowconfiguredminimum|insufficientfee/],
  ["low-gas", /intrinsicgas|floordatagas|gasfloor|gas(limit)?(is)?toolow|insufficientgas/],
  ["early", /noncetoohigh|noncegap|gappednonce|noncetoofar|noncetoodistant|futurenonce|inflighttransactionlimit/],
  ["transient", /pool(is)?(full|overflow)|alreadyreserved|accountlimit|syncing|tryagain/],
  [
    "invalid",
    /exceeds(the)?(block|max|transaction|tx)*gas(limit|persec)|gaslimit(is)?(toohigh|reached|(cap)?exceeded)/,
  ],
  ["invalid", /oversized|initcodesize|(transaction|tx)(is)?too(large|big)|size(exceeds|exceeded)|rlptoolong/],
  ["invalid", /type(is)?notsupported|unsupported(transaction|tx)type|invalid(transaction|tx)type/],
]

/** Reads the error of a broadcast. */
export const ofError = (error: RpcError): Refusal => {
  const as = (kind: Kind): Refusal => ({ kind, detail: error.message })
  if (error.reason === "already-known" || error.reason === "replacement-underpriced") return as("held")
  if (error.reason === "nonce-too-low") return as("used")
  if (error.reason === "insufficient-funds") return as("transient")
  const letters = error.detail.toLowerCase().replace(/[^a-z]/g, "")
  const known = WORDS.find(([, words]) => words.test(letters))
  if (known !== undefined) return as(known[0])
  const isOutage = isTransient(error) || error.unprocessed || (error.httpStatus ?? 0) >= 500
  return as(isOutage ? "transient" : "unknown")
}

/** The refusal that speaks for several nodes, of which there is at least one. */
export const overall = (refusals: ReadonlyArray<Refusal>): Refusal =>
  refusals.reduce((best, one) => (KINDS.indexOf(one.kind) < KINDS.indexOf(best.kind) ? one : best))

/** Whether a node has the transaction, or has no more use for it. */
export const isDelivered = (refusal: Refusal | undefined): boolean =>
  refusal === undefined || refusal.kind === "held" || refusal.kind === "used"

const DECIMALS: Readonly<Record<string, number>> = { wei: 0, gwei: 9, ether: 18 }

const toWei = (amount: string, unit = "wei"): bigint => {
  const [[whole = "0", fraction = ""], decimals = 0] = [amount.split("."), DECIMALS[unit]]
  return BigInt(whole + fraction.padEnd(decimals, "0").slice(0, decimals))
}

/** The highest price per gas that a node's stated cap on the whole fee allows. */
export const statedCeiling = (detail: string, { gas }: Attempt): bigint | undefined => {
  const [, amount, unit] = /cap \(?(\d+(?:\.\d+)?) ?(wei|gwei|ether)/.exec(detail.toLowerCase()) ?? []
  // Geth rounds to a hundredth of an ether, so a small cap reads as zero, which says nothing.
  return amount === undefined ? undefined : toWei(amount, unit) / gas || undefined
}

/** The least that a node takes per gas, and which of the fees it means. */
export interface Minimum {
  readonly of: "tip" | "feeCap" | "gasPrice"
  readonly amount: bigint
}

const MINIMUM = /(?:minimum|needed|required|at least|expected|base ?fee|<)[^\d]{0,40}(\d+(?:\.\d+)?) ?(gwei)?/g

/** The minimum that a refusal of an attempt states, if that is plainly a price per gas. */
export const statedMinimum = (detail: string, { gas, price }: Attempt): Minimum | undefined => {
  const text = detail.toLowerCase().replace(/^.*? failed on .*? \([a-z-]+\): |0x[\da-f]+/g, "")
  const [, amount, unit] = [...text.matchAll(MINIMUM)].at(-1) ?? []
  // Some nodes compare whole fees, which must not be taken for prices.
  if (amount === undefined || text.includes(String(gas * price))) return undefined
  const of = /\btip|priority/.test(text) ? "tip" : /base ?fee|fee ?cap|max ?fee/.test(text) ? "feeCap" : "gasPrice"
  return { of, amount: toWei(amount, unit) }
}
