/** All that a send asks of the node. It comes before a nonce is taken, so that no failure here leaves a gap. */
import * as Effect from "effect/Effect"
import * as Chain from "../chain/forkChoice.js"
import * as Reads from "../chain/reads.js"
import type { RpcError } from "../rpc/error.js"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { RevertError, TransactionError } from "../tx/error.js"
import * as Revert from "../tx/revert.js"
import * as Core from "./core.js"
import { type Desk, failure } from "./desk.js"
import type { Offer } from "./format.js"
import type { Wanted } from "./options.js"

/** A send that lacks only its nonce. */
export interface Prepared {
  readonly wanted: Wanted
  readonly offer: Offer
  readonly balance: bigint
  /** How many of the account's transactions are mined. It is read after the balance, so none is paid for twice. */
  readonly mined: number
  /** The same, with those in the node's pool. */
  readonly pending: number
}

/** The failure of a send that the account cannot pay for. */
export const tooPoor = (desk: Desk, balance: bigint, needs: string): TransactionError =>
  failure(desk, "insufficient-balance", `the account has ${balance} wei, and needs ${needs}. Fund it.`)

/** Fails unless some endpoint signs for the account. */
export const checkUnlocked = (desk: Desk): Effect.Effect<void, TransactionError | RpcError> =>
  Effect.gen(function* () {
    const { pool } = desk.tracker
    const has = (accounts: ReadonlyArray<string>): boolean => accounts.includes(desk.signer.address)
    const first = yield* Effect.catchIf(
      Reads.accounts(pool),
      ({ reason }) => reason === "method-unsupported",
      () => Effect.succeed([]),
    )
    if (has(first)) return
    const call = { method: "eth_accounts", params: [], decode: Reads.addresses }
    const others = yield* Effect.allSuccesses(pool.ranked().map((endpoint) => endpoint.call(call)))
    if (others.some(({ value }) => has(value))) return
    return yield* failure(desk, "unknown-sender", "no endpoint signs for it. Unlock it on the node, or give its key.")
  })

/** Prices a send, and estimates its gas. */
export const prepare = (
  desk: Desk,
  wanted: Wanted,
): Effect.Effect<Prepared, TransactionError | RevertError | RpcError | OptionError> =>
  Effect.gen(function* () {
    const [{ pool }, from] = [desk.tracker, desk.signer.address]
    const { to, data, value } = wanted
    const [market, balance] = yield* Effect.all([desk.market, Reads.balance(pool, from)], { concurrency: 2 })
    if (balance < value) return yield* tooPoor(desk, balance, `${value} for the value alone`)
    const estimate = pool
      .call({ method: "eth_estimateGas", params: [{ from, to, data, value }], decode: Reads.amount })
      .pipe(
        Effect.map((gas) => Core.gasFor(gas, market, desk.settings.gasMarginPercent)),
        Effect.mapError((error) =>
          error.reason === "insufficient-funds"
            ? tooPoor(desk, balance, "more for gas")
            : Revert.fromRpc(desk.viem, error),
        ),
      )
    const [gas, mined, pending] = yield* Effect.all(
      [
        wanted.gas === undefined ? estimate : Effect.succeed(wanted.gas),
        Reads.transactionCount(pool, from),
        Reads.transactionCount(pool, from, { block: "pending" }),
      ],
      { concurrency: 3 },
    )
    // The height is stored with the transaction, and a search for its nonce begins there.
    yield* Watch.until([desk.tracker.changes], () => Chain.height(desk.tracker.view()) >= 0)
    const offer = { ...Core.firstFees(market, wanted), gas }
    return { wanted, offer, balance, mined, pending: Math.max(mined, pending) }
  })
