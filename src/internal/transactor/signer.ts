/** The three kinds of account. No error of this file quotes what it was given, which may be a key. */
import * as Effect from "effect/Effect"
import { isRecord } from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { LocalAccount, TransactionSerializable } from "viem"
import { type Hex, readHex } from "../shared/hex.js"
import { type OptionError, refuse } from "../shared/options.js"
import { describe } from "../supervision/api.js"
import { TransactionError } from "./error.js"
import type { TransactorOptions } from "./options.js"

/** An account. Without `sign`, the node signs. */
export interface Signer {
  readonly address: Hex
  readonly sign: ((transaction: TransactionSerializable) => Effect.Effect<Hex, TransactionError>) | undefined
}

const KINDS = "Give a private key in a Redacted, a viem account, or the address of an account of the node."

const local = (account: LocalAccount, timeout: number): Signer => {
  const address = account.address.toLowerCase() as Hex
  const failure = (why: string): TransactionError =>
    new TransactionError({ reason: "signing-failed", account: address, detail: `the account could not sign: ${why}` })
  return {
    address,
    sign: (transaction) =>
      Effect.tryPromise({
        try: async () => readHex(await account.signTransaction(transaction)),
        catch: (cause) => failure(describe(cause).replace(/[\da-f]{64,}/gi, "<redacted>")),
      }).pipe(
        Effect.filterOrFail(
          (raw) => raw !== undefined,
          () => failure("it returned no bytes."),
        ),
        Effect.timeoutFail({ duration: timeout, onTimeout: () => failure(`it took more than ${timeout} ms.`) }),
      ),
  }
}

const ofKey = (key: Redacted.Redacted<unknown>): Effect.Effect<LocalAccount, OptionError> =>
  Effect.flatMap(
    Effect.promise(() => import("viem/accounts")),
    ({ privateKeyToAccount }) =>
      Effect.orElse(
        Effect.try(() => privateKeyToAccount(`0x${String(Redacted.value(key)).trim().replace(/^0x/i, "")}`)),
        () => refuse("account", "it is not a private key. Write 64 hex digits, with or without 0x."),
      ),
  )

/** Checks the `account` option. */
export const make = (account: TransactorOptions["account"], timeout: number): Effect.Effect<Signer, OptionError> => {
  if (Redacted.isRedacted(account)) return Effect.map(ofKey(account), (unlocked) => local(unlocked, timeout))
  const given: unknown = isRecord(account) ? account.address : account
  const address = readHex(typeof given === "string" ? given.trim() : given, 42)
  if (address === undefined)
    return refuse("account", `it is ${account === undefined ? "missing" : "no account"}. ${KINDS}`)
  if (typeof account === "string" || account.type === "json-rpc") return Effect.succeed({ address, sign: undefined })
  return account.type === "local"
    ? Effect.succeed(local(account, timeout))
    : refuse("account", `it cannot sign transactions: a smart account sends through a bundler. ${KINDS}`)
}
