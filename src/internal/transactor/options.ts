/** The options of a transactor and of one send, and their checked forms. */
import type { DurationInput } from "effect/Duration"
import type { Effect } from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type { Redacted } from "effect/Redacted"
import type { Account, Kzg } from "viem"
import { makeChecksum } from "../abi/hash.js"
import type { EndpointInput, Settings as RpcSettings } from "../rpc/options.js"
import { toJson } from "../rpc/transport/jsonRpc.js"
import { type Hex, readHex } from "../shared/hex.js"
import * as Options from "../shared/options.js"
import type { Store } from "../store/service.js"
import * as Blobs from "./blobs.js"
import { type FeeOverrides, intrinsicGas } from "./fees.js"
import type { AccessList, Authorization } from "./format.js"
import * as Lists from "./lists.js"
import * as Relays from "./relays.js"
import type { Request, Reversal, SendOptions } from "./service.js"

/** An amount of wei or gas. */
export const amount = (option: string, value: bigint | number): Options.Checked<bigint> =>
  (typeof value === "bigint" || Number.isSafeInteger(value)) && value >= 0 && value < 2n ** 256n
    ? Either.right(BigInt(value))
    : Options.refuse(
        option,
        `${Options.quote(value)} is not an amount. Give a bigint of at least 0, as from parseEther.`,
      )

/** Whether an address in mixed case fails its EIP-55 checksum, as one with a wrong digit does. */
export const isMistyped = (address: string): boolean =>
  /[a-f]/.test(address) && /[A-F]/.test(address) && makeChecksum()(address.toLowerCase() as Hex) !== address

/** An address that money may go to, in lower case. */
export const recipient = (option: string, value: string): Options.Checked<Hex> =>
  Either.flatMap(Options.address(option, value), (address) =>
    isMistyped(value.trim())
      ? Options.refuse(option, `${Options.quote(value)} fails its checksum. Look for a wrong digit.`)
      : Either.right(address),
  )

/** Refuses a `from` that names another account than `address`. */
export const checkFrom = (from: string | undefined, address: Hex): Options.Checked<void> =>
  Either.flatMap(Options.optional("from", from, recipient), (named = address) =>
    named === address
      ? Either.void
      : Options.refuse("from", `this transactor sends from ${address} alone. For more accounts, use a pool.`),
  )

/** What `await` waits for: a number of blocks, or a tag. */
export type Confirmations = number | "safe" | "finalized"

const confirmations = (value: Confirmations): Options.Checked<Confirmations> =>
  typeof value === "string"
    ? Options.oneOf("confirmations", value, ["safe", "finalized"])
    : Options.integer("confirmations", value, 1)

const period = (option: string, value: DurationInput): Options.Checked<number> => Options.millis(option, value, 1)

/** How one account sends. */
export interface TransactorOptions {
  /** A private key in a Redacted, a viem account, or the address of an account that the node signs for. */
  readonly account: Redacted<string> | Account | Hex
  /** Its name in the tree and in metrics. The default is the address. */
  readonly name?: string | undefined
  /** How many blocks `await` waits for, the transaction's own included, or which tag. */
  readonly confirmations?: number | "safe" | "finalized" | undefined
  /** Cancels a transaction that is still unmined this long after its send. By default none is. */
  readonly cancelAfter?: DurationInput | undefined
  /** Raises an alarm while the balance, less what unmined transactions may cost, is under this many wei. */
  readonly lowBalance?: bigint | undefined
  /** HTTP endpoints that get the transactions in place of the chain's, and are asked nothing else. */
  readonly privateRelays?: ReadonlyArray<EndpointInput> | undefined
  /** The highest price per gas, in wei. Above it, transactions wait. */
  readonly feeCap?: bigint | undefined
  /** "auto" is EIP-1559 where blocks have a base fee. */
  readonly feeType?: "auto" | "eip1559" | "legacy" | undefined
  /** How long a transaction may stay unmined before it is sent again, with a higher fee if that may help. */
  readonly resendAfter?: DurationInput | undefined
  /** The least by which a fee is raised, in percent. Nodes demand 10. */
  readonly raisePercent?: number | undefined
  /** What is added to an estimate of gas, in percent. */
  readonly gasMarginPercent?: number | undefined
  /** How long a nonce must be used, with no receipt for any of our hashes, before it counts as replaced. */
  readonly replacedAfter?: DurationInput | undefined
  /** How long an idempotency key is remembered once its transaction is beyond the reach of reorgs. */
  readonly keepDone?: DurationInput | undefined
  /** How many transactions may be unmined. Past that, sends are refused. */
  readonly maxPending?: number | undefined
  /** The limit for one whole `send`, `find` or `cancel`, with its waits for the nodes, the signer and the store. */
  readonly timeout?: DurationInput | undefined
  /** How often unmined transactions are looked at when no block arrives. */
  readonly pollInterval?: DurationInput | undefined
  /** Told when a reorg turns a success into a failure: at least once, across restarts, and again until it succeeds. */
  readonly onReversal?: ((reversal: Reversal) => Effect<unknown, unknown, Store>) | undefined
}

/** The values of options that are left out. */
export const defaults: {
  readonly confirmations: number
  readonly feeCap: bigint
  readonly feeType: "auto" | "eip1559" | "legacy"
  readonly resendAfter: DurationInput
  readonly raisePercent: number
  readonly gasMarginPercent: number
  readonly replacedAfter: DurationInput
  readonly keepDone: DurationInput
  readonly maxPending: number
  readonly timeout: DurationInput
  readonly pollInterval: DurationInput
} = {
  confirmations: 1,
  feeCap: 500_000_000_000n,
  feeType: "auto",
  resendAfter: "30 seconds",
  raisePercent: 15,
  gasMarginPercent: 20,
  replacedAfter: "2 minutes",
  keepDone: "7 days",
  maxPending: 1000,
  timeout: "1 minute",
  pollInterval: "1 second",
}

const NAMES: Options.Names<TransactorOptions> = {
  account: true,
  name: true,
  confirmations: true,
  feeCap: true,
  feeType: true,
  resendAfter: true,
  raisePercent: true,
  gasMarginPercent: true,
  replacedAfter: true,
  keepDone: true,
  maxPending: true,
  timeout: true,
  pollInterval: true,
  onReversal: true,
  cancelAfter: true,
  lowBalance: true,
  privateRelays: true,
}

type Defaults = Omit<typeof defaults, "confirmations">

/** Checked options, the account aside. Durations are in milliseconds. */
export type Settings = {
  readonly name: string | undefined
  readonly onReversal: TransactorOptions["onReversal"]
  readonly confirmations: Confirmations
  readonly cancelAfter: number | undefined
  readonly lowBalance: bigint | undefined
  readonly privateRelays: RpcSettings | undefined
} & {
  readonly [Name in keyof Defaults]: DurationInput extends Defaults[Name] ? number : Defaults[Name]
}

/** Checks a transactor's options. */
export const settings = (options: TransactorOptions): Options.Checked<Settings> =>
  Either.flatMap(Options.known(options, NAMES), () =>
    Either.all({
      name: Options.optional("name", options.name, Options.name),
      confirmations: confirmations(options.confirmations ?? defaults.confirmations),
      cancelAfter: Options.optional("cancelAfter", options.cancelAfter, period),
      lowBalance: Options.optional("lowBalance", options.lowBalance, amount),
      privateRelays: Options.optional("privateRelays", options.privateRelays, Relays.check),
      feeCap: amount("feeCap", options.feeCap ?? defaults.feeCap),
      feeType: Options.oneOf("feeType", options.feeType ?? defaults.feeType, ["auto", "eip1559", "legacy"]),
      resendAfter: Options.millis("resendAfter", options.resendAfter ?? defaults.resendAfter, 1),
      raisePercent: Options.integer("raisePercent", options.raisePercent ?? defaults.raisePercent, 10),
      gasMarginPercent: Options.integer("gasMarginPercent", options.gasMarginPercent ?? defaults.gasMarginPercent),
      replacedAfter: Options.millis("replacedAfter", options.replacedAfter ?? defaults.replacedAfter, 1),
      keepDone: Options.millis("keepDone", options.keepDone ?? defaults.keepDone),
      maxPending: Options.integer("maxPending", options.maxPending ?? defaults.maxPending, 1),
      timeout: Options.millis("timeout", options.timeout ?? defaults.timeout, 1),
      pollInterval: Options.millis("pollInterval", options.pollInterval ?? defaults.pollInterval, 1),
      onReversal: Options.optional("onReversal", options.onReversal, (option, hook) =>
        Either.map(Options.callback(option, hook), () => hook),
      ),
    }),
  )

/** A checked request. */
export interface ValidRequest extends FeeOverrides {
  readonly key: string | undefined
  readonly retryFailed: boolean
  readonly to: Hex | undefined
  readonly data: Hex
  readonly value: bigint | "all"
  readonly gas: bigint | undefined
  readonly confirmations: Confirmations
  readonly cancelAfter: number | undefined
  readonly private: boolean
  readonly accessList: AccessList | undefined
  readonly authorizationList: ReadonlyArray<Authorization> | undefined
  readonly blobs: ReadonlyArray<Hex> | undefined
  readonly kzg: Kzg | undefined
  readonly maxFeePerBlobGas: bigint | undefined
  /** The highest price per blob gas. */
  readonly blobCap: bigint
  readonly nonce: number | undefined
  readonly extra: Readonly<Record<string, unknown>> | undefined
}

const MAX_KEY_LENGTH = 512
const MAX_DATA_BYTES = 4 * 1024 * 1024
const OWN_FIELDS = /^(from|to|nonce|data|input|value|gas|gasPrice|maxFeePerGas|maxPriorityFeePerGas|chainId)$/

/** The names of the options of a send. */
export const SEND: Options.Names<SendOptions> = {
  key: true,
  retryFailed: true,
  from: true,
  value: true,
  gas: true,
  gasPrice: true,
  maxFeePerGas: true,
  maxPriorityFeePerGas: true,
  feeCap: true,
  confirmations: true,
  nonce: true,
  extra: true,
  cancelAfter: true,
  private: true,
  accessList: true,
  authorizationList: true,
  blobs: true,
  kzg: true,
  maxFeePerBlobGas: true,
}

const REQUEST: Options.Names<Request> = { to: true, data: true, ...SEND }

/** An idempotency key. */
export const key = (option: string, value: string): Options.Checked<string> =>
  typeof value === "string" && value.length > 0 && value.length <= MAX_KEY_LENGTH
    ? Either.right(value)
    : Options.refuse(option, `give a text of 1 to ${MAX_KEY_LENGTH} characters.`)

const data = (value: unknown): Options.Checked<Hex> => {
  if (typeof value === "string" && value.length > 2 + 2 * MAX_DATA_BYTES) {
    return Options.refuse("data", `it is longer than ${MAX_DATA_BYTES} bytes.`)
  }
  const bytes = readHex(value)
  return bytes
    ? Either.right(bytes)
    : Options.refuse("data", "it is not bytes. Write 0x and an even number of hex digits.")
}

const extra = (option: string, value: unknown): Options.Checked<Readonly<Record<string, unknown>>> => {
  const plain: unknown = Either.getOrUndefined(Either.try(() => JSON.parse(toJson(value))))
  if (!isRecord(plain)) return Options.refuse(option, "give an object of JSON values.")
  const taken = Object.keys(plain).find((field) => OWN_FIELDS.test(field))
  return taken ? Options.refuse(option, `the transactor sets "${taken}" itself. Leave it out.`) : Either.right(plain)
}

/** The ways in which relays, blobs and authorizations may not fit the rest of a request. */
const conflicts = (
  { blobs, authorizationList, ...request }: ValidRequest,
  { privateRelays }: Settings,
  signsLocally: boolean,
): ReadonlyArray<readonly [applies: unknown, option: string, problem: string]> => {
  const typed = blobs ? "blobs" : authorizationList && "authorizationList"
  const signedHere = "this process must sign. Give a private key or a viem account, not an account of the node."
  return [
    [typeof request.private !== "boolean", "private", "give true or false."],
    [request.private && !privateRelays, "private", `the transactor has no "privateRelays". Give it some.`],
    [request.private && !signsLocally, "privateRelays", signedHere],
    [typed && request.to === undefined, "to", `a transaction with "${typed}" cannot deploy. Give the recipient.`],
    [typed && request.type === "legacy", "gasPrice", `a transaction with "${typed}" takes "maxFeePerGas" instead.`],
    [blobs && authorizationList, "blobs", `no transaction has both them and "authorizationList". Send two.`],
    [blobs && !signsLocally, "blobs", signedHere],
    [blobs && request.value === "all", "value", "a sweep cannot carry blobs. Send two transactions."],
    [blobs && !request.kzg, "kzg", `it is missing, and "blobs" need it. Give what viem's setupKzg returns.`],
    [!blobs && request.maxFeePerBlobGas !== undefined, "maxFeePerBlobGas", `it needs "blobs".`],
  ]
}

/** Checks a request. */
export const validate = (request: Request, settings: Settings, signsLocally: boolean): Options.Checked<ValidRequest> =>
  Either.gen(function* () {
    yield* Options.known(request, REQUEST)
    const { gasPrice, maxFeePerGas, feeCap, ...rest } = yield* Either.all({
      key: Options.optional("key", request.key, key),
      to: Options.optional("to", request.to, recipient),
      data: data(request.data ?? "0x"),
      value: request.value === "all" ? Either.right("all" as const) : amount("value", request.value ?? 0n),
      gas: Options.optional("gas", request.gas, amount),
      gasPrice: Options.optional("gasPrice", request.gasPrice, amount),
      maxFeePerGas: Options.optional("maxFeePerGas", request.maxFeePerGas, amount),
      tip: Options.optional("maxPriorityFeePerGas", request.maxPriorityFeePerGas, amount),
      feeCap: Options.optional("feeCap", request.feeCap, amount),
      confirmations: confirmations(request.confirmations ?? settings.confirmations),
      cancelAfter: Options.optional("cancelAfter", request.cancelAfter ?? settings.cancelAfter, period),
      accessList: Options.optional("accessList", request.accessList, Lists.accessList),
      authorizationList: Options.optional("authorizationList", request.authorizationList, Lists.authorizationList),
      blobs: Options.optional("blobs", request.blobs, Blobs.check),
      maxFeePerBlobGas: Options.optional("maxFeePerBlobGas", request.maxFeePerBlobGas, amount),
      nonce: Options.optional("nonce", request.nonce, Options.integer),
      extra: Options.optional("extra", request.extra, extra),
    })
    const { retryFailed = false } = request
    if (typeof retryFailed !== "boolean") yield* Options.refuse("retryFailed", "give true or false.")
    if (retryFailed && rest.key === undefined) yield* Options.refuse("retryFailed", `it needs a "key".`)
    const price = gasPrice ?? maxFeePerGas
    const cap = feeCap ?? price ?? settings.feeCap
    const dynamic = (maxFeePerGas ?? rest.tip) !== undefined
    if (rest.to === undefined && rest.data === "0x") {
      yield* Options.refuse("to", `it is missing. Give the recipient, or code to deploy as "data".`)
    }
    // Some nodes take such a transaction and then drop it without a word.
    if (rest.gas !== undefined && rest.gas < intrinsicGas(rest)) {
      yield* Options.refuse(
        "gas",
        `${rest.gas} is less than the ${intrinsicGas(rest)} that it needs before any code runs.`,
      )
    }
    if (gasPrice !== undefined && dynamic) {
      yield* Options.refuse("gasPrice", "it is for legacy transactions. Give it or the EIP-1559 fees, not both.")
    }
    const limit = feeCap ?? settings.feeCap
    if (price !== undefined && price > limit) {
      yield* Options.refuse(
        gasPrice === undefined ? "maxFeePerGas" : "gasPrice",
        `${price} wei is above "feeCap", ${limit}. If you mean it, give this send a higher "feeCap".`,
      )
    }
    if ((rest.tip ?? 0n) > (price ?? cap)) {
      yield* Options.refuse("maxPriorityFeePerGas", `${rest.tip} is more than the highest price, ${price ?? cap}.`)
    }
    if (rest.extra !== undefined && signsLocally) {
      yield* Options.refuse("extra", "only eth_sendTransaction takes further fields. Use an account of the node.")
    }
    if ((rest.maxFeePerBlobGas ?? 0n) > limit) {
      yield* Options.refuse("maxFeePerBlobGas", `it is above "feeCap", ${limit}. Give this send a higher "feeCap".`)
    }
    const isTyped = (rest.blobs ?? rest.authorizationList) !== undefined
    const valid: ValidRequest = {
      ...rest,
      retryFailed,
      price,
      cap,
      type: gasPrice !== undefined ? "legacy" : dynamic || isTyped ? "eip1559" : settings.feeType,
      private: request.private ?? settings.privateRelays !== undefined,
      kzg: request.kzg,
      blobCap: feeCap ?? rest.maxFeePerBlobGas ?? settings.feeCap,
    }
    const [, option, problem] = conflicts(valid, settings, signsLocally).find(([applies]) => applies) ?? []
    return option === undefined || problem === undefined ? valid : yield* Options.refuse(option, problem)
  })
