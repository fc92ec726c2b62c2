/** A log's block time, transaction and receipt, each fetched once per block for all listeners. */
import * as Cache from "effect/Cache"
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type { RpcTransaction, RpcTransactionReceipt, Transaction, TransactionReceipt } from "viem"
import type { RpcError } from "../rpc/error.js"
import type { Call, Endpoint } from "../rpc/types.js"
import { type Hex, readAmount, readHex, toQuantity } from "../shared/hex.js"
import type { Log } from "../shared/log.js"
import * as Header from "./header.js"
import { retryAcrossEndpoints, syncedEndpoints, type Tracker } from "./tracker.js"
import { listIn, readReceipt, readTransaction } from "./transactions.js"

/** What can be fetched along with an event. */
export type Extra = "blockTimestamp" | "transaction" | "receipt"

/** The extras of one log. A system log may have no transaction. */
export interface Extras {
  blockTimestamp?: bigint | undefined
  transaction?: Transaction | undefined
  receipt?: TransactionReceipt | undefined
}

/** Fetches a log's extras. It waits for as long as no endpoint has them. */
export type Fetch = (log: Log, include: ReadonlyArray<Extra>) => Effect.Effect<Extras>

interface BlockKey {
  readonly number: number
  readonly hash: Hex
}

interface TransactionKey extends BlockKey {
  readonly transaction: Hex
}

/** What one call gives for a whole block. Entries are read when they are wanted, so an odd one holds up no other. */
interface Listing {
  readonly entries: ReadonlyMap<Hex | undefined, object>
  readonly header?: Header.Header | undefined
}

/** How to fetch transactions, or receipts. */
interface Kind<A> {
  readonly name: Extra
  readonly ofBlock: (hash: Hex) => Call<Listing>
  /** The method that gives one by its transaction's hash. */
  readonly method: string
  readonly hashField: string
  readonly read: (raw: unknown) => Either.Either<A, string>
}

const indexBy = (field: string, list: ReadonlyArray<unknown>): Listing["entries"] =>
  new Map(list.filter(isRecord).map((item) => [readHex(item[field], 66), item]))

const TRANSACTIONS: Kind<RpcTransaction> = {
  name: "transaction",
  ofBlock: (hash) => ({
    method: "eth_getBlockByHash",
    params: [hash, true],
    decode: (block) =>
      Either.map(listIn(block), (list) => ({
        entries: indexBy("hash", list),
        header: Either.getOrUndefined(Header.read(block)),
      })),
  }),
  method: "eth_getTransactionByHash",
  hashField: "hash",
  read: readTransaction,
}

const RECEIPTS: Kind<RpcTransactionReceipt> = {
  name: "receipt",
  ofBlock: (hash) => ({
    method: "eth_getBlockReceipts",
    params: [hash],
    decode: (list) =>
      Array.isArray(list)
        ? Either.right({ entries: indexBy("transactionHash", list) })
        : Either.left("the result is not a list of receipts"),
  }),
  method: "eth_getTransactionReceipt",
  hashField: "transactionHash",
  read: readReceipt,
}

const present = <A>(endpoint: Endpoint, call: Call<A>): Effect.Effect<A, RpcError> =>
  Effect.flatMap(
    endpoint.call({ ...call, decode: (result) => (result === null ? Either.right(null) : call.decode(result)) }),
    ({ value }) =>
      value === null ? Header.notAvailable(endpoint, call.method, "the result is null") : Effect.succeed(value),
  )

/** Reads an entry of a block that was asked for by hash, which settles where the entry belongs. */
const readIn = <A>(kind: Kind<A>, block: BlockKey, entry: object): Either.Either<A, string> =>
  kind.read({ ...entry, blockHash: block.hash, blockNumber: toQuantity(block.number) })

/** Whether the block names the transaction. A block that used gas and names none is taken to hide it. */
const isListed = (endpoint: Endpoint, { hash, transaction }: TransactionKey): Effect.Effect<boolean, RpcError> =>
  present(endpoint, {
    method: "eth_getBlockByHash",
    params: [hash, false],
    decode: (block) =>
      Either.map(listIn(block), (list) =>
        list.length === 0
          ? isRecord(block) && Boolean(readAmount(block.gasUsed))
          : list.some((one) => (readHex(isRecord(one) ? one.hash : one, 66) ?? transaction) === transaction),
      ),
  })

/**
 * Asks one endpoint for one entry: by its own hash, and then among those of its block. Undefined means that the block
 * has no such transaction, as with Polygon's state-sync logs.
 */
const askFor = <A>(
  kind: Kind<A>,
  key: TransactionKey,
  endpoint: Endpoint,
  hasListings: boolean,
): Effect.Effect<A | undefined, RpcError> =>
  Effect.gen(function* () {
    const isOurs = (raw: unknown): raw is object =>
      isRecord(raw) && readHex(raw[kind.hashField]) === key.transaction && readHex(raw.blockHash) === key.hash
    const readOurs = (entry: object | undefined): Either.Either<A | undefined, string> =>
      entry ? readIn(kind, key, entry) : Either.right(undefined)
    const whole = kind.ofBlock(key.hash)
    const single: Call<A | undefined> = {
      method: kind.method,
      params: [key.transaction],
      decode: (raw) => readOurs(isOurs(raw) ? raw : undefined),
    }
    const listed: Call<A | undefined> = {
      ...whole,
      decode: (raw) =>
        raw === null
          ? readOurs(undefined)
          : Either.flatMap(whole.decode(raw), ({ entries }) => readOurs(entries.get(key.transaction))),
    }
    const calls = hasListings ? [single, listed] : [single]
    const failures: Array<RpcError> = []
    for (const call of calls) {
      const answer = yield* Effect.either(endpoint.call(call))
      if (Either.isLeft(answer)) failures.push(answer.left)
      else if (answer.right.value !== undefined) return answer.right.value
    }
    const failure = failures.find(({ reason }) => reason !== "method-unsupported")
    if (failure?.reason !== "malformed-reply" && !(yield* isListed(endpoint, key))) return undefined
    const lacking = `it has no ${kind.name} for ${key.transaction} of block ${key.number}`
    const refusal = failures.length === calls.length ? failures[0] : undefined
    return yield* failure ?? refusal ?? Header.notAvailable(endpoint, kind.method, lacking)
  })

/** A cache whose look-ups are shared. They are keyed by block hash, so nothing in it can go stale. */
const shared = <K, A>(
  capacity: number,
  lookup: (key: K) => Effect.Effect<A>,
): Effect.Effect<(key: K) => Effect.Effect<A>> =>
  Effect.map(Cache.make({ capacity, timeToLive: Duration.infinity, lookup }), (cache) => {
    /** A fiber that shares a look-up is interrupted along with the one that began it, and then asks for itself. */
    const get = (key: K): Effect.Effect<A> =>
      Effect.catchAllCause(cache.get(key), (cause) =>
        Cause.isInterruptedOnly(cause) ? Effect.zipRight(Effect.yieldNow(), get(key)) : Effect.failCause(cause),
      )
    return get
  })

/** Fetches entries of one kind: all of a block in one call, and one by one whatever that call did not give. */
const fetcherOf = <A>(tracker: Tracker, kind: Kind<A>) =>
  Effect.gen(function* () {
    const withoutListings = new Set<Endpoint>()
    const nothing: Listing = { entries: new Map() }

    const listing = yield* shared(64, (block: BlockKey) =>
      retryAcrossEndpoints<Listing>(tracker, block.number, (endpoint) =>
        withoutListings.has(endpoint)
          ? Effect.succeed(nothing)
          : Effect.catchAll(present(endpoint, kind.ofBlock(block.hash)), (error) => {
              if (error.reason === "connection" || error.reason === "rate-limited") return Effect.fail(error)
              if (error.reason === "method-unsupported") withoutListings.add(endpoint)
              return Effect.succeed(nothing)
            }),
      ),
    )

    /** One endpoint's word that the block has no such transaction counts only after the others have been asked. */
    const single = yield* shared(1024, (key: TransactionKey) => {
      const asked = new Set<Endpoint>()
      const denial = `block ${key.number} does not list transaction ${key.transaction}`
      return retryAcrossEndpoints<A | undefined>(tracker, key.number, (endpoint) => {
        asked.add(endpoint)
        return Effect.flatMap(askFor(kind, key, endpoint, !withoutListings.has(endpoint)), (found) => {
          if (found !== undefined) return Effect.succeed(found)
          if (syncedEndpoints(tracker, key.number).some((other) => !asked.has(other))) {
            return Header.notAvailable(endpoint, kind.method, denial)
          }
          return Effect.as(Effect.logWarning(`A system log comes without its ${kind.name}: ${denial}.`), undefined)
        })
      })
    })

    return (block: BlockKey, transaction: Hex) =>
      Effect.flatMap(listing(block), ({ entries, header }) => {
        const entry = entries.get(transaction)
        const read = entry && Either.getOrUndefined(readIn(kind, block, entry))
        const found = read ? Effect.succeed(read) : single(Data.struct({ ...block, transaction }))
        return Effect.map(found, (value) => ({ value, header }))
      })
  })

/** Makes the caches of one chain. */
export const make = (tracker: Tracker): Effect.Effect<Fetch> =>
  Effect.gen(function* () {
    const timeOf = yield* shared(1024, ({ number, hash }: BlockKey) =>
      retryAcrossEndpoints<number>(tracker, number, (endpoint) => Header.timeAt(endpoint, hash)),
    )
    const transactionOf = yield* fetcherOf(tracker, TRANSACTIONS)
    const receiptOf = yield* fetcherOf(tracker, RECEIPTS)
    const viem = yield* Effect.cached(Effect.uninterruptible(Effect.promise(() => import("viem"))))

    return (log, include) =>
      Effect.gen(function* () {
        const block = Data.struct({ number: log.blockNumber, hash: log.blockHash })
        const extras: Extras = {}
        // zkSync gives its system logs a hash of zero.
        const wants = (extra: Extra): boolean => include.includes(extra) && BigInt(log.transactionHash) !== 0n
        const transaction = wants("transaction") ? yield* transactionOf(block, log.transactionHash) : undefined
        if (transaction?.value) extras.transaction = (yield* viem).formatTransaction(transaction.value)
        const receipt = wants("receipt") ? yield* receiptOf(block, log.transactionHash) : undefined
        if (receipt?.value) extras.receipt = (yield* viem).formatTransactionReceipt(receipt.value)
        if (include.includes("blockTimestamp")) {
          const known = transaction?.header ?? tracker.view().headers.findLast(({ hash }) => hash === log.blockHash)
          extras.blockTimestamp = BigInt(log.blockTimestamp ?? (known?.timestamp || (yield* timeOf(block))))
        }
        return extras
      })
  })
