/** Prices and estimates a send. This comes before a nonce is assigned, so that no failure here leaves a gap. */
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import * as Watch from "../shared/watch.js"
import { contentOf, estimateGas, l1FeeOf } from "./attempts.js"
import * as Blobs from "./blobs.js"
import { type RevertError, revertFromRpc, type TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Attempt, IdempotencyRecord, Transaction } from "./format.js"
import { ownNonces } from "./lists.js"
import type { ValidRequest } from "./options.js"
import { sharedRead } from "./sharedRead.js"
import { chainIdOf, failure, feeDataFor, type State } from "./state.js"

/** What the nodes say of the account. */
interface Account {
  readonly balance: bigint
  /** How many of the account's transactions are mined. It is read after the balance, so none is paid for twice. */
  readonly mined: number
  /** The same, with those in the node's pool. */
  readonly pending: number
}

/** A send that lacks only its nonce. */
export interface Prepared extends Account {
  readonly request: ValidRequest
  readonly offer: Attempt
  readonly l1Fee: bigint
  readonly blobs: Transaction["blobs"]
  /** The nonces in the sender's own authorizations. */
  readonly alsoUses: Transaction["alsoUses"]
  readonly deadline?: number | undefined
  /** The failure that its key has had so far, and that this send is to replace. */
  readonly supersedes?: IdempotencyRecord | undefined
}

/** Prices a send, and estimates its gas. What is known of the account may be up to `maxAgeMillis` old. */
export type Prepare = (
  request: ValidRequest,
  maxAgeMillis: number,
) => Effect.Effect<Prepared, TransactionError | RevertError | Reads.ReadFailure>

/** A burst of sends takes turns, so that broadcasts and receipts do not queue behind all of its estimates. */
const ESTIMATES_AT_ONCE = 48

/** The failure of a send that the account cannot pay for. */
export const insufficientBalance = (state: State, balance: bigint, needs: string): TransactionError =>
  failure(state, "insufficient-balance", `the account has ${balance} wei, and needs ${needs}. Fund it.`)

/** Fails unless some endpoint signs for the account. */
export const checkUnlocked = (state: State): Effect.Effect<void, TransactionError | RpcError> =>
  Effect.gen(function* () {
    const { pool } = state.tracker
    const has = (accounts: ReadonlyArray<string>): boolean => accounts.includes(state.signer.address)
    const first = yield* Effect.catchIf(
      Reads.accounts(pool),
      ({ reason }) => reason === "method-unsupported",
      () => Effect.succeed([]),
    )
    if (has(first)) return
    const call = { method: "eth_accounts", params: [], decode: Reads.addresses }
    const others = yield* Effect.allSuccesses(pool.ranked().map((endpoint) => endpoint.call(call)))
    if (others.some(({ value }) => has(value))) return
    return yield* failure(state, "unknown-sender", "no endpoint signs for it. Unlock it on the node, or give its key.")
  })

/** How many transactions the account has sent, with those in a node's pool. It is 0 where nodes will not say. */
export const pendingCount = ({ synced, signer }: State): Effect.Effect<number> =>
  Effect.orElseSucceed(Reads.transactionCount(synced, signer.address, { block: "pending" }), () => 0)

const readAccount = (state: State): Effect.Effect<Account, Reads.ReadFailure> =>
  Effect.gen(function* () {
    const { synced, signer } = state
    const balance = yield* Reads.balance(synced, signer.address)
    const counts = [Reads.transactionCount(synced, signer.address), pendingCount(state)] as const
    const [mined, pending] = yield* Effect.all(counts, { concurrency: 2 })
    return { balance, mined, pending: Math.max(mined, pending) }
  })

/** The fees of a send's first attempt. Relays drop a transaction that has no tip. */
const feesOf = (request: ValidRequest, feeData: Fees.FeeData): Fees.Fees => {
  const fees = Fees.firstFees(request.private ? { ...feeData, tip: Fees.max(1n, feeData.tip) } : feeData, request)
  if (request.blobs === undefined) return fees
  return { ...fees, blobPrice: request.maxFeePerBlobGas ?? Fees.blobPriceOf(feeData, request.blobCap) }
}

/** Makes a transactor's `Prepare`. Concurrent sends share their reads of the account. */
export const make = (state: State): Effect.Effect<Prepare> =>
  Effect.map(sharedRead(Effect.suspend(() => readAccount(state))), (account): Prepare => {
    const inTurn = Effect.unsafeMakeSemaphore(ESTIMATES_AT_ONCE).withPermits(1)
    /** A balance with no transaction mined while it was read, or a sweep would count that one's cost as still there. */
    const steadyAccount = Effect.gen(function* () {
      let [before, after] = [yield* account(0), yield* account(0)]
      while (before.mined !== after.mined) [before, after] = [after, yield* account(0)]
      return after
    })
    return (request, maxAgeMillis) =>
      Effect.gen(function* () {
        const { to, data, accessList, authorizationList, kzg, blobCap } = request
        const blobs = request.blobs && { sidecars: yield* Blobs.commit(state.viem, request.blobs, kzg), cap: blobCap }
        const isSweep = request.value === "all"
        const read = isSweep ? steadyAccount : account(maxAgeMillis)
        const [feeData, known] = yield* Effect.all([feeDataFor(state, blobs !== undefined), read], { concurrency: 2 })
        const { balance } = known
        const value = request.value === "all" ? balance : request.value
        if (isSweep && balance === 0n) return yield* insufficientBalance(state, balance, "something to sweep")
        if (balance < value) return yield* insufficientBalance(state, balance, `${value} for the value alone`)
        const alsoUses =
          authorizationList && (yield* ownNonces(authorizationList, state.signer.address, yield* chainIdOf(state)))
        const fees = feesOf(request, feeData)
        const draft = { nonce: known.pending, to, data, value, accessList, authorizationList, blobs }
        const content = contentOf(state, { ...draft, offer: { ...fees, gas: 0n } })
        const estimate = Effect.mapBoth(inTurn(estimateGas(state, content)), {
          onSuccess: (gas) => Fees.gasFor(gas, feeData, state.settings.gasMarginPercent),
          onFailure: (error) =>
            error.reason === "insufficient-funds"
              ? insufficientBalance(state, balance, "more for gas")
              : revertFromRpc(state.viem, error),
        })
        const gas = request.gas ?? (yield* estimate)
        // The height is stored with the transaction, and a search for its nonce begins there.
        yield* Watch.until([state.tracker.changes], () => Chain.height(state.tracker.view()) >= 0)
        const offer = { ...fees, gas }
        const l1Fee = yield* inTurn(l1FeeOf(state, { ...draft, offer }, isSweep))
        return { ...known, request, offer, l1Fee, blobs, alsoUses }
      })
  })
