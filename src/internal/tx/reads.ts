/** Single questions to the pool, with checked answers. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { constVoid } from "effect/Function"
import * as Option from "effect/Option"
import type { Block, Transaction, TransactionReceipt } from "viem"
import { isRecord } from "../abi/items.js"
import * as Header from "../chain/header.js"
import { type Hex, readHex, readLogs, readQuantity, toQuantity } from "../log.js"
import * as Options from "../options.js"
import type { RpcError } from "../rpc/error.js"
import { within } from "../rpc/request.js"
import type { Call, Pool } from "../rpc/types.js"
import * as Viem from "./viem.js"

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
  (typeof result === "string" && /^0x[\da-f]{1,64}$/i.test(result)) || readQuantity(result) !== undefined
    ? Either.right(BigInt(result as string | number))
    : Either.left("the result is not a quantity")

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

const formatted = <A>(
  what: string,
  result: unknown,
  format: (raw: never) => A,
): Either.Either<Option.Option<A>, string> =>
  Either.try({ try: () => Option.some(format(result as never)), catch: () => `the ${what} is malformed` })

/** The receipt of a transaction. Some nodes give one without a block while it is pending, which counts as none. */
export const receiptCall = (viem: Viem.Viem, hash: Hex): Call<Option.Option<TransactionReceipt>> => ({
  method: "eth_getTransactionReceipt",
  params: [hash],
  decode: (result) => {
    if (result === null || (isRecord(result) && result.blockHash === null)) return Either.right(Option.none())
    if (!isRecord(result) || readHex(result.transactionHash) !== hash) return Either.left("it is not that receipt")
    const blockHash = readHex(result.blockHash, 66)
    if (blockHash === undefined || readQuantity(result.blockNumber) === undefined) {
      return Either.left("the receipt's blockHash or blockNumber is malformed")
    }
    return Either.flatMap(readLogs(result.logs), () =>
      formatted("receipt", { ...result, blockHash }, viem.formatTransactionReceipt),
    )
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
export const blockCall = <Full extends boolean>(
  viem: Viem.Viem,
  which: string | { readonly blockHash: Hex },
  includeTransactions: Full | undefined,
): Call<Option.Option<Block<bigint, Full>>> => {
  const decode = (result: unknown) =>
    result === null
      ? Either.right(Option.none())
      : Either.flatMap(which === "pending" ? Either.void : Either.map(Header.read(result), constVoid), () =>
          formatted("block", result, (raw) => viem.formatBlock(raw) as Block<bigint, Full>),
        )
  const [method, first] =
    typeof which === "string" ? ["eth_getBlockByNumber", which] : ["eth_getBlockByHash", which.blockHash]
  return { method, params: [first, includeTransactions ?? false], decode }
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
        ? formatted<Transaction>("transaction", result, viem.formatTransaction)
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
