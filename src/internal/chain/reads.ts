/** Single questions to the pool, with checked answers. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { isRecord } from "effect/Predicate"
import type { Block, Transaction, TransactionReceipt } from "viem"
import type { RpcError } from "../rpc/error.js"
import { within } from "../rpc/failover.js"
import type { Call, Pool } from "../rpc/types.js"
import { type Hex, readAmount, readHex, readQuantity, toQuantity } from "../shared/hex.js"
import * as Options from "../shared/options.js"
import * as Viem from "../shared/viem.js"
import * as Header from "./header.js"
import { listIn, readBlock, readReceipt, readTransaction } from "./transactions.js"

const TAGS = ["latest", "pending", "safe", "finalized", "earliest"] as const

/** A block, by number, by hash or by tag. */
export type BlockId = bigint | number | Hex | (typeof TAGS)[number]

/** How long a read may take. */
export interface ReadOptions {
  /** A limit on all attempts together. Without it, the pool's `attemptTimeout` and `retryFor` set the limit. */
  readonly timeout?: DurationInput | undefined
}

/** Which state to read. */
export interface StateOptions extends ReadOptions {
  /** The default is "latest". */
  readonly block?: BlockId | undefined
}

/** How a read fails. */
export type ReadFailure = RpcError | Options.OptionError

/** The names of `ReadOptions`. */
export const READ: Options.Names<ReadOptions> = { timeout: true }

/** The names of `StateOptions`. */
export const STATE: Options.Names<StateOptions> = { ...READ, block: true }

type Decode<A> = Call<A>["decode"]

/** Reads a quantity of up to 256 bits. */
export const amount: Decode<bigint> = (result) =>
  // Some nodes answer "0x" to what they do not know, so a whole result must have a digit.
  Either.fromNullable(result === "0x" ? undefined : readAmount(result), () => "the result is not a quantity")

/** Reads a quantity that fits a number. */
export const count: Decode<number> = (result) =>
  Either.fromNullable(readQuantity(result), () => "the result is not a quantity")

/** Reads bytes. */
export const bytes: Decode<Hex> = (result) => Either.fromNullable(readHex(result), () => "the result is not bytes")

/** Reads a list of addresses. */
export const addresses: Decode<ReadonlyArray<Hex>> = (result) => {
  const list = Array.isArray(result) ? result.map((item) => readHex(item, 42)) : [undefined]
  return list.every((item) => item !== undefined) ? Either.right(list) : Either.left("it is not a list of addresses")
}

/** The receipt of a transaction. Some nodes give one without a block while it is pending, which counts as none. */
export const receiptCall = (viem: Viem.Viem, hash: Hex): Call<Option.Option<TransactionReceipt>> => ({
  method: "eth_getTransactionReceipt",
  params: [hash],
  decode: (result) => {
    if (result === null || (isRecord(result) && result.blockHash === null)) return Either.right(Option.none())
    if (!isRecord(result) || readHex(result.transactionHash) !== hash) return Either.left("it is not that receipt")
    return Either.map(readReceipt(result), (receipt) => Option.some(viem.formatTransactionReceipt(receipt)))
  },
})

/** A block as the state methods take it. */
export const blockParameter = (block: BlockId = "latest"): Options.Checked<string | { readonly blockHash: Hex }> => {
  if (typeof block !== "string") return Either.map(Options.integer("block", block), toQuantity)
  const blockHash = readHex(block, 66)
  if (blockHash !== undefined) return Either.right({ blockHash })
  return TAGS.some((tag) => tag === block)
    ? Either.right(block)
    : Options.refuse("block", `${Options.quote(block)} is not a number, a block hash or one of ${TAGS.join(", ")}.`)
}

const hashOf = (hash: string): Options.Checked<Hex> => {
  const hex = readHex(typeof hash === "string" ? hash.trim() : hash, 66)
  return hex
    ? Either.right(hex)
    : Options.refuse("hash", `${Options.quote(hash)} is not a hash. Write 0x and 64 hex digits.`)
}

/** Makes a call within the time that its options allow. */
export const ask = <A>(pool: Pool, call: Call<A>, options?: ReadOptions): Effect.Effect<A, ReadFailure> =>
  within(pool, call, options?.timeout)

/** Reads one property of an account. */
const ofAccount =
  <A>(method: string, decode: Decode<A>) =>
  (pool: Pool, address: string, options?: StateOptions): Effect.Effect<A, ReadFailure> =>
    Effect.gen(function* () {
      yield* Options.known(options, STATE)
      const params = [yield* Options.address("address", address), yield* blockParameter(options?.block)]
      return yield* ask(pool, { method, params, decode }, options)
    })

/** The balance of an account. */
export const balance = ofAccount("eth_getBalance", amount)

/** How many transactions an account has sent. */
export const transactionCount = ofAccount("eth_getTransactionCount", count)

/** The code at an address. */
export const code = ofAccount("eth_getCode", bytes)

/** The accounts that the node signs for. */
export const accounts = (pool: Pool): Effect.Effect<ReadonlyArray<Hex>, RpcError> =>
  pool.call({ method: "eth_accounts", params: [], decode: addresses })

/** The height of the best endpoint. */
export const blockNumber = (pool: Pool): Effect.Effect<bigint, RpcError> =>
  pool.call({ method: "eth_blockNumber", params: [], decode: amount })

/** The call that asks for a block. */
const blockCall = <Full extends boolean>(
  viem: Viem.Viem,
  which: string | { readonly blockHash: Hex },
  includeTransactions: Full | undefined,
): Call<Option.Option<Block<bigint, Full>>> => {
  const decode = (result: unknown) =>
    result === null
      ? Either.right(Option.none())
      : Either.map(readBlock(result, which === "pending"), (raw) =>
          Option.some(viem.formatBlock(raw) as Block<bigint, Full>),
        )
  const [method, first] =
    typeof which === "string" ? ["eth_getBlockByNumber", which] : ["eth_getBlockByHash", which.blockHash]
  return { method, params: [first, includeTransactions ?? false], decode }
}

/**
 * The call that asks for what an account sent with a nonce in a block. Any other transaction may be odd. One that may be
 * this one must be whole, or it could be taken for a stranger's.
 */
export const sentByCall = (
  viem: Viem.Viem,
  height: number,
  from: string,
  nonce: number,
): Call<Option.Option<Block<bigint, true>["transactions"]>> => {
  const mayBeOurs = (raw: unknown): boolean =>
    !isRecord(raw) || ((readHex(raw.from, 42) ?? from) === from && (readQuantity(raw.nonce) ?? nonce) === nonce)
  const read = (raw: unknown) =>
    Either.filterOrLeft(
      Either.map(readTransaction(raw), (plain) => viem.formatTransaction(plain) as Transaction<bigint, number, false>),
      (one) => [one.from, one.nonce, one.value, one.input].every((field) => field !== undefined && field !== null),
      () => "a transaction's from, nonce, value or input is malformed",
    )
  return {
    method: "eth_getBlockByNumber",
    params: [toQuantity(height), true],
    decode: (block) =>
      block === null
        ? Either.right(Option.none())
        : Either.flatMap(
            Either.zipWith(Header.read(block), listIn(block), (_, list) => list),
            (list) => Either.map(Either.all(list.filter(mayBeOurs).map(read)), Option.some),
          ),
  }
}

/** A block, if the node has it. */
export const block = <Full extends boolean>(
  pool: Pool,
  id: BlockId | undefined,
  options?: ReadOptions & { readonly includeTransactions?: Full | undefined },
): Effect.Effect<Option.Option<Block<bigint, Full>>, ReadFailure> =>
  Effect.gen(function* () {
    yield* Options.known(options, { ...READ, includeTransactions: true })
    const [which, viem] = [yield* blockParameter(id), yield* Viem.load]
    return yield* ask(pool, blockCall(viem, which, options?.includeTransactions), options)
  })

/** A transaction, if the node knows it. */
export const transaction = (
  pool: Pool,
  hash: string,
  options?: ReadOptions,
): Effect.Effect<Option.Option<Transaction>, ReadFailure> =>
  Effect.gen(function* () {
    yield* Options.known(options, READ)
    const [wanted, viem] = [yield* hashOf(hash), yield* Viem.load]
    const decode = (result: unknown) => {
      if (result === null) return Either.right(Option.none())
      return isRecord(result) && readHex(result.hash) === wanted
        ? Either.map(readTransaction(result), (raw) => Option.some(viem.formatTransaction(raw)))
        : Either.left("it is not that transaction")
    }
    return yield* ask(pool, { method: "eth_getTransactionByHash", params: [wanted], decode }, options)
  })

/** A receipt, if the transaction is mined. */
export const receipt = (
  pool: Pool,
  hash: string,
  options?: ReadOptions,
): Effect.Effect<Option.Option<TransactionReceipt>, ReadFailure> =>
  Effect.gen(function* () {
    yield* Options.known(options, READ)
    const wanted = yield* hashOf(hash)
    return yield* ask(pool, receiptCall(yield* Viem.load, wanted), options)
  })
