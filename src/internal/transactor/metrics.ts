/** What transactors measure. Labels are their names and fixed words. */
import type * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"

const events = Metric.counter("chainwarden_transactor_events_total", {
  description: "What happened to transactions, by transactor and event.",
  incremental: true,
})
const pending = Metric.gauge("chainwarden_transactor_pending", { description: "Transactions that are not mined yet." })
const fees = Metric.counter("chainwarden_transactor_fees_gwei_total", {
  description: "Gas used times its price, over the receipts that were seen.",
  incremental: true,
})
const balance = Metric.gauge("chainwarden_transactor_balance_gwei", { description: "The balance of an account." })

/** What happens to a transaction. */
export type Event =
  "accepted" | "broadcast" | "raised" | "mined" | "reverted" | "reorged" | "reversed" | "cancelled" | "replaced"

/** Records for one transactor. */
export interface Meter {
  readonly count: (event: Event) => Effect.Effect<void>
  readonly pending: (count: number) => Effect.Effect<void>
  readonly paid: (wei: bigint) => Effect.Effect<void>
  /** Without it, the balance is not watched. */
  readonly balance: ((wei: bigint) => Effect.Effect<void>) | undefined
}

/** The meter of a transactor. */
export const make = (name: string): Meter => ({
  count: (event) => Metric.increment(Metric.tagged(Metric.tagged(events, "transactor", name), "event", event)),
  pending: (count) => Metric.set(Metric.tagged(pending, "transactor", name), count),
  balance: (wei) => Metric.set(Metric.tagged(balance, "transactor", name), Number(wei) / 1e9),
  paid: (wei) => Metric.incrementBy(Metric.tagged(fees, "transactor", name), Number(wei) / 1e9),
})
