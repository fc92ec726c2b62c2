/** A log's block time, transaction and receipt, each fetched once per block for all listeners. */
import * as Cache from "effect/Cache"
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { RpcTransaction, RpcTransactionReceipt, Transaction, TransactionReceipt } from "viem"
import { type Hex, type Log, readHex } from "../log.js"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint } from "../rpc/types.js"
import * as Header from "./header.js"
import { insist, type Tracker } from "./tracker.js"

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

interface Key {
  readonly number: number
  readonly hash: Hex
}

/** Objects by the hash in one of their fields. */
const indexBy =
  <A>(field: string) =>
  (list: unknown): Either.Either<ReadonlyMap<Hex | undefined, A>, string> =>
    Array.isArray(list) && list.every((item) => readHex(item?.[field], 66) !== undefined)
      ? Either.right(new Map(list.map((item) => [readHex(item[field], 66), item])))
      : Either.left(`the result is not a list of objects with a ${field}`)

const present = <A>(
  endpoint: Endpoint,
  method: string,
  params: ReadonlyArray<unknown>,
  decode: (result: unknown) => Either.Either<A, string>,
): Effect.Effect<A, RpcError> =>
  Effect.flatMap(
    endpoint.call({ method, params, decode: (result) => (result === null ? Either.right(null) : decode(result)) }),
    ({ value }) =>
      value === null ? Header.notAvailable(endpoint, method, "the result is null") : Effect.succeed(value),
  )

/** Makes the caches of one chain. They are keyed by block hash, so nothing in them can go stale. */
export const make = (tracker: Tracker): Effect.Effect<Fetch> =>
  Effect.gen(function* () {
    const cached = <A>(capacity: number, fetch: (endpoint: Endpoint, block: Key) => Effect.Effect<A, RpcError>) =>
      Cache.make({
        capacity,
        timeToLive: Duration.infinity,
        lookup: (block: Key) => insist<A>(tracker, block.number, (endpoint) => fetch(endpoint, block)),
      })
    const headers = yield* cached(1024, (endpoint, { hash }) =>
      present(endpoint, "eth_getBlockByHash", [hash, false], Header.read),
    )
    const bodies = yield* cached(64, (endpoint, { hash }) =>
      present(endpoint, "eth_getBlockByHash", [hash, true], (block) =>
        Either.all({
          header: Header.read(block),
          transactions: indexBy<RpcTransaction>("hash")((block as { readonly transactions?: unknown }).transactions),
        }),
      ),
    )
    const withoutBlockReceipts = new Set<Endpoint>()
    const receipts = yield* cached(64, (endpoint, { hash }) =>
      withoutBlockReceipts.has(endpoint)
        ? Effect.succeed(undefined)
        : present(endpoint, "eth_getBlockReceipts", [hash], indexBy<RpcTransactionReceipt>("transactionHash")).pipe(
            Effect.catchIf(
              ({ reason }) => reason === "method-unsupported" || reason === "unknown" || reason === "too-many-results",
              ({ reason }) =>
                Effect.sync(() => void (reason === "method-unsupported" && withoutBlockReceipts.add(endpoint))),
            ),
          ),
    )
    const singleReceipts = yield* Cache.make({
      capacity: 1024,
      timeToLive: Duration.infinity,
      lookup: (key: Key & { readonly transaction: Hex }) =>
        insist<RpcTransactionReceipt>(tracker, key.number, (endpoint) =>
          Effect.filterOrFail(
            present(endpoint, "eth_getTransactionReceipt", [key.transaction], (one) =>
              Either.right(one as RpcTransactionReceipt),
            ),
            (receipt) => readHex(receipt.blockHash, 66) === key.hash,
            () => Header.notAvailable(endpoint, "eth_getTransactionReceipt", "the receipt is of another block"),
          ),
        ),
    })
    const viem = yield* Effect.cached(Effect.uninterruptible(Effect.promise(() => import("viem"))))

    /** A fiber that shares a look-up is interrupted along with the one that began it, and then asks for itself. */
    const get = <K, A>(cache: Cache.Cache<K, A>, key: K): Effect.Effect<A> =>
      Effect.catchAllCause(cache.get(key), (cause) =>
        Cause.isInterruptedOnly(cause) ? Effect.zipRight(Effect.yieldNow(), get(cache, key)) : Effect.failCause(cause),
      )

    return (log, include) =>
      Effect.gen(function* () {
        const block = Data.struct({ number: log.blockNumber, hash: log.blockHash })
        const extras: Extras = {}
        const body = include.includes("transaction") ? yield* get(bodies, block) : undefined
        const transaction = body?.transactions.get(log.transactionHash)
        if (transaction !== undefined) extras.transaction = (yield* viem).formatTransaction(transaction)
        if (include.includes("receipt") && BigInt(log.transactionHash) !== 0n) {
          const all = yield* get(receipts, block)
          const receipt = all
            ? all.get(log.transactionHash)
            : yield* get(singleReceipts, Data.struct({ ...block, transaction: log.transactionHash }))
          if (receipt !== undefined) extras.receipt = (yield* viem).formatTransactionReceipt(receipt)
        }
        if (include.includes("blockTimestamp")) {
          const known = body?.header ?? tracker.view().headers.findLast((header) => header.hash === log.blockHash)
          extras.blockTimestamp = BigInt(log.blockTimestamp ?? (known ?? (yield* get(headers, block))).timestamp)
        }
        return extras
      })
  })
