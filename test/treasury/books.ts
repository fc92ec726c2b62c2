/** What the treasury must pay and sweep, and the audit of a chain's transactions against that. Pure. */
import { type Hex, keccak256, parseEther, toHex } from "viem"

/** What each deposit address holds before its sweep. */
export const DEPOSIT = parseEther("1")
/** A sweep leaves behind what it reserved for its fee and did not pay. */
const DUST = parseEther("0.01")

const secret = (label: string): Hex => keccak256(toHex(label))
const nobody = (label: string) => secret(label).slice(0, 42) as Hex

/** Where sweeps go. */
export const VAULT = nobody("vault")
/** The private keys of the pool's hot accounts. */
export const HOT_KEYS = Array.from({ length: 5 }, (_, id) => secret(`hot ${id}`))
/** The private key of a deposit address. */
export const depositKey = (id: number): Hex => secret(`deposit ${id}`)
/** A payment. Each has a recipient of its own. */
export const payment = (id: number) => ({ key: `pay-${id}`, to: nobody(`customer ${id}`), value: BigInt(1000 + id) })

/** A transaction on the chain. Addresses are in lower case. */
export interface Transfer {
  readonly from: Hex
  readonly to: Hex
  readonly value: bigint
}

/** What was ordered, and from which addresses. */
export interface Orders {
  readonly sends: number
  readonly hot: ReadonlyArray<Hex>
  readonly deposits: ReadonlyArray<Hex>
}

/** Every way in which a chain's successful transactions differ from the orders. */
export const audit = ({ sends, hot, deposits }: Orders, chain: ReadonlyArray<Transfer>): Array<string> => {
  const unexplained = new Set(chain)
  const once = (what: string, matches: (transfer: Transfer) => boolean): Array<string> => {
    const found = chain.filter(matches)
    for (const transfer of found) unexplained.delete(transfer)
    return found.length === 1 ? [] : [`${what} took effect ${found.length} times`]
  }
  const payments = Array.from({ length: sends }, (_, id) => payment(id)).flatMap(({ key, to, value }) =>
    once(key, (one) => one.to === to && one.value === value && hot.includes(one.from)),
  )
  const sweeps = deposits.flatMap((from) =>
    once(`the sweep of ${from}`, (one) => one.from === from && one.to === VAULT && one.value > DEPOSIT - DUST),
  )
  const others = [...unexplained].map(({ from, to, value }) => `nobody ordered ${value} wei from ${from} to ${to}`)
  return [...payments, ...sweeps, ...others]
}
