/** Prices and estimates a send. This comes before a nonce is assigned, so that no failure here leaves a gap. */
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import { type RevertError, revertFromRpc, type TransactionError } from "./error.js"
import * as Fees from "./fees.js"
import type { Attempt } from "./format.js"
import type { ValidRequest } from "./options.js"
import { failure, type State } from "./state.js"

/** A send that lacks only its nonce. */
export interface Prepared {
  readonly request: ValidRequest
  readonly offer: Attempt
  readonly balance: bigint
  /** How many of the account's transactions are mined. It is read after the balance, so none is paid for twice. */
  readonly mined: number
  /** The same, with those in the node's pool. */
  readonly pending: number
}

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

/** Prices a send, and estimates its gas. */
export const prepare = (
  state: State,
  request: ValidRequest,
): Effect.Effect<Prepared, TransactionError | RevertError | RpcError | OptionError> =>
  Effect.gen(function* () {
    const [{ pool }, from] = [state.tracker, state.signer.address]
    const { to, data, value } = request
    const [feeData, balance] = yield* Effect.all([state.feeData, Reads.balance(pool, from)], { concurrency: 2 })
    if (balance < value) return yield* insufficientBalance(state, balance, `${value} for the value alone`)
    const estimate = pool
      .call({ method: "eth_estimateGas", params: [{ from, to, data, value }], decode: Reads.amount })
      .pipe(
        Effect.map((gas) => Fees.gasFor(gas, feeData, state.settings.gasMarginPercent)),
        Effect.mapError((error) =>
          error.reason === "insufficient-funds"
            ? insufficientBalance(state, balance, "more for gas")
            : revertFromRpc(state.viem, error),
        ),
      )
    const [gas, mined, pending] = yield* Effect.all(
      [
        request.gas === undefined ? estimate : Effect.succeed(request.gas),
        Reads.transactionCount(pool, from),
        Reads.transactionCount(pool, from, { block: "pending" }),
      ],
      { concurrency: 3 },
    )
    // The height is stored with the transaction, and a search for its nonce begins there.
    yield* Watch.until([state.tracker.changes], () => Chain.height(state.tracker.view()) >= 0)
    const offer = { ...Fees.firstFees(feeData, request), gas }
    return { request, offer, balance, mined, pending: Math.max(mined, pending) }
  })
