/** The state of one transactor. It survives restarts of the supervised child that works on it. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { TransactionReceipt } from "viem"
import type { Finality } from "../chain/finality.js"
import { amount } from "../chain/reads.js"
import type { Tracker } from "../chain/tracker.js"
import type { RpcError } from "../rpc/error.js"
import type { Pool } from "../rpc/types.js"
import * as Deadline from "../shared/deadline.js"
import type { Hex } from "../shared/hex.js"
import type { Viem } from "../shared/viem.js"
import type * as Watch from "../shared/watch.js"
import type { Service as Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { TransactionError } from "./error.js"
import { type FeeData, withMinimum } from "./fees.js"
import type { Attempt, IdempotencyRecord, Transaction } from "./format.js"
import type { L1Fee } from "./l1Fee.js"
import type { Meter } from "./metrics.js"
import type { Settings } from "./options.js"
import { isDelivered, type Minimum, type Refusal } from "./refusal.js"
import type { Receiver } from "./relays.js"
import type { Status } from "./service.js"
import type { Signer } from "./signer.js"

/** A stored transaction, and what this process has learned of it. */
export interface TrackedTx {
  stored: Transaction
  receipt?: TransactionReceipt | undefined
  /** The attempt that a node has taken. Clearing it has the transaction broadcast again. */
  delivered?: Attempt | undefined
  /** What the nodes said to the last broadcast, unless they took it. */
  refusal?: (Refusal & { readonly times: number; readonly since: number }) | undefined
  /** The last version that a node took. */
  taken?: Transaction | undefined
  /** The highest price per gas that the nodes take for it, once they have refused a higher one. */
  ceiling?: bigint | undefined
  /** Until when it is kept from the nodes if it would revert, after a reorg took its success. */
  heldUntil?: number | undefined
  /** When, and at what height, its wait for a block began. */
  waiting?: { readonly at: number; readonly height: number } | undefined
  /** What is amiss with its fee: it is too low and cannot be raised, or far above the going rate. */
  stuck?: string | undefined
  /** Since when its nonce has been used with no receipt of ours. */
  missingSince?: number | undefined
  /** The last block that was searched for its nonce. */
  searched?: number | undefined
}

/** What the parts of a transactor share. */
export interface State {
  readonly name: string
  readonly settings: Settings
  readonly signer: Signer
  readonly viem: Viem
  readonly tracker: Tracker
  /** The endpoints at the head, for reads of state. */
  readonly synced: Pool
  readonly finality: Finality
  readonly relays: ReadonlyArray<Receiver>
  readonly store: Store
  readonly meter: Meter
  /** What the nodes suggest. Fees are set from `feeDataOf`. */
  readonly suggestedFees: Effect.Effect<FeeData, RpcError>
  readonly l1Fee: L1Fee
  /** The least fee that a node has said that it takes, and when. */
  minimum: (Minimum & { readonly at: number }) | undefined
  /** By nonce. */
  readonly transactions: Map<number, TrackedTx>
  readonly byKey: Map<string, TrackedTx>
  /** Idempotency records by key, oldest first. */
  readonly keyRecords: Map<string, IdempotencyRecord>
  /** Notified when anything here changes. */
  readonly changes: Watch.Watch
  /** What is wrong at present, by the part that noticed. */
  readonly problems: Map<string, string>
  balance: Status["balance"]
  /** "closed" is final. */
  phase: "starting" | "running" | "closed"
  /** The reorg epoch of the chain against which the outcomes were last checked. */
  verified: number | undefined
  /** How many of the account's transactions were mined when a node was last asked. */
  nodeCount: number | undefined
  /** The newest transaction that is no longer watched. A node that lags may still call its nonce free. */
  settled: { readonly nonce: number; readonly blockNumber: number } | undefined
}

/** The chain's id. It is known before a transactor takes its first send, and never changes. */
export const chainIdOf = ({ tracker }: State): Effect.Effect<number> => Effect.orDie(tracker.pool.chainId)

const MINIMUM_HOLDS_MILLIS = 600_000

/** What gas costs now: what the nodes suggest, or the minimum that one has lately stated. */
export const feeDataOf = (state: State): Effect.Effect<FeeData, RpcError> =>
  Effect.zipWith(state.suggestedFees, Clock.currentTimeMillis, (feeData, now) =>
    state.minimum && now - state.minimum.at < MINIMUM_HOLDS_MILLIS ? withMinimum(feeData, state.minimum) : feeData,
  )

/** `feeDataOf`, with the blob base fee if it is wanted. */
export const feeDataFor = (state: State, hasBlobs: boolean): Effect.Effect<FeeData, RpcError> =>
  hasBlobs
    ? Effect.zipWith(
        feeDataOf(state),
        state.synced.call({ method: "eth_blobBaseFee", params: [], decode: amount }),
        (feeData, blobBaseFee) => ({ ...feeData, blobBaseFee }),
      )
    : feeDataOf(state)

/** A transaction's nonce, and those that the sender's authorizations in it use up unless it loses that nonce. */
export const noncesOf = ({ nonce, alsoUses = [], outcome }: Transaction): ReadonlyArray<number> =>
  outcome === undefined || outcome.winner === "wanted" ? [nonce, ...alsoUses] : [nonce]

/** Whether a transaction has passed its deadline, and is not being cancelled yet. */
export const isExpired = ({ deadline, withdrawal }: Transaction, now: number): boolean =>
  deadline !== undefined && deadline <= now && withdrawal === undefined

/** The nonces that no new transaction may have, or be below. */
export const takenNonces = ({ transactions, settled }: State): ReadonlyArray<number> => {
  const nonces = settled === undefined ? [] : [settled.nonce]
  for (const { stored } of transactions.values()) nonces.push(...noncesOf(stored))
  return nonces
}

/** The transactions that are not mined, by nonce. */
export const unmined = (state: State): ReadonlyArray<TrackedTx> =>
  [...state.transactions.values()]
    .filter(({ stored }) => stored.outcome === undefined)
    .sort((a, b) => a.stored.nonce - b.stored.nonce)

/** The hash that was mined, or else the newest. */
export const hashOf = ({ outcome, hashes, withdrawal }: Transaction): Hex | undefined =>
  outcome?.hash ?? hashes.findLast(({ empty }) => !empty || withdrawal !== undefined)?.hash

/** What holds a transaction up, where that is known. */
export const problemOf = (state: State, { stuck, refusal, missingSince }: TrackedTx): string | undefined => {
  if (missingSince !== undefined) return "Its nonce is used, and no receipt of it is on the chain yet."
  return stuck ?? (isDelivered(refusal) ? undefined : refusal?.detail) ?? state.problems.get("gap")
}

/** A failure of this account's. */
export const failure = (
  state: State,
  reason: TransactionError["reason"],
  detail: string,
  nonce?: number,
): TransactionError => new TransactionError({ reason, account: state.signer.address, detail, nonce })

/** Runs a step that asks the nodes before anything is stored, in the time that a call has left. */
export const inTime = <A, E>(
  state: State,
  left: Deadline.Deadline,
  step: Effect.Effect<A, E>,
): Effect.Effect<A, E | TransactionError> =>
  Deadline.within(left, step, () =>
    failure(state, "timeout", `the nodes did not answer within ${state.settings.timeout} ms. Nothing was sent.`),
  )

/** Marks the transactor in the supervision tree as degraded by its oldest problem, or as healthy. */
export const showHealth = (state: State): Effect.Effect<void> =>
  Effect.suspend(() => {
    const [first] = state.problems.values()
    return first === undefined ? Supervision.healthy : Supervision.degraded(new Error(first))
  })

/** Sets or clears one part's problem, logs a new one, and updates the health in the supervision tree. */
export const reportProblem = (state: State, part: string, problem: string | undefined): Effect.Effect<void> =>
  Effect.gen(function* () {
    const before = state.problems.get(part)
    if (before === problem) return
    if (problem === undefined) state.problems.delete(part)
    else state.problems.set(part, problem)
    if (before === undefined) yield* Effect.logWarning(problem)
    yield* showHealth(state)
  })
