/**
 * Reads the time, transactions and receipts of a block by its hash, once for all listeners of a chain. Every answer is
 * checked to belong to that block. What one endpoint lacks or garbles is asked of the next, until the caller gives up.
 */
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
import * as Viem from "../shared/viem.js"
import * as Header from "./header.js"
import { retryAcrossEndpoints, syncedEndpoints, type Tracker } from "./tracker.js"
import { hasSucceeded, listIn, readReceipt, readTransaction } from "./transactions.js"

/**
 * The cached reader of one chain. All who ask for a transaction or a receipt get the same object, so none may change
 * it. Undefined means that the block has no such transaction, as with Polygon's state-sync logs.
 */
export interface Blocks {
  /** Seconds since 1970. */
  readonly timestamp: (block: Header.BlockPointer) => Effect.Effect<number>
  readonly transaction: (block: Header.BlockPointer, hash: Hex) => Effect.Effect<Transaction | undefined>
  readonly receipt: (block: Header.BlockPointer, hash: Hex) => Effect.Effect<TransactionReceipt | undefined>
}

interface TransactionKey extends Header.BlockPointer {
  readonly transaction: Hex
}

/** What one call gives for a whole block. Entries are read when they are wanted, so an odd one holds up no other. */
interface Listing {
  readonly entries: ReadonlyMap<Hex | undefined, object>
  readonly header?: Header.Header | undefined
}

/** How to fetch transactions, or receipts. */
interface Kind<Raw, Formatted = unknown> {
  readonly name: string
  readonly ofBlock: (hash: Hex) => Call<Listing>
  /** The method that gives one by its transaction's hash. */
  readonly method: string
  readonly hashField: string
  readonly read: (raw: unknown) => Either.Either<Raw, string>
  readonly format: (viem: Viem.Viem, raw: Raw) => Formatted
}

const indexBy = (field: string, list: ReadonlyArray<unknown>): Listing["entries"] =>
  new Map(list.filter(isRecord).map((item) => [readHex(item[field], 66), item]))

const TRANSACTIONS: Kind<RpcTransaction, Transaction> = {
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
  format: (viem, raw) => viem.formatTransaction(raw),
}

/** The call for all receipts of a block, which is named by its hash or by its height as a quantity. */
export const receiptsCall = <A>(
  block: Hex,
  read: (receipts: ReadonlyArray<unknown>) => Either.Either<A, string>,
): Call<A> => ({
  method: "eth_getBlockReceipts",
  params: [block],
  decode: (list) => (Array.isArray(list) ? read(list) : Either.left("the result is not a list of receipts")),
})

const RECEIPTS: Kind<RpcTransactionReceipt, TransactionReceipt> = {
  name: "receipt",
  ofBlock: (hash) => receiptsCall(hash, (list) => Either.right({ entries: indexBy("transactionHash", list) })),
  method: "eth_getTransactionReceipt",
  hashField: "transactionHash",
  read: readReceipt,
  format: (viem, raw) => viem.formatTransactionReceipt(raw),
}

const present = <A>(endpoint: Endpoint, call: Call<A>): Effect.Effect<A, RpcError> =>
  Effect.flatMap(
    endpoint.call({ ...call, decode: (result) => (result === null ? Either.right(null) : call.decode(result)) }),
    ({ value }) =>
      value === null ? Header.notAvailable(endpoint, call.method, "the result is null") : Effect.succeed(value),
  )

/** The call for one entry by its transaction's hash. It gives undefined if the node has it in another block, or in none. */
const entryCall = <Raw, A>(
  kind: Kind<Raw>,
  key: TransactionKey,
  read: (entry: Readonly<Record<string, unknown>>) => Either.Either<A, string>,
): Call<A | undefined> => ({
  method: kind.method,
  params: [key.transaction],
  decode: (raw) =>
    isRecord(raw) && readHex(raw[kind.hashField]) === key.transaction && readHex(raw.blockHash) === key.hash
      ? read(raw)
      : Either.right(undefined),
})

/** Reads an entry of a block that was asked for by hash, which settles where the entry belongs. */
const readIn = <A>(kind: Kind<A>, block: Header.BlockPointer, entry: object): Either.Either<A, string> =>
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

/** Asks one endpoint for one entry: by its own hash, and then among those of its block. */
const askFor = <A>(
  kind: Kind<A>,
  key: TransactionKey,
  endpoint: Endpoint,
  hasListings: boolean,
): Effect.Effect<A | undefined, RpcError> =>
  Effect.gen(function* () {
    const readOurs = (entry: object | undefined): Either.Either<A | undefined, string> =>
      entry ? readIn(kind, key, entry) : Either.right(undefined)
    const whole = kind.ofBlock(key.hash)
    const single = entryCall(kind, key, readOurs)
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

/** Reads from a cache. A fiber that shares a look-up is interrupted with the one that began it, and then asks again. */
const get = <K extends object, A>(cache: Cache.Cache<K, A>, key: K): Effect.Effect<A> =>
  Effect.catchAllCause(cache.get(Data.struct(key) as K), (cause) =>
    Cause.isInterruptedOnly(cause) ? Effect.zipRight(Effect.yieldNow(), get(cache, key)) : Effect.failCause(cause),
  )

/** Entries are keyed by block hash, so none can go stale. */
const cacheOf = <K, A>(capacity: number, lookup: (key: K) => Effect.Effect<A>): Effect.Effect<Cache.Cache<K, A>> =>
  Cache.make({ capacity, timeToLive: Duration.infinity, lookup })

/** Fetches entries of one kind: all of a block in one call, and one by one whatever that call did not give. */
const fetcherOf = <Raw, A>(
  tracker: Tracker,
  kind: Kind<Raw, A>,
  onHeader: (header: Header.Header) => Effect.Effect<void>,
) =>
  Effect.gen(function* () {
    const withoutListings = new Set<Endpoint>()
    const nothing: Listing = { entries: new Map() }

    const askForListing = (endpoint: Endpoint, hash: Hex): Effect.Effect<Listing, RpcError> =>
      withoutListings.has(endpoint)
        ? Effect.succeed(nothing)
        : Effect.catchAll(present(endpoint, kind.ofBlock(hash)), (error) => {
            if (error.reason === "connection" || error.reason === "rate-limited") return Effect.fail(error)
            if (error.reason === "method-unsupported") withoutListings.add(endpoint)
            return Effect.succeed(nothing)
          })

    const listings = yield* cacheOf(64, (block: Header.BlockPointer) =>
      Effect.gen(function* () {
        const { entries, header } = yield* retryAcrossEndpoints<Listing>(tracker, block.number, (endpoint) =>
          askForListing(endpoint, block.hash),
        )
        if (header?.hash === block.hash) yield* onHeader(header)
        const viem = yield* Viem.load
        // A receipt holds all logs of its transaction, so a copy for each of them would grow with their square.
        const formatted = new Map<Hex, A | undefined>()
        return (transaction: Hex): A | undefined => {
          const entry = entries.get(transaction)
          if (entry && !formatted.has(transaction)) {
            const raw = Either.getOrUndefined(readIn(kind, block, entry))
            formatted.set(transaction, raw && kind.format(viem, raw))
          }
          return formatted.get(transaction)
        }
      }),
    )

    /** One endpoint's word that the block has no such transaction counts only after the others have been asked. */
    const singles = yield* cacheOf(1024, (key: TransactionKey) => {
      const asked = new Set<Endpoint>()
      const denial = `block ${key.number} does not list transaction ${key.transaction}`
      return retryAcrossEndpoints<A | undefined>(tracker, key.number, (endpoint) => {
        asked.add(endpoint)
        return Effect.flatMap(askFor(kind, key, endpoint, !withoutListings.has(endpoint)), (found) => {
          if (found !== undefined) return Effect.map(Viem.load, (viem) => kind.format(viem, found))
          if (syncedEndpoints(tracker, key.number).some((other) => !asked.has(other))) {
            return Header.notAvailable(endpoint, kind.method, denial)
          }
          return Effect.as(Effect.logWarning(`A system log comes without its ${kind.name}: ${denial}.`), undefined)
        })
      })
    })

    return ({ number, hash }: Header.BlockPointer, transaction: Hex): Effect.Effect<A | undefined> =>
      Effect.flatMap(get(listings, { number, hash }), (entryOf) => {
        const entry = entryOf(transaction)
        return entry ? Effect.succeed(entry) : get(singles, { number, hash, transaction })
      })
  })

/** Makes the reader of one chain. */
export const make = (tracker: Tracker): Effect.Effect<Blocks> =>
  Effect.gen(function* () {
    const times = yield* cacheOf(1024, ({ number, hash }: Header.BlockPointer) =>
      retryAcrossEndpoints<number>(tracker, number, (endpoint) => Header.timeAt(endpoint, hash)),
    )
    const keepTime = ({ number, hash, timestamp }: Header.Header): Effect.Effect<void> =>
      timestamp > 0 ? times.set(Data.struct({ number, hash }), timestamp) : Effect.void
    return {
      transaction: yield* fetcherOf(tracker, TRANSACTIONS, keepTime),
      receipt: yield* fetcherOf(tracker, RECEIPTS, keepTime),
      timestamp: ({ number, hash }) =>
        Effect.suspend(() => {
          const known = tracker.view().headers.findLast((header) => header.hash === hash)?.timestamp
          return known ? Effect.succeed(known) : get(times, { number, hash })
        }),
    }
  })

/** Whether a transaction of a block succeeded. It is asked anew each time, and needs only the receipt's status. */
export const succeeded = (tracker: Tracker, key: TransactionKey): Effect.Effect<boolean> =>
  retryAcrossEndpoints<boolean>(tracker, key.number, (endpoint) =>
    Effect.flatMap(endpoint.call(entryCall(RECEIPTS, key, hasSucceeded)), ({ value }) =>
      value === undefined
        ? Header.notAvailable(endpoint, RECEIPTS.method, "it has no receipt of the event's block")
        : Effect.succeed(value),
    ),
  )
