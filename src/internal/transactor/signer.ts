/** The three kinds of account. No error of this file quotes what it was given, which may be a key. */
import * as Effect from "effect/Effect"
import { isRecord } from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { LocalAccount, TransactionSerializable, TransactionSerialized } from "viem"
import { type Hex, readHex } from "../shared/hex.js"
import { type OptionError, refuse } from "../shared/options.js"
import type { Viem } from "../shared/viem.js"
import { describe } from "../supervision/api.js"
import { TransactionError } from "./error.js"
import type { TransactorOptions } from "./options.js"

/** An account. Without `sign`, the node signs. */
export interface Signer {
  readonly address: Hex
  readonly sign: ((transaction: TransactionSerializable) => Effect.Effect<Hex, TransactionError>) | undefined
}

const KINDS = "Give a private key in a Redacted, a viem account, or the address of an account of the node."

/** How signed bytes differ from what the account was asked to sign. A signer may choose other fees, but no higher ones. */
const mismatch = async (viem: Viem, address: Hex, asked: TransactionSerializable, raw: Hex) => {
  const serializedTransaction = raw as TransactionSerialized
  const from = (await viem.recoverTransactionAddress({ serializedTransaction })).toLowerCase()
  if (from !== address) return `it signed with the key of ${from}. Check which key the signer uses.`
  const fieldsOf = (one: TransactionSerializable) => ({
    chainId: one.chainId,
    nonce: one.nonce ?? 0,
    to: one.to?.toLowerCase(),
    value: one.value ?? 0n,
    data: one.data ?? "0x",
    accessList:
      one.accessList
        ?.map(({ address, storageKeys }) => [address, ...storageKeys])
        .join(" ")
        .toLowerCase() ?? "",
    authorizationList: one.authorizationList
      ?.map(({ address, chainId, nonce, r, s }) => [address, chainId, nonce, BigInt(r ?? 0), BigInt(s ?? 0)])
      .join(" ")
      .toLowerCase(),
    blobVersionedHashes: one.blobVersionedHashes?.join(),
    maxFeePerBlobGas: one.maxFeePerBlobGas ?? 0n,
    sidecars: Boolean(one.sidecars),
  })
  const feeOf = (one: TransactionSerializable): bigint => (one.gas ?? 0n) * (one.maxFeePerGas ?? one.gasPrice ?? 0n)
  const given = viem.parseTransaction(raw)
  const wanted: Readonly<Record<string, unknown>> = fieldsOf(asked)
  const [field] = Object.entries(fieldsOf(given)).find(([name, value]) => value !== wanted[name]) ?? []
  if (field !== undefined) return `it signed a transaction with another "${field}".`
  return feeOf(given) > feeOf(asked) ? "it signed a transaction with a higher fee." : undefined
}

/** With `viem`, each signature is checked. That is for accounts whose key this process does not hold. */
const local = (account: LocalAccount, timeout: number, viem?: Viem): Signer => {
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
        Effect.tap((raw) =>
          Effect.tryPromise({
            try: async () => viem && mismatch(viem, address, transaction, raw),
            catch: () => failure("it returned bytes that are no signed transaction."),
          }).pipe(Effect.flatMap((problem) => (problem === undefined ? Effect.void : failure(problem)))),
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
export const make = (
  account: TransactorOptions["account"],
  timeout: number,
  viem: Viem,
): Effect.Effect<Signer, OptionError> => {
  if (Redacted.isRedacted(account)) return Effect.map(ofKey(account), (unlocked) => local(unlocked, timeout))
  const given: unknown = isRecord(account) ? account.address : account
  const address = readHex(typeof given === "string" ? given.trim() : given, 42)
  if (address === undefined)
    return refuse("account", `it is ${account === undefined ? "missing" : "no account"}. ${KINDS}`)
  if (typeof account === "string" || account.type === "json-rpc") return Effect.succeed({ address, sign: undefined })
  return account.type === "local"
    ? Effect.succeed(local(account, timeout, viem))
    : refuse("account", `it cannot sign transactions: a smart account sends through a bundler. ${KINDS}`)
}
