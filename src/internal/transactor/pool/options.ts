/** The options of a pool of accounts, and their checked form. */
import * as Effect from "effect/Effect"
import { isRecord } from "effect/Predicate"
import type { Hex } from "../../shared/hex.js"
import { callback, type OptionError, optional, refuse } from "../../shared/options.js"
import * as Viem from "../../shared/viem.js"
import { type Settings, settings, type TransactorOptions } from "../options.js"
import * as Signer from "../signer.js"

/** A private key in a Redacted, a viem account, or the address of an account that the node signs for. */
export type Account = TransactorOptions["account"]

/** How a pool sends. The options of a transactor apply to each of its accounts. */
export interface PoolOptions<R = never> extends Omit<TransactorOptions, "account" | "name"> {
  /** The hot accounts, over which sends without `from` are spread. */
  readonly accounts: ReadonlyArray<Account>
  /** Looks up any other account that a send names as `from`. It gets the address in lower case. */
  readonly findAccount?: ((address: Hex) => Effect.Effect<Account | undefined, unknown, R>) | undefined
  /** Its name in the store, the tree and metrics. Idempotency keys belong to the name. The default is "pool". */
  readonly name?: string | undefined
}

/** Checked options. */
export interface PoolSettings<R = never> extends Settings {
  readonly name: string
  /** The hot accounts by address, in the order given. */
  readonly hot: ReadonlyMap<Hex, Account>
  readonly findAccount: PoolOptions<R>["findAccount"]
  /** What the transactor of each account is given. */
  readonly shared: Omit<TransactorOptions, "account" | "name">
}

/** The address of an account. */
export const addressOf = (account: Account, { timeout }: Settings): Effect.Effect<Hex, OptionError> =>
  Effect.flatMap(Viem.load, (viem) => Effect.map(Signer.make(account, timeout, viem), ({ address }) => address))

/** Checks a pool's options. */
export const check = <R>(options: PoolOptions<R>): Effect.Effect<PoolSettings<R>, OptionError> =>
  Effect.gen(function* () {
    if (!isRecord(options as unknown) || !Array.isArray(options.accounts) || "account" in options) {
      return yield* refuse("accounts", `give a list of the pool's hot accounts, in place of one "account".`)
    }
    const { accounts, findAccount, name = "pool", ...shared } = options
    const common = yield* settings({ ...shared, name, account: "0x" })
    yield* optional("findAccount", findAccount, callback)
    if (accounts.length === 0 && findAccount === undefined) {
      return yield* refuse("accounts", `it is empty. Give at least one, or give "findAccount".`)
    }
    const hot = new Map<Hex, Account>()
    for (const [at, account] of accounts.entries()) {
      const option = `accounts[${at}]`
      const address = yield* Effect.catchAll(addressOf(account, common), ({ problem }) => refuse(option, problem))
      if (hot.has(address)) return yield* refuse(option, `${address} is in the list twice.`)
      hot.set(address, account)
    }
    // An account gives up a little before the pool, as only it can tell whether a late send was stored.
    return { ...common, name, hot, findAccount, shared: { ...shared, timeout: Math.ceil(common.timeout * 0.9) } }
  })
