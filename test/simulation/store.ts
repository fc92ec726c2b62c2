/** Wraps a store so that its calls fail before or after they land, and the process can die at either point. */
import { TransactionConnection } from "@effect/sql/SqlClient"
import { Store } from "chainwarden"
import { Effect, Option } from "effect"

export const unreliable = (store, world, life) => {
  const fault = (when) =>
    Effect.flatMap(life.mayDie, () => {
      if (life.stopping || !world.strikes(world.plan.storeFaults)) return Effect.void
      world.trace(`the store fails ${when}`)
      return new Store.StoreError({ reason: "unavailable", detail: "simulated" })
    })
  const faulty =
    (what, call) =>
    (...input) =>
      fault(`before ${what}`).pipe(
        Effect.flatMap(() => call(...input)),
        Effect.zipLeft(fault(`after ${what}`)),
      )

  const commit = (write) =>
    Effect.map(store.commit(write), (result) => {
      if (world.tells) {
        const noise = /"(chainId|hash|filter|writer|attachment|origin|start)":[^,]*,?|:0x\w+/g
        world.trace(`  ${write.name} ${write.value.replace(noise, "")}`)
      }
      world.judge.saved(write.name.replace("checkpoint:", ""))
      return result
    })
  // The judge learns of a transaction's rows before the program learns that it has ended.
  const outermost = faulty("a transaction", (body) => Effect.ensuring(store.transaction(body), world.audit))
  // A savepoint cannot land unseen: a connection that is lost takes the whole transaction with it.
  const transaction = (body) =>
    Effect.flatMap(Effect.serviceOption(TransactionConnection), (open) =>
      Option.isSome(open) ? store.transaction(body) : outermost(body),
    )

  return {
    ...store,
    read: faulty("a read", store.read),
    commit: faulty("a commit", commit),
    transaction: store.transaction && transaction,
    jobs: { ...store.jobs, exchange: faulty("an exchange of jobs", store.jobs.exchange) },
  }
}
