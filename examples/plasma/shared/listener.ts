/** What all listeners of this example have in common. */
import * as Effect from "effect/Effect"
import type { Hex } from "viem"
import * as Ledger from "../core/ledger.js"
import { abi } from "./abi.js"
import { settings } from "./config.js"
import { Database } from "./database.js"
import { FatalError } from "./errors.js"

/** Payments build on what a listener did, so it cannot be undone: the margin must outlast every reorg. */
const onRetract = ({ eventName }: { readonly eventName: string }) =>
  new FatalError({
    reason: "reorg_past_margin",
    detail: `a reorg took back ${eventName} after its margin. Raise the margins and start from a backup.`,
  })

/** Listener options: the handlers write to SQLite, and commit with the checkpoint. */
export const common = Effect.map(
  settings,
  ({ contract, fromBlock }) =>
    ({ address: contract, abi, fromBlock, transactional: true, onError: "fail", onRetract }) as const,
)

/** The handler of `DepositCreated`. */
export const credit = (event: {
  readonly args: { readonly blknum: bigint; readonly depositor: Hex; readonly token: Hex; readonly amount: bigint }
}) => {
  const { blknum, depositor, token, amount } = event.args
  const utxo = Ledger.deposited(blknum, { owner: depositor, currency: token, amount })
  return Effect.flatMap(Database, (database) => database.deposit(utxo))
}
