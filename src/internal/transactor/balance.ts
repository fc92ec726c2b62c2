/** Watches an account's balance, for its gauge and for the alarm when it runs low. */
import * as Effect from "effect/Effect"
import * as Reads from "../chain/reads.js"
import { costOf } from "./attempts.js"
import { type State, unmined } from "./state.js"

const POLLS_PER_READ = 10

/** Reads the balance for ever, unless the account has no gauge. After a read that fails, the last one stands. */
export const run = (state: State): Effect.Effect<void> => {
  const { synced, signer, settings, meter } = state
  const record = meter.balance
  if (record === undefined) return Effect.void
  const look = Effect.gen(function* () {
    const wei = yield* Reads.balance(synced, signer.address)
    const free = unmined(state).reduce((left, { stored }) => left - costOf(stored), wei)
    const isLow = settings.lowBalance !== undefined && free < settings.lowBalance
    if (isLow && !state.balance?.isLow) {
      yield* Effect.logWarning(`${signer.address} has less than "lowBalance", ${settings.lowBalance} wei, to spend.`)
    }
    state.balance = { wei, isLow }
    yield* record(wei)
  })
  return Effect.forever(Effect.zipRight(Effect.ignore(look), Effect.sleep(POLLS_PER_READ * settings.pollInterval)))
}
