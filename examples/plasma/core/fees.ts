/** Which fee a payment owes. */
import type { Hex } from "viem"
import type { Recovered } from "./transaction.js"

/** An amount for each currency. */
export type Amounts = ReadonlyMap<Hex, bigint>

/** The lists of fees that are acceptable now, the current one first, or "ignore" to accept any surplus. */
export type Policy = ReadonlyArray<Amounts> | "ignore"

/** Why a payment's surplus is not its fee. */
export type FeeError = "multiple_potential_currency_fees" | "fees_not_covered" | "overpaying_fees"

/** The current list, and the earlier ones with the time in milliseconds at which each lapses. */
export interface Schedule {
  readonly current: Amounts
  readonly earlier: ReadonlyArray<{ readonly amounts: Amounts; readonly until: number }>
}

/** Takes in a list that was just read. Payments signed for the old one get `grace` milliseconds to arrive. */
export const update = (schedule: Schedule, next: Amounts, now: number, grace: number): Schedule => {
  const { current } = schedule
  if (current.size === next.size && [...next].every(([currency, fee]) => current.get(currency) === fee)) return schedule
  const earlier = [{ amounts: current, until: now + grace }, ...schedule.earlier.filter(({ until }) => until > now)]
  return { current: next, earlier }
}

/** The lists that count at a time. */
export const policyAt = ({ current, earlier }: Schedule, now: number): Policy => [
  current,
  ...earlier.filter(({ until }) => until > now).map(({ amounts }) => amounts),
]

/** A merge shrinks the UTXO set and moves nothing, so it is free. */
export const isMerge = ({ tx, signers }: Recovered): boolean =>
  tx.outputs.length < tx.inputs.length &&
  new Set(tx.outputs.map((output) => output.currency)).size === 1 &&
  new Set([...signers, ...tx.outputs.map((output) => output.owner)]).size === 1

/** Checks a payment's surplus, which lists only currencies that have one. */
export const check = (payment: Recovered, surplus: Amounts, policy: Policy): FeeError | undefined => {
  if (policy === "ignore") return undefined
  const [paid] = surplus
  if (isMerge(payment)) return paid === undefined ? undefined : "overpaying_fees"
  if (surplus.size > 1) return "multiple_potential_currency_fees"
  if (paid === undefined) return "fees_not_covered"
  const [currency, amount] = paid
  const listed = policy.flatMap((amounts) => amounts.get(currency) ?? [])
  if (listed.includes(amount)) return undefined
  return listed[0] === undefined || amount < listed[0] ? "fees_not_covered" : "overpaying_fees"
}
